import copy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import taubr

from support import assert_covariance, assert_same, cli, config, has_warning, part, refusal, saved, simulate, write
from tagged import solved

RATIOS = (0.3, 0.3, 0.3, 0.1)
BASE = config(
    mc={"weight": "w"},
    data=None,
    normalisation={"cross_section": {"value": 1.5, "error": 0.015}, "decays_per_event": 1},
    systematics={"id": {"relative": 0.02, "selections": "low"}},
    periods={
        name: {
            "mc": {"files": f"mc_{name}.root"},
            "data": {"files": f"data_{name}.root"},
            "normalisation": {"luminosity": {"value": events, "error": error * events}},
        }
        for name, events, error in (("a", 4000, 0.05), ("b", 2000, 0.004))
    },
)
EVENTS = {
    "a/mc": simulate(1, 9000),
    "b/mc": simulate(2, 7000),
    "a/data": simulate(3, 4000, RATIOS),
    "b/data": simulate(4, 2000, RATIOS),
}


@pytest.fixture(autouse=True)
def _files():
    for name, events in EVENTS.items():
        write("{1}_{0}.root".format(*name.split("/")), events)


def alone(name, content=BASE):
    own, flat = copy.deepcopy(content["periods"][name]), config(content, periods=None)
    return flat | {key: flat.get(key, {}) | keys if isinstance(keys, dict) else keys for key, keys in own.items()}


def test_periods_are_a_best_linear_unbiased_combination():
    """Each period's errors are taken at the common result, as the errors of a measurement must be to combine it."""
    matrices = {"a": np.array([[0.6, 0.1], [0.1, 0.5]]), "b": np.array([[0.4, 0.05], [0.2, 0.7]])}
    counts, sizes = {"a": np.array([2390, 2050]), "b": np.array([2980, 6170])}, {"a": (1e4, 0.04), "b": (2e4, 0.003)}
    periods = {
        name: {
            "efficiency": {"values": matrix, "errors": 0.01 * matrix},
            "data": {"counts": dict(zip("st", counts[name], strict=True))},
            "normalisation": {"luminosity": {"value": sizes[name][0], "error": np.prod(sizes[name])}},
        }
        for name, matrix in matrices.items()
    }
    shared = {"cross_section": {"value": 0.5, "error": 0.004}}
    result = taubr.run({"modes": ["x", "y"], "selections": ["s", "t"], "normalisation": shared, "periods": periods})

    ratios, estimates, covariance = result.branching_ratios, [], np.zeros((4, 4))
    for k, (name, matrix) in enumerate(matrices.items()):
        inverse, (decays, relative) = np.linalg.inv(matrix), sizes[name]
        estimates += [*(inverse @ counts[name] / decays)]
        variances = matrix @ ratios / decays + (0.01 * matrix) ** 2 @ ratios**2
        block = inverse @ np.diag(variances) @ inverse.T + relative**2 * np.outer(ratios, ratios)
        covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = block
        np.testing.assert_allclose(result.periods[name]["branching_ratios"], estimates[-2:])
    covariance += 0.008**2 * np.outer(np.tile(ratios, 2), np.tile(ratios, 2))
    design, weights = np.tile(np.eye(2), (2, 1)), np.linalg.inv(covariance)
    combined = np.linalg.inv(design.T @ weights @ design)
    np.testing.assert_allclose(ratios, combined @ design.T @ weights @ estimates, rtol=1e-9)
    assert_covariance(result.covariance, combined, 0.01)  # the data's own error is that of the observed counts
    residuals = estimates - design @ ratios
    assert (result.chi2, result.ndf) == (pytest.approx(residuals @ weights @ residuals), 2)
    assert result.compatibility == pytest.approx({"chi2": result.chi2, "ndf": 2, "p_value": result.p_value})
    assert list(result.covariance_sources) == [
        "data_stat",
        "mc_stat",
        "normalisation",
        "normalisation:a",
        "normalisation:b",
    ]


def test_each_period_alone_and_the_precise_one_carries_the_result():
    result = taubr.run(BASE)
    assert result.selections[2:4] == ("a/high", "b/low")
    for name in "ab":
        single = taubr.run(alone(name))
        np.testing.assert_allclose(result.periods[name]["branching_ratios"], single.branching_ratios)
        np.testing.assert_allclose(result.periods[name]["errors"], single.errors)
        assert (result.errors < single.errors).all()
    assert (np.abs(result.shifts["normalisation:a"] / result.branching_ratios) < 0.3 * 0.05).all()
    assert result.warnings == ()
    np.testing.assert_allclose(result.inverse @ result.efficiency[:, :3], np.eye(3), atol=1e-12)
    assert_same(taubr.run(config(BASE, periods__b=None)), taubr.run(alone("a")))


def test_periods_that_disagree():
    assert has_warning(taubr.run(config(BASE, periods__b__data__cut="x < 1.9")), "periods disagree")


