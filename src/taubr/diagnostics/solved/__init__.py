"""The checks on a solved analysis. Most warn only if a fault is large beside the errors of the ratios."""
