"""Making a result from counts."""
