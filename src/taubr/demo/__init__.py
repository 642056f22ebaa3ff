"""A small simulated tau analysis to try things on."""
