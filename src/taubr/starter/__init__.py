"""`taubr init`."""
