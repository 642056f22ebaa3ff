"""Counts completed with the config's numbers, such as the generated totals of a skim."""
