"""Reading the branches of TTrees and RNTuples, with their friends, as flat arrays."""
