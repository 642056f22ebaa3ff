"""Making tallies from counts that are already histogrammed."""
