"""Whether a fit with `pairs` is called nearly singular."""

from dataclasses import replace

import numpy as np

import taubr

from nature import Detector, laid_out
from storing import write_trees

SIMULATED = np.array([0.2, 0.2, 0.35, 0.25])  # the last is of no mode
EVENTS = 20_000
CONFIG = {
    "mc": {"files": "mc.root"},
    "data": {"files": "data.root"},
    "modes": {f"m{j}": f"mode == {j}" for j in range(3)},
    "selections": {f"s{i}": f"seen == {i} or seen == {i - 1} and p > 4" for i in range(3)},
    "normalisation": {"decays": 2 * EVENTS},
    "pairs": True,
    "periods": {"e_tag": {"preselection": "other(seen) == 0"}, "mu_tag": {"preselection": "other(seen) == 1"}},
}


def run(rng, detector):
    for name in ("mc", "data"):
        write_trees(f"{name}.root", events=laid_out(detector.record(rng, EVENTS, SIMULATED), "lists"))
    return taubr.run(CONFIG, jobs=1, cache=False)


def test_two_tags_that_determine_the_ratios_are_reliable():
    rng = np.random.default_rng(4)
    result = run(rng, Detector.draw(rng, 4, isolated=True))
    assert result.determinant.significance < 8
    assert result.reliable
    assert result.warning_codes == ()
    assert np.abs((result.branching_ratios - SIMULATED[:3]) / result.errors).max() < 3


def test_two_tags_that_hardly_tell_two_modes_apart_are_not():
    rng = np.random.default_rng(4)
    detector = Detector.draw(rng, 4, isolated=True)
    confusion = detector.confusion.copy()
    confusion[2] = 0.9 * confusion[1] + 0.1 * confusion[2]
    result = run(rng, replace(detector, confusion=confusion, acceptance=np.full(4, 5.0)))
    assert not result.reliable
    assert "nearly_singular" in result.warning_codes
