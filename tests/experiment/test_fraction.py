"""`fraction`. A random cut on a skim is also a selection whose candidates weigh 1 / f, which needs no such key."""

import numpy as np
import pytest
from skims import BASE, FORMS, MODES, SIMULATED, as_lists, decays, events, modes_with, skim, write_skim, write_whole

import taubr

from support import assert_covariance, assert_standard_normal, config, refusal

MC, SIGNAL, DATA = events(1, 20_000), events(2, 10_000, forced=1), events(3, 4000)
CUT = {"cut": "coin < 0.4", "fraction": 0.4}
AS_SELECTION = {"scale_factor": "(coin < 0.4) / 0.4"}
NUMBERS = modes_with(lambda j: int(decays(MC)[j]))


@pytest.fixture(autouse=True)
def _files():
    write_skim("mc.root", MC)
    write_skim("signal.root", SIGNAL)
    write_whole("data.root", DATA)


def with_mc(content, keys):
    return content | {"mc": content["mc"] | keys}


def assert_alike(found, expected):
    """The errors agree only within the noise of the kept share, as the two ways estimate them from other sums."""
    np.testing.assert_allclose(found.branching_ratios, expected.branching_ratios, rtol=1e-9)
    assert_covariance(found.covariance_sources["mc_stat"], expected.covariance_sources["mc_stat"], 0.04)
    assert found.warning_codes == expected.warning_codes


@pytest.mark.parametrize("changes", [{}, {"pairs": True}, {"correlations": "none"}])
@pytest.mark.parametrize("form", ["number", "histogram", "runs", "runs, uncut", "truth tree, uncut"])
def test_a_fraction_is_a_random_selection(form, changes):
    content = config(BASE, modes=NUMBERS if form == "number" else modes_with(FORMS[form]), **changes)
    found = taubr.run(with_mc(content, CUT))
    assert_alike(found, taubr.run(with_mc(content, AS_SELECTION)))
    np.testing.assert_allclose(found.generated, 0.4 * decays(MC))


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("generated", [10_000, {"histogram": "cutflow", "bin": 1}])
def test_signal_mc_has_a_fraction_of_its_own(generated, pairs):
    signal = {"files": "signal.root", "forced": "b", "generated": {"b": generated}}
    content = config(BASE, modes=modes_with(FORMS["histogram"]), pairs=pairs, mc__files=None)

    def run(keys):
        return taubr.run(with_mc(content, {"productions": {"generic": {"files": "mc.root"}, "signal": signal | keys}}))

    assert_alike(run(CUT), run(AS_SELECTION | {"scale": 0.4}))


def test_it_holds_for_a_modes_own_files_and_for_a_variations():
    write_skim("other.root", events(4, 20_000, efficiency=0.7))
    write_skim("own.root", events(5, 20_000))
    content = config(BASE, modes=modes_with(FORMS["histogram"]), systematics={"s": {"up": {"files": "other.root"}}})
    content["modes"]["a"]["files"] = "own.root"
    found, expected = taubr.run(with_mc(content, CUT)), taubr.run(with_mc(content, AS_SELECTION))
    assert_alike(found, expected)
    np.testing.assert_allclose(found.shifts["systematic:s"], expected.shifts["systematic:s"], atol=1e-10)


@pytest.mark.parametrize(
    "size",
    [
        {"scale": {"value": 0.01, "error": 0.001}},
        {"cross_section": 100, "generated": 10_000},
        {"cross_section": 100, "generated": {"histogram": "cutflow", "bin": 1}},
        {"cross_section": 100, "generated": {"expression": "n_events", "tree": "runs"}},
    ],
)
def test_a_background_is_scaled_up_by_its_fraction(size):
    content = config(BASE, modes=NUMBERS) | ({"luminosity": 1} if "cross_section" in size else {})
    background = {"files": "signal.root", "tree": "t"} | size
    found, expected = (taubr.run(content | {"backgrounds": {"q": background | keys}}) for keys in (CUT, AS_SELECTION))
    np.testing.assert_allclose(found.branching_ratios, expected.branching_ratios, rtol=1e-9)
    np.testing.assert_allclose(*(result.covariance_sources["background:q"] for result in (found, expected)), rtol=1e-6)


