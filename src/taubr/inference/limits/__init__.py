"""Intervals and upper limits from the likelihood."""