@pytest.mark.slow
def test_the_test_between_periods_has_its_distribution():
    content, chances = (
        config(BASE, selections__extra="x > 2", systematics=None, normalisation="unitarity", modes__d__fixed=0.1),
        [],
    )
    content["periods"] = {"a": {}, "b": {"normalisation": "sample"}}
    for seed in range(80):
        events = {name: simulate([seed, k], 3000, RATIOS) for k, name in enumerate(EVENTS)}
        result = solved(content, events)
        chances.append([result.p_value, result.compatibility["p_value"]])
    assert (result.ndf, result.compatibility["ndf"]) == (5, 2)  # each period's own ratios still sum to 1
    assert all(stats.kstest(column, "uniform").pvalue > 0.003 for column in np.transpose(chances))


def test_one_mc_for_all_periods_has_one_error():
    write("data_b.root", simulate(4, 4000, RATIOS))
    content = config(BASE, mc__files="mc_a.root", normalisation="sample", systematics=None)
    content["periods"] = {name: {"data": {"files": f"data_{name}.root"}} for name in "ab"}
    result, pooled = (
        taubr.run(content, toys=30_000),
        taubr.run(config(content, periods=None, data__files="data_?.root")),
    )
    np.testing.assert_allclose((result.branching_ratios - pooled.branching_ratios) / pooled.errors, 0, atol=0.05)
    assert_covariance(result.covariance_sources["mc_stat"], pooled.covariance_sources["mc_stat"], 0.02)
    assert_covariance(result.toys.covariance, result.covariance, 0.03)
    np.testing.assert_allclose(result.generated, pooled.generated)
    assert result.determinant.significance == pytest.approx(pooled.determinant.significance, rel=0.02)


def test_a_period_that_cannot_be_solved_alone():
    result = taubr.run(config(BASE, periods__b={**BASE["periods"]["b"], "selections": {"middle": None, "high": None}}))
    assert result.selections == ("a/low", "a/middle", "a/high", "b/low")
    assert np.isnan(result.periods["b"]["errors"]).all()
    taubr.save(result, "results", report=False)
    assert repr(taubr.load("results")) == repr(result)


@pytest.mark.slow
@pytest.mark.usefixtures("small_tasks")
def test_every_way_to_count_and_every_output():
    expected = taubr.run(BASE, toys=30_000)
    assert_covariance(expected.toys.covariance, expected.covariance, 0.03)
    assert_same(solved(BASE, EVENTS), expected)
    for job in (1, 2, 3):
        cli("count", saved(BASE), "--job", f"{job}/3", "-o", f"{job}.root")
    cli("merge", "1.root", "2.root", "-o", "some.root")
    assert "periods.a" in cli("solve", "analysis.json", "--counts", "some.root", status=2).stderr
    cli("merge", "some.root", "3.root")
    assert "Each period alone" in cli("solve", "analysis.json", "--counts", "counts.root", "--strict").stdout
    for result in (
        taubr.load("results"),
        taubr.load("results/results.json"),
        taubr.solve(BASE, taubr.load_counts("results/results.root")),
    ):
        assert_same(result, expected)
        np.testing.assert_allclose(result.periods["b"]["errors"], expected.periods["b"]["errors"])
    assert Path("results/plots/periods.png").exists()
    for kind in ("latex", "csv"):
        cli("export", "results", "--format", kind, "-o", "tables")
    assert {"periods.tex", "periods.csv", "periods_errors.csv"} <= {path.name for path in Path("tables").iterdir()}
    assert cli("closure", "analysis.json", "--strict").stdout.count("reweighted, in ") == 2


def test_expected_data_of_two_periods():
    content = config(BASE, normalisation="sample", systematics=None)
    content["periods"] = {name: {"mc": keys["mc"], "data": {"expected": 1e4}} for name, keys in BASE["periods"].items()}
    result = taubr.run(content)
    assert (result.chi2, result.decays) == (pytest.approx(0, abs=1e-9), pytest.approx(2e4))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"periods__b__modes": {"a": "mode == 0"}}, ["periods.b.modes", "same for all periods"]),
        ({"periods__b__mc__wieght": "w"}, ["periods.b.mc.wieght", "Did you mean 'weight'"]),
        ({"periods__b__normalisation": None}, ["in the period 'b'", "`luminosity` with `cross_section`"]),
        ({"periods__b__data__files": "data_a.root"}, ["'a' and 'b'", "same data"]),
        ({"periods__b__correlations": "none"}, ["periods.b.correlations", "top level"]),
        ({"periods__b__systematics__id__down": {"weight": "w"}}, ["periods.b.systematics.id", "other sides"]),
        ({"modes__d__generated": 5000}, ["modes.d.generated cannot fit both"]),
        ({"periods__b__data__files": "absent.root"}, ["periods.b", "absent.root"]),
        ({"periods": {"a/1": {}}}, ["cannot be blank, or hold /"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_what_cannot_work_is_refused_by_check(changes, words):
    content = config(BASE, **changes)
    for message in (refusal(content), cli("check", saved(content), status=2).stderr):
        assert all(word in message for word in words), message


def test_counts_of_other_periods_are_refused():
    counts = taubr.count(BASE)
    for content, given in ((alone("a"), counts), (BASE, taubr.count(alone("a")))):
        with pytest.raises(taubr.TaubrError, match=r"period.*Count again"):
            taubr.solve(content, given)
    with pytest.raises(taubr.TaubrError, match="no sample 'mc'"):
        taubr.fill(BASE, part(EVENTS["a/mc"], slice(9)), "mc")
