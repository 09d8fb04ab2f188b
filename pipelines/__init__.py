"""What a user runs: command lines, dataset queries and execution."""
