"""The profile likelihood of the model: its rows, -2 ln L, the minimum, the errors and the goodness of fit."""
