"""Under `pairs.other`, whatever alters a name of the candidate alters the other tau's too.

Each expectation comes from files in which the branches of both taus were altered beforehand.
"""

import numpy as np
import pytest

import taubr

from support import config, refusal, write

NAMES = ("mode", "true_mode", "id", "p", "p_up")
BASE = {
    "mc": {"files": "mc.root"},
    "data": {"files": "data.root"},
    "modes": {name: f"mode == {j}" for j, name in enumerate("abc")},
    "selections": {name: f"id == {j}" for j, name in enumerate("abc")},
    "preselection": "p > 3 and other(p) > 3",
    "pairs": {"other": {name: f"tag_{name}" for name in NAMES}},
    "normalisation": {"decays": 6000},
}


def rows(seed, ratios):
    rng = np.random.default_rng(seed)
    branches = {"gain": np.full(6000, 1.1)}
    for prefix in ("", "tag_"):
        mode = rng.choice(3, 6000, p=ratios)
        p = rng.gamma(4 + mode, 1)
        values = {
            "mode": mode,
            "true_mode": np.where(rng.random(6000) < 0.1, 0, mode),
            "id": np.where(rng.random(6000) < 0.8, mode, -1),
            "p": p,
            "p_up": 1.1 * p,
        }
        branches |= {prefix + name: column for name, column in values.items()}
    return branches


MC, DATA = rows(1, (0.2, 0.2, 0.6)), rows(2, (0.17, 0.14, 0.69))


def altered(branches, **sources):
    return branches | {name: branches[source] for name, source in sources.items()}


@pytest.fixture(autouse=True)
def _files():
    write("mc.root", MC, basket=6000)
    write("data.root", DATA, basket=6000)


def assert_shift(content, replace, **sources):
    write("varied.root", altered(MC, **sources), basket=6000)
    result = taubr.run(config(content, systematics={"s": {"up": {"replace": replace}}}))
    expected = taubr.run(config(content, mc__files="varied.root")).branching_ratios - result.branching_ratios
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(result.shifts["systematic:s"], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("replace", "changes"),
    [
        ({"p": "1.1 * p"}, {}),
        ({"p": "p_up"}, {}),
        ({"p": "1.1 * p", "tag_p": "1.1 * tag_p"}, {}),
        ({"p": "p_up", "tag_p": "tag_p_up"}, {"pairs__other__p_up": None}),
        ({"p": "gain * p"}, {"pairs__other__gain": "gain"}),
        ({"p": "1.1 * p"}, {"define": {"fast": "p > 3"}, "preselection": "fast and other(fast)"}),
        (
            {"p": "1.1 * p"},
            {
                "define": {"fast": "p > 3", "tag_fast": "tag_p > 3"},
                "preselection": "fast and other(fast)",
                "pairs__other__fast": "tag_fast",
            },
        ),
    ],
)
def test_a_replacement_reaches_the_other_tau(replace, changes):
    assert_shift(config(BASE, **changes), replace, p="p_up", tag_p="tag_p_up")


def test_a_counterpart_that_replaces_itself_stays():
    assert_shift(BASE, {"p": "1.1 * p", "tag_p": "tag_p"}, p="p_up")


def test_a_replacement_reaches_the_partners_truth():
    assert_shift(BASE, {"mode": "true_mode"}, mode="true_mode", tag_mode="tag_true_mode")


def test_a_replacement_reaches_the_axes_of_the_other_taus_correction(tmp_path):
    (tmp_path / "table.csv").write_text("p_min,p_max,f\n0,5,0.7\n5,100,1.1\n")
    table = {"table": "table.csv", "axes": {"p": "p"}, "value": "f"}
    content = config(BASE, preselection=None, corrections={"f": table}, mc__scale_factor="other(f)")
    assert_shift(content, {"p": "1.1 * p"}, p="p_up", tag_p="tag_p_up")


@pytest.mark.parametrize(("name", "stand_in"), [("p", "p_up"), ("mode", "true_mode")])
def test_a_replacement_without_a_counterpart_is_refused(name, stand_in):
    content = config(BASE, systematics={"s": {"up": {"replace": {name: stand_in}}}})
    del content["pairs"]["other"][stand_in]
    assert f"the replacement of '{name}' reads '{stand_in}'" in refusal(content)


def test_the_define_of_a_cross_check_reaches_the_other_tau():
    content = config(BASE, define={"p": "p"}, cross_checks={"scaled": {"define": {"p": "1.1 * p"}}})
    result = taubr.run(content)
    checked = result.branching_ratios + result.cross_checks["scaled"]["difference"]
    write("mc.root", altered(MC, p="p_up", tag_p="tag_p_up"), basket=6000)
    write("data.root", altered(DATA, p="p_up", tag_p="tag_p_up"), basket=6000)
    np.testing.assert_allclose(checked, taubr.run(BASE).branching_ratios, rtol=1e-9)
