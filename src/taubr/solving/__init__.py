"""A config and its Counts -> a Result."""
