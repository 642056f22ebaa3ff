"""With many events and as many selections as unknowns, the likelihood is inversion.

That is hardest where the selections leave few preselected candidates or none, since the remainder then ties the
parameters together all but exactly.
"""

from itertools import pairwise

import awkward as ak
import numpy as np
import pytest

import taubr

MC_EVENTS = 20_000
DATA_EVENTS = 20_000


def simulate(rng, events, ratios, taus):
    """x peaks at the mode's number, and u is flat."""
    mode = rng.choice(len(ratios), (events, taus), p=ratios / ratios.sum())
    columns = {
        "mode": mode,
        "x": mode + rng.normal(0, 0.25, mode.shape),
        "p": rng.exponential(4 + 2 * mode),
        "u": rng.random(mode.shape),
    }
    if taus == 1:
        return {name: values[:, 0] for name, values in columns.items()}
    return {name: ak.unflatten(values.ravel(), np.full(events, taus)) for name, values in columns.items()}


def draw_systematic(rng, selections, modes):
    """Inversion takes whole differences and the likelihood derivatives, so only two sides may be large."""
    small = float(rng.choice([0.003, 0.015]))
    large = float(rng.choice([0.01, 0.1]))
    kinds = [
        {"relative": small},
        {"relative": small, "selections": str(rng.choice(selections))},
        {"relative": small, "modes": str(rng.choice(modes))},
        {"up": {"scale_factor": f"1 + {small} * (x > 0.7)"}},
        {"up": {"scale_factor": f"1 + {large} * (x < 0.5)"}, "down": {"scale_factor": f"1 - {large} * (x < 0.5)"}},
        {"up": {"scale_factor": f"1 + {large}"}, "down": {"scale_factor": f"1 - {large}"}},
        {"up": {"weight": f"1 + {large} * (p > 3)"}, "down": {"weight": f"1 - {large} * (p > 3)"}},
        {"up": {"replace": {"x": f"x + {small}"}}, "down": {"replace": {"x": f"x - {small}"}}},
    ]
    return kinds[rng.integers(len(kinds))]


def draw_samples(rng, content, simulated, true, taus):
    """Return the events of each sample that the config reads."""
    samples = {"mc": simulate(rng, MC_EVENTS, simulated, taus)}
    if "files" in content["data"]:
        samples["data"] = simulate(rng, DATA_EVENTS, true, taus)
    if "backgrounds" in content:
        samples["backgrounds.fakes"] = simulate(rng, 3000, np.ones(len(true)), taus)
    if "backgrounds" in content and "data" in samples:
        fakes = simulate(rng, round(3000 * content["backgrounds"]["fakes"]["scale"]["value"]), np.ones(len(true)), taus)
        samples["data"] = {name: np.concatenate([samples["data"][name], fakes[name]]) for name in fakes}
    return samples


def draw_analysis(seed, in_two_periods=False):
    """Return a random config with its counts."""
    rng = np.random.default_rng(seed)
    normalisation = rng.choice(["sample", "unitarity", "free", "given"], p=[0.7, 0.1, 0.1, 0.1])
    ratios = rng.uniform(0.2, 1, rng.integers(2, 5))
    ratios /= ratios.sum()
    modes = {f"m{number}": {"truth": f"mode == {number}"} for number in range(len(ratios))}
    measured = list(modes)
    if normalisation == "free" or rng.random() < 0.2:
        modes[measured.pop()]["fixed"] = {"value": ratios[-1], "error": 0.01 * ratios[-1]}

    edges = [-np.inf, *np.arange(len(measured) - 1 + (normalisation == "free")) + 0.5, np.inf]
    is_kept = f"u >= {rng.choice([0, 0, 0, 1e-4, 1e-3, 0.1])}"
    if rng.random() < 0.3:
        selections = {"s": {"cut": is_kept, "of": "x", "bins": edges}}
    else:
        cuts = [f"{max(low, -9)} <= x < {min(high, 9)}" for low, high in pairwise(edges)]
        selections = {f"s{number}": f"{is_kept} and {cut}" for number, cut in enumerate(cuts)}

    taus = int(rng.integers(1, 3))
    content = {"modes": modes, "selections": selections, "preselection": "p > 1", "normalisation": str(normalisation)}
    content["systematics"] = {
        f"v{number}": draw_systematic(rng, list(selections), measured) for number in range(rng.integers(1, 4))
    }
    if taus == 2 and rng.random() < 0.5:
        content |= {"pairs": True, "preselection": "p > 1 and other(p) > 1"}

    decays = taus * DATA_EVENTS
    content |= {"mc": {"files": "mc.root"}, "data": {"files": "data.root"}}
    if rng.random() < 0.4 and len(measured) == len(modes):
        decays = float(rng.choice([1e6, 1e9]))
        content["data"] = {"expected": decays}
    if normalisation == "given":
        content["normalisation"] = {"decays": {"value": decays, "error": 0.02 * decays}}
    if rng.random() < 0.4:
        scale = decays / taus / 1e5
        content["backgrounds"] = {"fakes": {"files": "fakes.root", "scale": {"value": scale, "error": 0.1 * scale}}}

    simulated = ratios * rng.uniform(0.8, 1.2, len(ratios))
    if not in_two_periods:
        samples = draw_samples(rng, content, simulated, ratios, taus)
        return content, sum(taubr.fill(content, events, name) for name, events in samples.items())

    by_period = {period: draw_samples(rng, content, simulated, ratios, taus) for period in ("early", "late")}
    content["periods"] = {}
    for period, samples in by_period.items():
        own = {name: {"files": f"{period}_{name}.root"} for name in ("mc", "data") if name in samples}
        if "backgrounds" in content:
            own["backgrounds"] = {"fakes": {"files": f"{period}_fakes.root"}}
        content["periods"][period] = own
    counts = []
    for period, samples in by_period.items():
        counts += [taubr.fill(content, events, f"{period}/{name}") for name, events in samples.items()]
    return content, sum(counts)


