"""Analyses that the short runs of the identities are unlikely to draw."""

import numpy as np
from identities.analysis import Analysis, Folder
from identities.options import Options


def test_the_likelihood_compares_two_minima_at_which_a_table_has_different_numbers_of_alphas(tmp_path):
    # A tag gives this square problem two roots. The table's errors have two directions at one, and three at the other.
    options = Options(seed=350, layout="rows with tags", generated="expression", mc="forced", weights="positive")
    options = options.but(other_decays="unselected", partner_cut="tag", pairs=True, correction="weight")
    inversion = Analysis(options, Folder(tmp_path))
    fitted = inversion.but(fit="likelihood").result()
    np.testing.assert_allclose(fitted.branching_ratios, inversion.result().branching_ratios, rtol=1e-6)
    assert list(fitted.warning_codes) == ["second_solution"]
