"""The likelihood against closed forms, ROOT, pyhf and the default estimator."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import taubr

from support import CONFIG, NUMBERS, assert_covariance, config, counted, has_warning, needs, python, search, with_pyhf

DECAYS = 1e8
CASES = [(0, 0), (3, 1), (10, 3), (0, 3), (1, 0), (2, 0.13), (6, 7.5), (20, 10)]


def in_events(numbers):
    return DECAYS * np.array(numbers)


def assert_events(ratios, expected):
    assert in_events(ratios) == pytest.approx(expected, rel=0.01, abs=0.01)


@pytest.mark.parametrize(
    ("seen", "background", "interval"), [(0, 0, [0, 2.44]), (3, 1, [0.10, 6.42]), (10, 3, [2.63, 13.50])]
)
def test_feldman_and_cousins_tables(seen, background, interval):
    assert_events(taubr.run(search(seen, background)).limits["rare"].feldman_cousins, interval)


@pytest.mark.slow
@needs(module="ROOT")
def test_roots_feldman_cousins():
    script = """
import sys, json, ROOT
intervals = []
for level in (0.682689492, 0.9):
    belt = ROOT.TFeldmanCousins(level)
    cases = json.loads(sys.argv[1])
    intervals.append([[belt.CalculateLowerLimit(*case), belt.CalculateUpperLimit(*case)] for case in cases])
