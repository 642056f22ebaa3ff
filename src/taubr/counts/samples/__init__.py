"""What there is to count: the samples of a config, each with its recipe and its files."""
