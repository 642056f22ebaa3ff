"""Results and counts -> files, and back."""
