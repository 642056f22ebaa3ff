"""Intervals and upper limits from the likelihood. Start at `intervals`, which chooses between the methods."""
