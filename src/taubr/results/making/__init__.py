"""Making results from a solved analysis."""
