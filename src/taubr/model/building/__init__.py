"""Building the model from a config and its counts."""
