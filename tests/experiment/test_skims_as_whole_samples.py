"""A skim gives what the whole sample does: for signal MC, and under a correction in `weight`."""

from pathlib import Path

import numpy as np
import pytest
from skims import BASE, FORMS, as_lists, decays, events, modes_with, skim, write_skim, write_whole

import taubr

from support import assert_covariance, assert_same, config, part, write

MC, SIGNAL, DATA = events(1, 6000), events(2, 9000, forced=1), events(3, 4000)
PRODUCTIONS = {"generic": {"files": "mc.root"}, "signal": {"files": "signal.root", "forced": "b"}}
WITH_SIGNAL = config(BASE, mc__files=None, mc__productions=PRODUCTIONS)
TABLE = {"table": "f.csv", "axes": {"x": "x"}, "value": "f", "uncorrelated": "stat", "correlated": "syst"}


@pytest.fixture(autouse=True)
def _files():
    write_whole("data.root", DATA)
    Path("f.csv").write_text("x_min,x_max,f,stat,syst\n0,0.3,0.7,0.1,0.02\n0.3,0.6,1.1,0.05,0.1\n0.6,1,1.5,0.2,0.04\n")


def whole_and_skimmed(content, **changes):
    write_whole("mc.root", MC)
    write_whole("signal.root", SIGNAL)
    whole = taubr.run(content, cache=False)
    write_skim("mc.root", MC)
    write_skim("signal.root", SIGNAL)
    return whole, taubr.run(config(content, **changes), cache=False)


@pytest.mark.parametrize("tag", [None, "other(seen) == 0"])
@pytest.mark.parametrize(
    ("form", "generated"),
    [
        ("histogram", None),
        ("runs", None),
        ("truth tree", None),
        ("histogram", FORMS["histogram"](1)),
        ("histogram", 9000),
        ("histogram", {"histogram": "cutflow", "bin": 1}),
        ("truth tree", {"expression": "n_events", "tree": "runs"}),
    ],
)
def test_signal_mc_counts_its_forced_tau_under_every_form_of_total(form, generated, tag):
    whole, skimmed = whole_and_skimmed(
        WITH_SIGNAL | {"preselection": tag},
        modes=modes_with(FORMS[form]),
        mc__productions__signal__generated={} if generated is None else {"b": generated},
    )
    np.testing.assert_allclose(skimmed.generated, decays(MC) + np.array([0, 9000, 0]))
    np.testing.assert_allclose(skimmed.branching_ratios, whole.branching_ratios, rtol=1e-9)
    # Only which taus shared the generic MC's dropped events is estimated.
    assert_covariance(skimmed.covariance_sources["mc_stat"], whole.covariance_sources["mc_stat"], 0.015)


def test_the_modes_histogram_gives_the_events_of_signal_mc_under_pairs():
    content = config(WITH_SIGNAL, pairs=True, preselection="other(seen) == 0")
    _, inherited = whole_and_skimmed(content, modes=modes_with(FORMS["histogram"]))
    _, typed = whole_and_skimmed(
        content, modes=modes_with(FORMS["histogram"]), mc__productions__signal__generated={"b": 9000}
    )
    np.testing.assert_allclose(inherited.branching_ratios, typed.branching_ratios, rtol=1e-9)
    assert_covariance(inherited.covariance, typed.covariance, 1e-6)


def test_a_histogram_of_the_forced_tau_alone_counts_events():
    write_skim("mc.root", MC)
    forced_only = {"by_mode": (np.array([0, 9000.0, 0]), np.arange(4.0))}
    write("signal.root", as_lists(skim(SIGNAL)), name="t", basket=10**6, others=forced_only)
    result = taubr.run(config(WITH_SIGNAL, modes=modes_with(FORMS["histogram"])))
    np.testing.assert_allclose(result.generated, decays(MC) + np.array([0, 9000, 0]))


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("form", ["histogram", "truth tree"])
def test_signal_mc_with_its_own_number_needs_none_of_the_modes_totals(form, pairs):
    content = config(
        WITH_SIGNAL, modes=modes_with(FORMS[form]), pairs=pairs, mc__productions__signal__generated={"b": 9000}
    )
    write_skim("mc.root", MC)
    write_skim("signal.root", SIGNAL)
    expected = taubr.run(content, cache=False)
    write_whole("signal.root", skim(SIGNAL))
    assert_same(taubr.run(content, cache=False), expected)


