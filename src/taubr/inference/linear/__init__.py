"""The default fit: inversion, or least squares where there are more selections than modes.

estimation.py       the steps of the fit
used_rows.py        the selections that it uses, and its first guess
weights.py          its design and covariance
solution.py         what it gives
goodness.py         its chi2
least_squares.py    generalised least squares on plain matrices
dilution.py         its correction for the noise of the efficiencies and backgrounds
thin_rows.py        the variance that its chi2 gives a row of few MC events
equations.py        the equations that are solved, and Newton's method
inversion.py        their solution in the paper's case, B = inv(eps) f
other_solutions.py  the choice among several solutions, which only `pairs` can give
propagation.py      the errors of the ratios
inverse.py          the errors of inv(eps) and of det(eps)
"""
