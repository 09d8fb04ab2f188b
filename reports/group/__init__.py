"""The cohort's page."""
