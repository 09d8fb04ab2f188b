"""Review: writing the page, and bringing ratings to the participant and group levels."""
