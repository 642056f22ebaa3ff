"""A systematic that has a `down` and no `up`."""

import json
from pathlib import Path

import numpy as np
import pytest

import taubr

from support import CONFIG, COUNTING, assert_same, cli, config, counted, saved, simulate, write

FEWER_DECAYS = {"s": {"down": {"normalisation_factor": 0.98}}}


@pytest.mark.parametrize(("fit", "change"), [("least_squares", 1 / 0.98 - 1), ("likelihood", 0.02)])
def test_the_shift_is_that_for_plus_one_sigma(fit, change):
    """Fewer decays mean a larger ratio. The default fit solves again, and the likelihood's response is linear."""
    result = taubr.run(counted([[0.5]], [100_000], 1e6, systematics=FEWER_DECAYS, fit=fit))
    assert result.variations["systematic:s"] == {"down": pytest.approx([0.2 * change], rel=1e-4)}
    assert result.shifts["systematic:s"] == pytest.approx([-0.2 * change], rel=1e-4)


def test_data_that_look_like_the_down_side_pull_it_to_minus_one():
    """The second selection has the background alone, and a fifth less of it than the nominal has."""
    backgrounds = {"fakes": {"counts": {"s0": 1e5, "s1": 1e5}}}
    systematics = {"s": {"down": {"background_factor": {"fakes": 0.8}}}}
    content = counted([[0.5], [0]], [180_000, 80_000], 1e6, backgrounds=backgrounds, systematics=systematics)
    result = taubr.run(content | {"fit": "likelihood"})
    assert result.nuisances["systematic:s"].value == pytest.approx(-1, abs=1e-3)
    assert result["m0"].value == pytest.approx(0.2, rel=1e-3)


def test_the_workspace_has_the_down_side_as_its_low_one():
    content = config(COUNTING, selections=["s0"], data={"counts": {"s0": 100_000}}, systematics=FEWER_DECAYS)
    cli("run", saved(content), "-o", "results", "--no-report")
    cli("export", "results", "--format", "pyhf", "-o", "exported")
    (sample,) = json.loads(Path("exported/workspace.json").read_text())["channels"][0]["samples"]
    (sides,) = [modifier["data"] for modifier in sample["modifiers"] if modifier["name"] == "systematic:s"]
    assert np.ravel([sides["lo_data"], sides["hi_data"]]) / sample["data"] == pytest.approx([0.98, 1.02])


@pytest.mark.usefixtures("samples")
def test_every_key_of_a_variation_mirrors_its_up():
    write("other.root", simulate(4, 3000))
    variations = {
        "weight": {"weight": "w * (1 + 0.05 * x)"},
        "scale_factor": {"scale_factor": "1 + 0.05 * x"},
        "preselection_scale_factor": {"preselection_scale_factor": "1 + 0.01 * p"},
        "replace": {"replace": {"x": "x + 0.05"}},
        "files": {"files": "other.root"},
        "background_factor": {"background_factor": {"fakes": 1.2}},
        "normalisation_factor": {"normalisation_factor": 1.02},
    }
    content = config(
        CONFIG, backgrounds={"fakes": {"files": "fakes.root", "scale": 0.1}}, normalisation={"decays": 6e3}
    )
    as_up, as_down = (
        taubr.run(content | {"systematics": {name: {side: keys} for name, keys in variations.items()}}, jobs=1)
        for side in ("up", "down")
    )
    assert_same(as_down, as_up)
    for name in variations:
        assert as_up.shifts[f"systematic:{name}"].any()
        np.testing.assert_allclose(as_down.shifts[f"systematic:{name}"], -as_up.shifts[f"systematic:{name}"])


@pytest.mark.usefixtures("samples")
def test_closure_is_distorted_by_the_down_side():
    def distorted(side):
        return taubr.closure(config(systematics={"s": {side: {"scale_factor": "1 - 0.3 * x"}}}), distort="s", jobs=1)

    assert not distorted("down").passed
    np.testing.assert_allclose(distorted("down").cases[0].pulls, distorted("up").cases[0].pulls)
