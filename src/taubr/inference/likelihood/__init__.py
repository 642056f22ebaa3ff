"""The profile likelihood of the one model, and the intervals and limits that follow from it."""
