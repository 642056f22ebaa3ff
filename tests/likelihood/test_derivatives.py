"""Every hand-written derivative of the likelihood, against central differences.

A wrong gradient seldom shows in a result: the minimiser may still find the minimum of an easy problem, and then fail on
a real one. So the derivatives are tested by themselves, away from the minimum.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.inference.likelihood.cells import ramp, soften
from taubr.inference.likelihood.deviance import CellTerms, RowTerms, _RowEquation, deviance
from taubr.inference.likelihood.joint_deviance import joint_deviance
from taubr.inference.likelihood.minimising import minimise
from taubr.inference.limits.prediction import fit_response
from taubr.stages import load_samples

from support import NUMBERS, config, counted, simulate

TABLE = "p_min,p_max,factor,error\n0,4,0.9,0.05\n4,1000,1.1,0.08\n"
BASE = {
    "fit": "likelihood",
    "preselection": "p > 1",
    "modes": {
        "a": "mode == 0",
        "b": "mode == 1",
        "c": "mode == 2",
        "d": {"truth": "rest", "fixed": {"value": 0.1, "error": 0.01}},
    },
    # The outer bins are sparse or empty, and the inner ones well filled.
    "selections": {"x": {"of": "x", "bins": [-0.95, -0.75, 0, 0.7, 1.5, 2.3, 3.2, 3.6, 3.8]}},
    "backgrounds": {"fakes": {"scale": {"value": 0.5, "error": 0.1}}},
    "normalisation": {"decays": {"value": 1600, "error": 40}},
    "systematics": {
        "shift": {"up": {"replace": {"x": "x + 0.08"}}, "down": {"replace": {"x": "x - 0.02"}}},
        "fakes": {"up": {"background_factor": {"fakes": 1.2}}, "down": {"background_factor": {"fakes": 0.4}}},
    },
}
CORRECTION = {"table": "factors.csv", "axes": {"p": "p"}, "value": "factor", "uncorrelated": "error"}
GIVEN_BACKGROUND = {"counts": {"x": [{"value": value, "error": 0.4 * value} for value in np.geomspace(0.5, 20, 8)]}}
CHANGES = {
    "given decays": {},
    "luminosity": {
        "normalisation": {"luminosity": {"value": 400, "error": 8}, "cross_section": {"value": 2, "error": 0.1}}
    },
    "sample": {"normalisation": "sample"},
    "unitarity": {"normalisation": "unitarity"},
    "free decays": {"normalisation": "free"},
    "free scale": {"backgrounds__fakes__scale": "free", "systematics__fakes": None},
    "thin MC": {},
    "signed MC": {"mc__weight": "w"},
    "weighted data": {"data__weight": "abs(w)"},
    "signed data": {"data__weight": "w", "selections__x__bins": [-1, 0, 0.7, 1.5, 2.3, 4]},
    "overlaps": {"selections": {"all": "x < 4", "low": "x < 0.6", "middle": "0.3 < x < 1.6", "high": "1.4 < x < 2.6"}},
    "background as numbers": {"backgrounds__given": GIVEN_BACKGROUND | {"scale": {"value": 1, "error": 0.2}}},
    "pairs": {"pairs": True, "preselection": "other(x) < 2.2"},
    "pairs under sample": {"pairs": True, "preselection": "other(x) > 0.7", "normalisation": "sample"},
    "shared pairs": {"pairs": True, "preselection": "other(x) < 1.5", "periods": {"early": {}, "late": {}}},
    "correction": {"corrections": {"pid": CORRECTION}, "mc__scale_factor": "pid"},
    "periods": {"periods": {"early": {}, "late": {"normalisation": {"decays": {"value": 1500, "error": 60}}}}},
    "shared samples": {"periods": {"early": {}, "late": {"backgrounds": {"fakes": {"scale": 0.3}}}}},
    "shared samples under sample": {"periods": {"early": {}, "late": {}}, "normalisation": "sample"},
}
# Within one sigma the interpolation is a polynomial, and beyond it a line. At -2.2 the fakes are softened.
ALPHAS = (-2.2, -0.6, 0.35, 1.7)


def fit_of(content, counts=None):
    counts = taubr.count(content) if counts is None else counts
    return analyse(Problem.of(match_counts(load_samples(content), counts))).fit


def fit_of_case(case):
    if case == "fractions":
        return fit_of(config(NUMBERS, fit="likelihood", systematics={"s": {"relative": 0.02, "selections": "s"}}))
    Path("factors.csv").write_text(TABLE)
    content = config(BASE, **CHANGES[case])
    sizes = {"mc": 60 if case == "thin MC" else 3000, "data": 800, "backgrounds.fakes": 40}
    counts = []
    for period in [f"{name}/" for name in content.get("periods", [])] or [""]:
        for sample, size in sizes.items():
            is_shared = case.startswith("shared") and sample != "data"
            seed = len(counts) % len(sizes) if is_shared else len(counts)
            counts.append(taubr.fill(content, simulate(seed, size, taus=2), period + sample))
    fit = fit_of(content, sum(counts))
    assert fit.likelihood.sharing.has_groups == case.startswith("shared")
    return fit


def central_differences(function, x, steps):
    """The derivatives of an array or a number, with a last axis for the elements of x."""
    shifts = np.diag(steps)
    columns = [(function(x + shift) - function(x - shift)) / (2 * shift.sum()) for shift in shifts]
    return np.stack(columns, axis=-1)


def step_scales(fit):
    """Each parameter's error, with something small for one that is constant."""
    return np.maximum(np.sqrt(np.diagonal(fit.covariance)), 1e-3 * np.abs(fit.best.x))


