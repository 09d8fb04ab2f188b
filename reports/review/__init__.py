"""The page on which raters check a cohort."""