@pytest.mark.parametrize("form", ["histogram", "runs"])
def test_the_warnings_advice_works_on_saved_counts(form):
    content = config(BASE, modes=modes_with(FORMS[form]), mc__cut=CUT["cut"])
    taubr.save_counts(taubr.count(content), "counts.root")
    counts = taubr.load_counts("counts.root")
    warned = taubr.solve(content, counts)
    assert "`fraction" in warned.warnings[warned.warning_codes.index("generated_ignores_cut")]
    assert_alike(taubr.solve(with_mc(content, CUT), counts), taubr.run(config(content, mc=BASE["mc"] | AS_SELECTION)))


@pytest.mark.parametrize("pairs", [False, True])
def test_closure_passes(pairs):
    assert taubr.closure(with_mc(config(BASE, modes=NUMBERS, pairs=pairs), CUT)).passed


def test_an_efficiency_above_one_by_chance_is_no_alarm():
    mc = events(3, 8000, efficiency=0.97)
    write_skim("mc.root", mc)
    result = taubr.run(with_mc(config(BASE, modes=modes_with(FORMS["histogram"])), CUT))
    assert result.efficiency.max() > 1
    assert result.warning_codes == ()


def test_a_fraction_below_the_kept_share_is_noticed():
    content = config(BASE, modes=NUMBERS, mc=BASE["mc"] | CUT, mc__fraction=0.36)
    assert "fraction_too_small" in taubr.run(content).warning_codes


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modes": NUMBERS, "mc__cut": None}, "without `cut`"),
        ({}, "the `cut` itself"),
        ({"modes": modes_with(FORMS["own tree"])}, "the `cut` itself"),
        ({"modes": modes_with(FORMS["truth tree"])}, "the `cut` itself"),
        ({"modes": modes_with(FORMS["truth tree's counts"])}, "the `cut` itself"),
        ({"modes": NUMBERS, "mc__fraction": 1.5}, "mc.fraction"),
        ({"modes": NUMBERS, "data__fraction": 0.5}, "data.fraction"),
        ({"modes": NUMBERS, "backgrounds": {"q": {"files": "signal.root", "scale": "free"} | CUT}}, "`scale: free`"),
        (
            {
                "modes": modes_with(FORMS["histogram"]),
                "mc__files": None,
                "mc__productions": {"one": {"files": "mc.root", "cut": "x < 0.9"}},
            },
            "its own `cut` and `fraction`",
        ),
    ],
)
def test_a_fraction_that_would_be_idle_or_misplaced_is_refused(changes, words):
    assert words in refusal(config(with_mc(BASE, CUT), **changes))


@pytest.mark.slow
@pytest.mark.parametrize(("efficiency", "pairs"), [(0.5, False), (0.97, False), (0.97, True)])
def test_pulls_against_the_truth(efficiency, pairs):
    """The MC's error dominates. At the high efficiency, that of an exactly known N_j would be 4 times too small."""
    content = config(BASE, mc=CUT, pairs=pairs, normalisation={"decays": 1e9})
    content["data"] = {"counts": {name: 1e9 * ratio * efficiency for name, ratio in zip(MODES, SIMULATED, strict=True)}}
    pulls = []
    warned = 0
    for seed in range(400):
        mc = events(seed, 8000, efficiency=efficiency)
        content["modes"] = modes_with(lambda j, mc=mc: int(decays(mc)[j]))
        result = taubr.solve(content, taubr.fill(content, as_lists(skim(mc)), "mc"))
        pulls.append((result.branching_ratios - SIMULATED) / result.errors)
        warned += bool(result.warning_codes)
    assert_standard_normal(np.array(pulls))
    assert warned <= 8