def assert_agrees_with_inversion(seed, in_two_periods=False):
    content, counts = draw_analysis(seed, in_two_periods)
    inverted = taubr.solve(content, counts)
    fitted = taubr.solve(content | {"fit": "likelihood"}, counts)
    np.testing.assert_allclose((fitted.branching_ratios - inverted.branching_ratios) / inverted.errors, 0, atol=0.05)
    np.testing.assert_allclose(fitted.errors, inverted.errors, rtol=0.03)
    widths = np.ptp(list(fitted.intervals.values()), axis=1)
    np.testing.assert_allclose(widths, 2 * inverted.errors, rtol=0.05)
    assert fitted.ndf == inverted.ndf
    assert set(fitted.warning_codes) <= set(inverted.warning_codes)


@pytest.mark.parametrize("seed", [11, 22, 38, 126, 154, pytest.param(296, marks=pytest.mark.slow)])
def test_selections_that_leave_few_candidates_out_give_what_inversion_does(seed):
    assert_agrees_with_inversion(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 250))
def test_random_analyses_give_what_inversion_does(seed):
    assert_agrees_with_inversion(seed)


@pytest.mark.parametrize("seed", [11, 22, 57])
def test_two_such_periods_give_what_least_squares_does(seed):
    assert_agrees_with_inversion(seed, in_two_periods=True)


@pytest.mark.parametrize("seed", [39, 45, 71])
def test_the_chi2_between_periods_is_that_of_least_squares_where_the_remainder_has_few_events(seed):
    """The likelihood's N misses the preselected count by more than such a remainder varies."""
    content, counts = draw_analysis(seed, in_two_periods=True)
    by_least_squares = taubr.solve(content, counts)
    fitted = taubr.solve(content | {"fit": "likelihood"}, counts)
    assert fitted.compatibility["chi2"] == pytest.approx(by_least_squares.compatibility["chi2"], abs=0.3)
    assert "periods_disagree" not in fitted.warning_codes


def varied_in_one_mode(fit):
    """Return the result of two periods of exhaustive bins, with an error of 2% on the first mode's efficiency."""
    rng = np.random.default_rng(3)
    simulated = np.array([0.5, 0.3, 0.2])
    periods = ("early", "late")
    content = {
        "modes": {f"m{number}": f"mode == {number}" for number in range(3)},
        "selections": {"s": {"of": "x", "bins": [-9, 0.5, 1.5, 9]}},
        "preselection": "p > 1",
        "systematics": {"pid": {"relative": 0.02, "modes": "m0"}},
        "fit": fit,
        "periods": {name: {"mc": {"files": f"{name}.root"}, "data": {"files": f"{name}.data"}} for name in periods},
    }
    samples = [f"{period}/{name}" for period in periods for name in ("mc", "data")]
    counts = [taubr.fill(content, simulate(rng, MC_EVENTS, simulated, taus=1), name) for name in samples]
    return taubr.solve(content, sum(counts), toys=1000)


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_second_remainder_does_not_rule_out_a_variation(fit):
    """Each period alone has the whole error, and so must their mean."""
    result = varied_in_one_mode(fit)
    error = np.sqrt(result.covariance_sources["systematic:pid"][0, 0])
    assert error == pytest.approx(0.02 * result["m0"].value, rel=0.05)
    assert (result.ndf, result.warnings) == (2, ())
    np.testing.assert_allclose(result.toys.errors, result.errors, rtol=0.1)
