"""Summing one chunk's weights into the cells of a tally, with their covariance and their derivatives."""