print(intervals)
"""
    for case, one_sigma, ninety in zip(CASES, *json.loads(python("-c", script, json.dumps(CASES))), strict=True):
        result = taubr.run(search(*case))
        assert_events(result.intervals["rare"], one_sigma)
        assert_events(result.limits["rare"].feldman_cousins, ninety)


def closed_cls(seen, background, level=0.9):
    ratio = lambda s: stats.poisson.cdf(seen, s + background) / stats.poisson.cdf(seen, background)  # noqa: E731
    return optimize.brentq(lambda s: ratio(s) - (1 - level), 0, 100)


@pytest.mark.parametrize(("seen", "background"), CASES)
def test_cls_its_bands_and_the_significance_have_closed_forms(seen, background):
    result = taubr.run(search(seen, background, level=0.95))
    limit, outcomes = result.limits["rare"], stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), background)
    assert in_events(limit.cls) == pytest.approx(closed_cls(seen, background, 0.95), rel=1e-3)
    assert_events(limit.cls_expected, [closed_cls(n, background, 0.95) for n in outcomes])
    assert limit.significance == pytest.approx(max(stats.norm.isf(stats.poisson.sf(seen - 1, background)), 0), abs=0.01)
    assert in_events(result["rare"].value) == pytest.approx(max(seen - background, 0), abs=2e-3)
    assert (in_events(result["rare"].error) >= 0.999, result.warnings) == (True, ())


def test_an_uncertain_efficiency_and_background_as_cousins_and_highland_integrate_them():
    rng = np.random.default_rng(0)
    factor, background = rng.normal(1, 0.09, 400_000), rng.normal(3, 0.8, 400_000).clip(0)
    ratio = lambda s: stats.poisson.cdf(4, s * factor + background).mean() / stats.poisson.cdf(4, background).mean()  # noqa: E731
    content = search(4, {"value": 3, "error": 0.8}, systematics={"efficiency": {"relative": 0.09}})
    assert_events(taubr.run(content).limits["rare"].cls, optimize.brentq(lambda s: ratio(s) - 0.1, 0, 20))


def test_a_small_systematic_changes_a_limit_little_and_never_lowers_it():
    limits = [taubr.run(search(0, 0, systematics={"s": {"relative": r}})).limits["rare"] for r in (0, 0.01, 0.1, 0.2)]
    for edges in (in_events([x.cls for x in limits]), in_events([x.feldman_cousins[1] for x in limits])):
        assert (np.diff(edges) > -0.005).all()
        assert edges[1] - edges[0] < 0.01 < edges[-1] - edges[0]


@pytest.mark.parametrize(("seen", "off"), [(6, 0), (7, 2), (15, 9)])
@pytest.mark.parametrize("kind", ["sample", "control region"])
def test_a_background_of_few_events_gives_the_binomial_significance(seen, off, kind):
    """The background is known only from `off` events in twice the exposure."""
    content = search(seen, 0, selections={"window": "x == 0"})
    if kind == "sample":
        content["backgrounds"] = {"fakes": {"scale": 0.5}}
        counts = taubr.fill(content, {"x": np.repeat([0, 1], [off, 50])}, "backgrounds.fakes")
        result = taubr.solve(content, counts)
    else:
        content |= {"selections": ["window", "side"], "efficiency": {"values": [[1], [0]], "errors": [[0], [0]]}}
        content["backgrounds"] = {"fakes": {"counts": {"window": 1, "side": 2}, "scale": "free"}}
        result = taubr.run(content | {"data": {"counts": {"window": seen, "side": off}}})
    expected = stats.norm.isf(stats.binom.sf(seen - 1, seen + off, 1 / 3))
    assert result.limits["rare"].significance == pytest.approx(expected, abs=0.08)
    assert in_events(result["rare"].value) == pytest.approx(seen - off / 2, abs=0.01)


@pytest.mark.slow
def test_pseudo_experiments_agree_with_a_sum_over_all_outcomes():
    """Five bins have too many outcomes for taubr to list."""
    signal, background, seen = np.array([[0.05, 0.2, 0.45, 0.2, 0.1], [1.5, 1, 0.7, 0.4, 0.3], [2, 0, 2, 1, 0]])
    outcomes, values = np.indices([9, 10, 13, 9, 7]).reshape(5, -1).T, np.linspace(0, 14, 141)
    means = background + values[:, None] * signal
    logs = np.log(means) @ outcomes.T - means.sum(axis=1)[:, None]
    chances = np.exp(logs + stats.poisson.logpmf(outcomes, 1).sum(axis=1) + 5)
    q, observed = logs.max(axis=0) - logs, int(np.flatnonzero((outcomes == seen).all(axis=1))[0])
    signed = np.where(values[logs.argmax(axis=0)] <= values[:, None], q, -q)
    as_far, as_low = q >= q[:, [observed]] - 1e-9, signed >= signed[:, [observed]] - 1e-9
    curves = (chances * as_far).sum(axis=1), (chances * as_low).sum(axis=1) / (as_low @ chances[0])
    expected = [np.interp(-0.1, -curve[40:90], values[40:90]) for curve in curves]
    for seed in (0, 1):
        limit = taubr.run(search(seen, background, signal), seed=seed).limits["rare"]
        assert_events([limit.feldman_cousins[1], limit.cls], expected)


@pytest.mark.slow
def test_fits_and_asymptotic_limits_agree_with_pyhf():
    rng = np.random.default_rng(3)
    x, signal = np.linspace(-2, 2, 8), stats.norm.pdf(np.linspace(-2, 2, 8), 0, 0.7) / 4
    flat, sloped = np.full(8, 60.0), 40 + 12 * x
    seen = rng.poisson(40 * signal + 1.1 * flat + 0.9 * sloped)
    content = search(seen, flat, signal)
    errors = [{"value": value, "error": 0.1 * value} for value in sloped]
    content["backgrounds"] = {
        "flat": {"counts": {"window": flat}, "scale": "free"},
        "sloped": {"counts": {"window": errors}, "scale": {"value": 1, "error": 0.2}},
    }
    content["systematics"] = {
        "efficiency": {"relative": 0.08},
        "theory": {"up": {"background_factor": {"sloped": 1.15}}, "down": {"background_factor": {"sloped": 0.9}}},
    }

    def shape(name, up, down):
        return {"name": name, "type": "histosys", "data": {"hi_data": list(up), "lo_data": list(down)}}

    of_sloped = [
        shape("background:sloped", 1.2 * sloped, 0.8 * sloped),
        shape("systematic:theory", 1.15 * sloped, 0.9 * sloped),
    ]
    samples = {
        "rare": (
            10 * signal,
            [
                shape("systematic:efficiency", 10.8 * signal, 9.2 * signal),
                {"name": "rare", "type": "normfactor", "data": None},
            ],
        ),
        "flat": (flat, [{"name": "background:flat", "type": "normfactor", "data": None}]),
        "sloped": (sloped, [*of_sloped, {"name": "stat", "type": "staterror", "data": list(0.1 * sloped)}]),
    }
    by_hand = {
        "channels": [
            {"name": "c", "samples": [{"name": k, "data": list(d), "modifiers": m} for k, (d, m) in samples.items()]}
        ],
        "observations": [{"name": "c", "data": seen.tolist()}],
        "measurements": [
            {"name": "m", "config": {"poi": "rare", "parameters": [{"name": "rare", "bounds": [[0, 30]]}]}}
        ],
        "version": "1.0.0",
    }
    result = taubr.run(content)
    taubr.export(result, "pyhf", "exported")
    limit, exported = result.limits["rare"], json.loads(Path("exported/workspace.json").read_text())
    for spec, unit in ((by_hand, 1e-7), (exported, 1e-7)):
        theirs = with_pyhf(spec, np.array([limit.cls, *limit.cls_expected, *result.intervals["rare"]]) / unit)
        assert theirs["poi"] * unit == pytest.approx(result["rare"].value, abs=0.02 * result["rare"].error)
        assert theirs["cls"][0][0] == pytest.approx(0.1, rel=0.04)
        assert theirs["rises"][-1] == pytest.approx(1, abs=0.03)
        assert theirs["significance"] == pytest.approx(limit.significance, abs=0.02)
        for name in ("background:sloped", "systematic:theory", "systematic:efficiency", "background:flat"):
            assert theirs["values"][name] == pytest.approx(result.nuisances[name].value, abs=0.02)
    (omission,) = Path("exported/NOT_CARRIED.txt").read_text().splitlines()
    assert omission.startswith("The workspace cannot carry the expected limits"), omission

    # pyhf's expected limits follow all its data, so it gets the background alone. taubr's follow the outer bins.
    with_excess = flat + sloped + np.array([0, 0, 0, 9, 6, 0, 0, 0])
    expected = taubr.run(content | {"data": {"counts": {"window": with_excess}}}).limits["rare"].cls_expected
    by_hand["observations"][0]["data"] = (flat + sloped).tolist()
    theirs = with_pyhf(by_hand, np.array(expected) / 1e-7)
    assert [theirs["cls"][k][1][k] for k in range(5)] == pytest.approx([0.1] * 5, rel=0.04)


def test_thin_mc_is_profiled_as_pyhf_profiles_it():
    rng = np.random.default_rng(5)
    content = config(
        search(0, 0),
        efficiency=None,
        modes={"rare": {"truth": "mode == 1", "limit": 0.9}, "common": {"truth": "mode == 0", "fixed": 0.5}},
        selections={"x": {"of": "x", "bins": {"count": 4, "low": 0, "high": 4}}},
        data={"counts": {"x": [95, 70, 88, 31]}},
        backgrounds={"fakes": {"scale": 6}},
        normalisation={"decays": 1e6},
    )
    mode = np.repeat([0, 1], [200_000, 50_000])
    mc = {"mode": mode, "x": np.where(mode, rng.normal(2, 0.5, len(mode)), rng.uniform(0, 20_000, len(mode)))}
    fakes = {"x": np.repeat([0.5, 1.5, 2.5, 3.5], [9, 4, 3, 1])}
    result = taubr.solve(content, taubr.fill(content, mc, "mc") + taubr.fill(content, fakes, "backgrounds.fakes"))
    theirs = with_pyhf(result.workspace["histfactory"], [])
    assert theirs["poi"] * 1e-5 == pytest.approx(result["rare"].value, abs=0.01 * result["rare"].error)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"normalisation": "unitarity"},
        {"normalisation": {"decays": {"value": 6000, "error": 100}}, "systematics": {"s": {"relative": 0.02}}},
        {"backgrounds": {"b": {"files": "fakes.root", "scale": {"value": 0.2, "error": 0.02}}}},
        {"data__weight": "w"},
    ],
)
@pytest.mark.usefixtures("samples")
def test_a_square_problem_gives_what_inversion_does(changes):
    default, fitted = (taubr.run(config(CONFIG, **changes, fit=fit)) for fit in ("least_squares", "likelihood"))
    assert np.abs((fitted.branching_ratios - default.branching_ratios) / default.errors).max() < 0.005
    assert list(fitted.covariance_sources) == list(default.covariance_sources)
    for source, covariance in default.covariance_sources.items():
        assert_covariance(fitted.covariance_sources[source], covariance, 0.02, default.errors)
    assert np.ptp(list(fitted.intervals.values()), axis=1) == pytest.approx(2 * default.errors, rel=0.02)
    assert fitted.errors_independent == pytest.approx(default.errors_independent, rel=0.05)
    assert (fitted.ndf, fitted.warnings) == (0, default.warnings)


def test_given_fractions_are_gaussian():
    default, fitted = taubr.run(NUMBERS), taubr.run(NUMBERS | {"fit": "likelihood"})
    assert fitted.branching_ratios == pytest.approx(default.branching_ratios, rel=1e-4)
    assert_covariance(fitted.covariance, default.covariance, 1e-3)


@pytest.mark.parametrize("overlapping", [False, True])
def test_the_z_pole_analysis(reference, overlapping):
    from taubr.config.document import parse_document

    content = parse_document((reference / "zpole/analysis.yaml").read_text()).content
    for sample in (content["mc"], content["data"], *content["backgrounds"].values()):
        sample["files"] = str(reference / "zpole" / sample["files"])
    if overlapping:
        content["selections"] |= {"pi": "one_prong and hadron and Tau_nPi0 <= 1", "3pi": "three_prong and Tau_p > 4"}
    counts = taubr.count(content)
    default, fitted = taubr.solve(content, counts), taubr.solve(content | {"fit": "likelihood"}, counts)
    assert np.abs((fitted.branching_ratios - default.branching_ratios) / default.errors).max() < 0.05
    assert fitted.errors == pytest.approx(default.errors, rel=0.02)


def test_systematics_are_profiled_as_a_fit_with_every_error_in_its_weights():
    matrix, seen = np.array([[0.4, 0], [0, 0.8], [0.4, 0]]), np.array([160_300, 479_000, 171_000])
    content = counted(matrix, seen, 1e6, systematics={"id": {"relative": 0.02, "selections": "s2"}})
    content["backgrounds"] = {"qq": {"counts": {"s2": 8000}, "scale": {"value": 1, "error": 0.1}}}
    weights = np.linalg.inv(np.diag(seen + np.array([0, 0, 800**2 + (0.02 * 160_300) ** 2])))
    covariance = np.linalg.inv(matrix.T @ weights @ matrix) / 1e12
    default, fitted = taubr.run(content), taubr.run(content | {"fit": "likelihood"})
    assert_covariance(fitted.covariance, covariance, 2e-3)
    assert fitted.branching_ratios == pytest.approx(
        1e6 * covariance @ matrix.T @ weights @ (seen - [0, 0, 8000]), abs=2e-5
    )
    assert fitted.nuisances["systematic:id"].error < 0.4 < fitted.nuisances["systematic:id"].value
    assert (fitted.ndf, fitted.p_value) == (1, pytest.approx(default.p_value, abs=0.01))
    assert has_warning(default, "`fit: likelihood` would shrink the error of 'm0' by up to 76%")
    assert fitted.warnings == taubr.run(config(content, systematics=None, backgrounds__qq__scale=1.375)).warnings == ()


def binomial_interval(seen, total, level):
    """Feldman and Cousins' ordering, for a share."""
    shares, outcomes = np.linspace(0, 1, 4001)[:, None], np.arange(total + 1)
    chances = stats.binom.pmf(outcomes, total, shares)
    ranks = chances / stats.binom.pmf(outcomes, total, outcomes / total)
    return shares[(chances * (ranks <= ranks[:, [seen]] * (1 + 1e-9))).sum(axis=1) > 1 - level][[0, -1], 0]


