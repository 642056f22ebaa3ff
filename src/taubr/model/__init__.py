"""The expected counts as a function of the parameters, with every source of error."""
