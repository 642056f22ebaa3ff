"""chi2 between periods where a variation moves candidates into a row that the nominal MC leaves all but empty."""

import numpy as np
import pytest

import taubr
from taubr.inference.linear.dilution import exclusive_basis
from taubr.model.data_covariance import exclusive_covariance

from support import write


def events(mode_counts, outside=0):
    """Return two modes with x spread evenly under 1, and the `outside` highest candidates of the first beyond that."""
    first, second = ((np.arange(count) + 0.5) / count for count in mode_counts)
    first[len(first) - outside :] = 1.01
    return {"mode": np.repeat([0, 1], mode_counts), "x": np.concatenate([first, 0.5 * second])}


def solved(outside_by_period, outside_in_mc=0, edges=(0, 0.5, 1)):
    """Return the result of periods that share one MC, and differ only in how many candidates have x over 1."""
    content = {
        "mc": {"files": "mc.root"},
        "modes": {"a": "mode == 0", "b": "mode == 1"},
        "selections": {"s": {"of": "x", "bins": list(edges)}},
        "preselection": "x > 0",
        "systematics": {"scale": {"up": {"replace": {"x": "1.01 * x"}}}},
        "periods": {f"p{number}": {"data": {"files": f"{number}.root"}} for number in range(len(outside_by_period))},
    }
    write("mc.root", events((100_000, 100_000), outside_in_mc), basket=10**6)
    for number, outside in enumerate(outside_by_period):
        write(f"{number}.root", events((10_000, 10_000), outside), basket=10**6)
    return taubr.run(content, jobs=1)


def pearson(counts):
    """Return chi2 of Poisson counts about their mean."""
    return np.var(counts) * len(counts) / np.mean(counts)


@pytest.mark.parametrize("outside_in_mc", [0, 3])
@pytest.mark.parametrize("edges", [(0, 0.5, 1), (0, 0.5, 1, 2)], ids=["remainder", "last bin"])
def test_a_filled_row_varies_between_periods_as_its_count_does(edges, outside_in_mc):
    """The scale moves 100 candidates there at one sigma, so the data's mean of 100 may add that pull's square."""
    outside = (110, 100, 90)
    result = solved(outside, outside_in_mc, edges)
    assert result.compatibility["chi2"] <= result.chi2 + 0.05
    assert 0.95 * pearson(outside) < result.chi2 < 1.05 * (pearson(outside) + 1)
    assert result.warnings == ()


@pytest.mark.parametrize("outside_in_mc", [0, 3])
@pytest.mark.parametrize("edges", [(0, 0.5, 1), (0, 0.5, 1, 2)], ids=["remainder", "last bin"])
def test_periods_that_differ_in_a_filled_row_are_a_misfit(edges, outside_in_mc):
    outside = (150, 100, 50)
    result = solved(outside, outside_in_mc, edges)
    assert result.chi2 == pytest.approx(pearson(outside), rel=0.15)
    assert {"poor_fit", "periods_disagree"} & set(result.warning_codes)


def drawn(rng, size, ratios, scale=1.0):
    """Return candidates of three modes, with an x between 0 and `scale`."""
    mode = rng.choice(3, size, p=ratios)
    x = scale * rng.beta(np.array([2, 3, 1.5])[mode], np.array([3, 2, 1.5])[mode])
    return {"mode": mode, "x": x, "lepton": rng.random(size) < np.array([0.9, 0.8, 0.1])[mode]}


@pytest.mark.slow
@pytest.mark.parametrize("has_misfit", [False, True])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_chi2_under_sample_is_that_under_unitarity_and_the_scatter_of_the_remainders(seed, has_misfit):
    """The data have the scale at one sigma. Under unitarity the fit does not look at the remainders."""
    rng = np.random.default_rng(seed)
    write("mc.root", drawn(rng, 10_000, [0.3, 0.3, 0.4]), basket=10**6)
    outside = []
    for number in range(3):
        data = drawn(rng, 20_000, [0.25, 0.35, 0.4], scale=1.02)
        if has_misfit and number == 0:
            data["x"][(np.abs(data["x"] - 0.325) < 0.025) & (rng.random(20_000) < 0.5)] += 0.2
        outside.append((data["x"] >= 1).sum())
        write(f"{number}.root", data, basket=10**6)
    bins = {"count": 20, "low": 0, "high": 1}
    content = {
        "mc": {"files": "mc.root"},
        "modes": {f"m{number}": f"mode == {number}" for number in range(3)},
        "selections": {
            "l": {"cut": "lepton", "of": "x", "bins": bins},
            "h": {"cut": "not lepton", "of": "x", "bins": bins | {"count": 10}},
        },
        "preselection": "x > 0",
        "systematics": {"scale": {"up": {"replace": {"x": "1.02 * x"}}}},
        "periods": {f"p{number}": {"data": {"files": f"{number}.root"}} for number in range(3)},
    }
    result = taubr.run(content, jobs=1)
    under_unitarity = taubr.run(content | {"normalisation": "unitarity"}, jobs=1)
    assert result.ndf == under_unitarity.ndf + 2
    assert result.chi2 == pytest.approx(under_unitarity.chi2 + pearson(outside), abs=2)
    assert ("poor_fit" in result.warning_codes) == has_misfit


@pytest.mark.parametrize("rounding", [-1e-12, 0, 1e-12])
def test_an_empty_remainder_is_a_row_whatever_the_rounding(rounding):
    basis = exclusive_basis(exclusive_covariance(np.array([3.0, 4.0, 7.0 + rounding])))
    assert basis.tolist() == [[1, 0, 0], [0, 1, 0], [-1, -1, 1]]
