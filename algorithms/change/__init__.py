"""Change within a person, from one visit to another."""
