"""The values that counting and solving share: samples, tallies, Counts, and their stored form."""