@pytest.mark.parametrize("pairs", [False, {"other": {"mode": "tag_mode"}}])
def test_signal_mc_that_is_forced_on_either_side_of_rows_that_count_one(pairs):
    normalisation = {"luminosity": 4000, "cross_section": 1, "decays_per_event": 1}
    content = config(WITH_SIGNAL, pairs=pairs, normalisation=normalisation)
    rows = {
        name: {
            "mode": both["mode"][:, 0].copy(),
            "seen": both["seen"][:, 0].copy(),
            "tag_mode": both["mode"][:, 1].copy(),
        }
        for name, both in {"mc": MC, "signal": SIGNAL, "data": DATA}.items()
    }
    for name, sample in rows.items():
        write(f"{name}.root", sample, name="t", basket=10**6)
    whole = taubr.run(content, cache=False)
    for name, sample in rows.items():
        by_mode = (np.bincount(sample["mode"]).astype(float), np.arange(4.0))
        write(f"{name}.root", part(sample, sample["seen"] >= 0), name="t", basket=10**6, others={"by_mode": by_mode})
    skimmed = taubr.run(config(content, modes=modes_with(FORMS["histogram"])), cache=False)
    # The skim's N_jk are estimated, so the two agree only within the MC's noise.
    mc_errors = np.sqrt(np.diag(skimmed.covariance_sources["mc_stat"]))
    assert (np.abs(skimmed.branching_ratios - whole.branching_ratios) < 2 * mc_errors).all()
    assert skimmed.warning_codes == ()


def assert_same_correction(found, expected):
    np.testing.assert_allclose(found.branching_ratios, expected.branching_ratios, rtol=1e-9)
    assert_covariance(found.covariance_sources["correction:f"], expected.covariance_sources["correction:f"], 1e-5)


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("content", [BASE, WITH_SIGNAL], ids=["generic", "with signal"])
def test_a_correction_in_the_weight_reaches_the_totals(content, pairs):
    check = {"c": {"preselection": "x < 0.8"}}
    content = config(content, corrections={"f": TABLE}, mc__weight="w * f", pairs=pairs, cross_checks=check)
    whole, skimmed = whole_and_skimmed(content, modes=modes_with(FORMS["truth tree"]))
    assert_same_correction(skimmed, whole)
    np.testing.assert_allclose(skimmed.cross_checks["c"]["errors"], whole.cross_checks["c"]["errors"], rtol=0.02)

    content_of_skim = config(content, modes=modes_with(FORMS["truth tree"]))
    taubr.save_counts(taubr.count(content_of_skim), "counts.root")
    assert_same_correction(taubr.solve(content_of_skim, taubr.load_counts("counts.root")), whole)

    write_whole("mc.root", MC)
    write_whole("signal.root", SIGNAL)
    assert_same_correction(taubr.run(config(content, modes=modes_with(FORMS["own tree"])), cache=False), whole)


def test_a_correction_reaches_pairs_that_are_estimated_from_the_totals():
    """The modes' totals come from different trees, so the pairs are not counted. Each error is made by hand."""
    truth = as_lists(MC)
    write("mc.root", as_lists(skim(MC)), name="t", basket=10**6, others={"g0": truth, "g1": truth})
    modes = modes_with(lambda j: {"expression": f"mode == {j}", "tree": f"g{j % 2}"})
    table = config(TABLE, uncorrelated=None)
    content = config(BASE, modes=modes, corrections={"f": table}, mc__weight="w * f", pairs=True)
    result = taubr.run(content)
    shifted = taubr.run(config(content, mc__weight="w * (f + 1e-4 * where(x < 0.3, 0.02, where(x < 0.6, 0.1, 0.04)))"))
    shift = (shifted.branching_ratios - result.branching_ratios) / 1e-4
    assert_covariance(result.covariance_sources["correction:f"], np.outer(shift, shift), 1e-3)


@pytest.mark.parametrize("tree", [{}, {"tree": "truth"}], ids=["own tree", "other tree"])
def test_a_correction_reaches_the_total_of_a_background(tree):
    write_whole("mc.root", MC)
    write_skim("q.root", SIGNAL)
    generated = {"expression": "x >= 0"} | tree
    background = {"files": "q.root", "tree": "t", "weight": "f", "cross_section": 300, "generated": generated}
    content = config(BASE, corrections={"f": config(TABLE, uncorrelated=None)}, backgrounds={"q": background})
    content["luminosity"] = 1
    result = taubr.run(content)
    weight = "f + 1e-4 * where(x < 0.3, 0.02, where(x < 0.6, 0.1, 0.04))"
    shift = (
        taubr.run(config(content, backgrounds__q__weight=weight)).branching_ratios - result.branching_ratios
    ) / 1e-4
    assert_covariance(result.covariance_sources["correction:f"], np.outer(shift, shift), 1e-3)