def points_off_the_minimum(fit):
    """Each alpha takes each of ALPHAS in turn. The other parameters are a sigma or two from their best values."""
    rng = np.random.default_rng(0)
    first_alpha = len(fit.likelihood.model.parameters)
    for turn in range(len(ALPHAS)):
        x = np.abs(fit.best.x + 1.5 * step_scales(fit) * rng.standard_normal(len(fit.best.x)))
        x[first_alpha:] = np.resize(np.roll(ALPHAS, turn), len(x) - first_alpha)
        yield x


def assert_gradient(likelihood, x, scales):
    numerical = central_differences(lambda x: likelihood.at(x).value, x, 1e-4 * scales)
    np.testing.assert_allclose(likelihood.at(x).gradient * scales, numerical * scales, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("case", [*CHANGES, "fractions"])
def test_the_gradient_and_the_jacobian(case):
    fit = fit_of_case(case)
    likelihood, scales = fit.likelihood, step_scales(fit)
    for x in points_off_the_minimum(fit):
        assert_gradient(likelihood, x, scales)

        # The Jacobian is that of the means with the samples held where this point has fitted them.
        point = likelihood.at(x)
        held = likelihood.asimov(point)
        numerical = central_differences(lambda x, held=held: held.at(x).means, x, 1e-4 * scales)
        np.testing.assert_allclose(
            point.jacobian * scales, numerical * scales, rtol=1e-6, atol=1e-7 * point.means.max()
        )


@pytest.mark.parametrize("case", ["given decays", "thin MC", "overlaps", "shared samples", "pairs"])
def test_the_gradient_for_asimov_data_and_with_rows_left_out(case):
    """Limits use both."""
    fit = fit_of_case(case)
    points = list(points_off_the_minimum(fit))
    asimov = fit.likelihood.asimov(fit.likelihood.at(points[1]))
    some_rows = replace(fit.likelihood, is_used=np.arange(len(fit.likelihood.counts)) % 3 != 1)
    for x in (points[0], points[2]):
        assert_gradient(asimov, x, step_scales(fit))
        assert_gradient(some_rows, x, step_scales(fit))


def test_the_gradient_where_a_row_is_met_exactly():
    """There d sqrt(D) / d mean is 0 / 0, and its limit stands in."""
    fit = fit_of_case("overlaps")
    x = next(points_off_the_minimum(fit))
    counts = fit.likelihood.counts.copy()
    counts[1] = fit.likelihood.at(x).means[1]
    likelihood, scales = replace(fit.likelihood, counts=counts), step_scales(fit)
    assert abs(likelihood.at(x).deviance_residuals[1]) < 1e-5
    numerical = central_differences(lambda x: likelihood.at(x).value, x, 2e-3 * scales)
    np.testing.assert_allclose(likelihood.at(x).gradient * scales, numerical * scales, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", ["given decays", "background as numbers", "weighted data", "overlaps", "fractions"])
def test_the_information_is_half_the_hessian_for_asimov_data(case):
    fit = fit_of_case(case)
    asimov, x, scales = fit.likelihood.asimov(fit.best), fit.best.x, step_scales(fit)
    hessian = central_differences(lambda x: asimov.at(x).gradient, x, 1e-2 * scales)
    information = asimov.information(asimov.at(x), 0)
    sizes = np.sqrt(np.outer(np.diagonal(information), np.diagonal(information)))
    np.testing.assert_allclose(information / sizes, hessian / 2 / sizes, atol=2e-3)


def fit_that_meets_its_data():
    """The responses leave out terms in the residuals, so they are exact only for data such as these."""
    matrix = np.array([[0.4, 0.05], [0.1, 0.5], [0.2, 0.2]])
    content = counted(matrix, matrix @ [3000, 5000] + [100, 300, 900], 1e4, fit="likelihood")
    content["backgrounds"] = {"b": {"counts": {"s0": 100, "s1": 300, "s2": 900}, "scale": {"value": 1, "error": 0.1}}}
    content["normalisation"] = {"decays": {"value": 1e4, "error": 200}}
    content["systematics"] = {"s": {"relative": 0.03, "selections": "s2"}}
    return fit_of(content)


def test_the_responses_to_the_counts_and_to_the_constraints():
    fit = fit_that_meets_its_data()
    likelihood, scales = fit.likelihood, step_scales(fit)[:, None]

    def best_fit(**changes):
        return minimise(replace(likelihood, **changes), fit.best.x).x

    errors = np.sqrt(likelihood.counts)
    by_count = central_differences(lambda counts: best_fit(counts=counts), likelihood.counts, 0.3 * errors)
    np.testing.assert_allclose(fit.response * errors / scales, by_count * errors / scales, atol=3e-3)

    widths = np.where(likelihood.precisions > 0, likelihood.widths, 0)
    origin = np.zeros_like(widths)
    by_sigma = central_differences(lambda z: best_fit(centres=likelihood.centres + z * widths), origin, origin + 0.3)
    np.testing.assert_allclose(fit.constraint_shifts / scales, by_sigma / scales, atol=3e-3)


def test_the_response_of_a_predicted_mean_to_the_other_rows():
    fit = fit_that_meets_its_data()
    others, rows, held = replace(fit.likelihood, is_used=np.array([False, True, True])), np.array([0]), [0]

    def predicted(counts):
        return minimise(replace(others, counts=counts), fit.best.x, held).means[rows]

    numerical = central_differences(predicted, others.counts, 0.3 * np.sqrt(others.counts))
    point = others.at(fit.best.x)
    by_count = point.jacobian[rows] @ fit_response(others, point, held).by_count.T
    np.testing.assert_allclose(by_count, numerical, rtol=5e-3, atol=1e-6)


# n, offset, v and the highest t; a and m of two counts; and b and c of a Gaussian cell
ROWS = {
    "well filled": (400, 30, 1e-6, 1, [0.5, 0.1], [700, 900], 3, 10),
    "an excess": (9, 0.5, 1e-6, 1, [0.5, 2], [3, 1], 0.5, 1),
    "a deficit": (1, 0.5, 0.3, 1, [0.5, 2], [3, 4], 0.1, 5),
    "no events": (0, 0.5, 1e-6, 1, [0.5, 2], [3, 1], 0.1, 5),
    "a number that falls to 0": (1, 3, 1e-6, 1, [0.5, 2], [3, 1], 3, 1),
    "a signed number": (1, 3, 1e-6, 1, [0.5, 2], [3, 1], 3, np.inf),
    "an empty sample that rises": (9, 0.5, 1e-6, 1, [0.1, 2], [3, 0], 0.1, 5),
    "an empty sample that stays": (2, 3, 1e-6, 1, [0.1, 2], [3, 0], 0.1, 5),
    "Gaussian": (0, -7, 4, np.inf, [0.5, 0.1], [6, 10], 1, 2),
}


def terms_of(row):
    *of_row, a, m, b, c = ROWS[row]
    cells = np.array([[[*a, 0]], [[*m, 0]], [[0, 0, b]], [[0, 0, c]]], float)
    return RowTerms(*np.array(of_row, float)[:, None]), CellTerms(*cells)


@pytest.mark.parametrize("row", ROWS)
def test_the_derivatives_of_one_rows_deviance(row):
    """The gradient rests on dD / d offset = 2 t, dD / d ln(a) = 2 t a (m + pull), and dD / d ln(b) = 2 t b pull."""
    rows, cells = terms_of(row)

    def at(changes):
        factors = np.exp(changes[1:])
        scaled = cells._replace(a=cells.a * factors, b=cells.b * factors)
        return deviance(rows._replace(offset=rows.offset + changes[0]), scaled)

    centre = at(np.zeros(4))
    numerical = central_differences(lambda changes: at(changes).values.item(), np.zeros(4), np.full(4, 1e-4))
    by_factor = (cells.a + cells.b) * (cells.m + centre.pulls)
    np.testing.assert_allclose(numerical, 2 * centre.t * np.append(1, by_factor), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("row", ROWS)
def test_a_group_of_one_row_has_that_rows_deviance(row):
    """The two are found by different methods."""
    rows, cells = terms_of(row)
    alone = deviance(rows, cells)
    as_group = cells._replace(a=cells.a[:, None], b=cells.b[:, None])
    joint = joint_deviance(RowTerms(*(array[:, None] for array in rows)), as_group)
    for ours, expected in zip(joint, alone, strict=True):
        np.testing.assert_allclose(ours.ravel(), expected.ravel(), atol=1e-6)


@pytest.mark.parametrize("t", [-0.3, 0.2, 0.6])
def test_the_derivative_that_newtons_method_uses_for_t(t):
    equation, one = _RowEquation(*terms_of("a number that falls to 0")), np.ones(1)
    numerical = central_differences(lambda t: equation.surplus(t)[0], t * one, 1e-6 * one)
    assert equation.surplus(t * one)[1].item() == pytest.approx(-numerical.item(), rel=1e-7)


@pytest.mark.parametrize("function", [soften, ramp])
def test_the_derivatives_that_keep_a_yield_above_zero(function):
    x = np.array([-0.5, -0.01, 0.05, 0.15, 0.7, 1.5])
    numerical = central_differences(lambda x: function(x)[0], x, np.full(len(x), 1e-6))
    np.testing.assert_allclose(np.diag(function(x)[1]), numerical, atol=1e-8)
