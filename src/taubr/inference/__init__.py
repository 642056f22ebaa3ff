"""Estimators and intervals, as plain functions of the model.

analysis.py     chooses the fit, and gives the solution with all its errors
linear/         the default fit: the paper's inversion, or least squares
likelihood/     `fit: likelihood`
limits/         intervals and upper limits from the likelihood
weight_noise.py how a fit's weights follow the noise of its templates, for both fits
systematics.py  each systematic's shift
pulled_noise.py what the noise of a shift adds to the errors and to chi2, for both fits
toys.py         pseudo-experiments
differences.py  the difference between two results from the same events, for cross-checks and scans
"""
