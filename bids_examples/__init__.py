"""Small simulated BIDS datasets with known truth."""
