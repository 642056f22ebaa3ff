"""One chunk of events, or one histogram -> a tally."""
