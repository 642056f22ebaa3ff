"""Under unitarity, the error of a fixed ratio moves the measured ones too, and chi2 must know that."""

import numpy as np
import pytest
from identities.analysis import Analysis, Folder
from identities.options import Options

import taubr


@pytest.mark.parametrize("fixed_ratio", [0.2, 0.7])
def test_chi2_is_the_squared_pull_of_the_fixed_ratio(fixed_ratio):
    """With perfect selections and very many decays, the data give both ratios exactly. The fixed one is 2 sigma off."""
    error = 1e-3
    measured_ratio = fixed_ratio + 2 * error
    config = {
        "modes": {"a": {}, "b": {"fixed": {"value": fixed_ratio, "error": error}}},
        "selections": ["a", "b"],
        "efficiency": {"values": np.eye(2), "errors": np.zeros((2, 2))},
        "data": {"counts": {"a": 1e12 * (1 - measured_ratio), "b": 1e12 * measured_ratio}},
        "normalisation": "unitarity",
    }
    assert taubr.run(config).chi2 == pytest.approx(4, rel=1e-4)


def test_chi2_under_pairs_is_the_same_with_rest_as_with_its_truth(tmp_path):
    analysis = Analysis(Options(seed=694, pairs=True, fixed=True, normalisation="unitarity"), Folder(tmp_path))
    assert analysis.but(rest=True).result().chi2 == pytest.approx(analysis.result().chi2, rel=1e-7)
