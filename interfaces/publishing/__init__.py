"""From a branch's results to the derivative dataset, with their records."""
