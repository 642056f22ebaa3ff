"""Candidates whose truth is NaN, beside a mode that takes the rest."""

import numpy as np
import pytest

import taubr

from support import config, write

CONFIG = {
    "mc": {"files": "mc.root"},
    "data": {"counts": {"one": 1100, "three": 900}},
    "normalisation": "unitarity",
    "modes": {"one": "mode == 1", "three": "rest"},
    "selections": {"one": "tracks == 1", "three": "tracks == 3"},
}


@pytest.fixture(autouse=True)
def _mc(_own_folder):
    """The efficiencies are (0.9, 0.1) and (0.2, 0.8), so the data are half of each mode. `energy` is NaN for mode 3."""
    pairs = [(1, 1), (1, 3), (3, 1), (3, 3), (np.nan, 1)]
    mode, tracks = np.repeat(pairs, [900, 100, 200, 800, 300], axis=0).T.copy()
    known = np.nan_to_num(mode, nan=3)
    write("mc.root", {"mode": mode, "known": known, "tracks": tracks, "energy": np.where(known == 3, np.nan, 1.0)})


def run(**changes):
    return taubr.run(config(CONFIG, **changes), jobs=1, cache=False)


@pytest.mark.parametrize(
    ("truth", "is_warned"),
    [
        ("mode == 1", True),
        ("abs(mode) in [1, 2]", True),
        ("0 < mode < 2 and tracks > 0", True),
        ("(mode == 1) | (known == 7)", True),
        ("known == 1 and energy > 0", False),
        ("(known == 1) & (energy > 0)", False),
        ("mode == 1 and not isnan(mode)", False),
        ("not (mode == 3)", False),
    ],
)
def test_the_rest_is_warned_of_only_where_a_nan_decides(truth, is_warned):
    assert ("nan_truth_in_rest" in run(modes__one=truth).warning_codes) == is_warned


def test_a_partner_whose_truth_is_nan_is_warned_of():
    result = run(modes__one="known == 1", pairs={"other": {"known": "mode"}})
    assert "nan_truth_in_rest" in result.warning_codes


def test_the_remedies_give_the_true_ratios():
    fakes = {"fakes": {"counts": {"one": 300, "three": 0}}}
    subtracted = run(modes__three="mode == 3", mc__unmatched="ignore", backgrounds=fakes, data__counts__one=1400)
    for result in (subtracted, run(mc__cut="not isnan(mode)")):
        np.testing.assert_allclose(result.branching_ratios, 0.5)
        assert result.warning_codes == ()
    kept = run(modes__three="mode == 3 or isnan(mode)")
    np.testing.assert_allclose(kept.branching_ratios, run().branching_ratios)
    assert kept.warning_codes == ()