@pytest.mark.parametrize(("seen", "total"), [(0, 4), (1, 4), (4, 4), (3, 20), (20, 20), (998, 1000)])
def test_a_share_of_few_decays_is_binomial(seen, total):
    of_sample = counted([[1]], [seen], 1, normalisation="sample", modes={"m0": {"limit": 0.9}})
    of_sample["data"]["total"] = total
    of_two = counted(
        np.eye(2) / 2, [seen, total - seen], 1, normalisation="unitarity", modes={"m0": {"limit": 0.9}, "m1": {}}
    )
    for content in (of_sample, of_two)[total > 100 :]:
        result, allowed = taubr.run(content), min(0.002, 0.05 / total)
        limit = result.limits["m0"]
        assert result.intervals["m0"] == pytest.approx(binomial_interval(seen, total, 0.6827), abs=allowed + 2.5e-4)
        assert limit.feldman_cousins == pytest.approx(binomial_interval(seen, total, 0.9), abs=allowed + 2.5e-4)
        assert limit.cls == pytest.approx(
            stats.beta.ppf(0.9, seen + 1, total - seen) if seen < total else 1, abs=allowed
        )
        assert limit.cls_expected == pytest.approx([1 - 0.1 ** (1 / total)] * 5, rel=0.01)
        assert result["m0"].error > 0.5 / total
    assert 1 - np.array(result.intervals["m1"][::-1]) == pytest.approx(result.intervals["m0"], abs=allowed)
