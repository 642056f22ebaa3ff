"""Every hand-written derivative of the model and of the default fit, against central differences."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.inference.linear.dilution import Dilution
from taubr.inference.linear.estimation import solve_with_same_weights
from taubr.inference.linear.propagation import measured_fractions, responses
from taubr.model.building.builder import Builder
from taubr.model.components import component_sizes
from taubr.model.error_sources import McStatistics
from taubr.model.model import Observed, Scale
from taubr.model.noisy_templates import noisy_templates
from taubr.model.pairs import Partners
from taubr.model.templates import bend
from taubr.stages import load_samples

from support import config, simulate

LUMINOSITY = {"luminosity": {"value": 4000, "error": 40}, "cross_section": {"value": 1, "error": 0.01}}
NORMALISATIONS = {
    "sample": "sample",
    "unitarity": "unitarity",
    "free": "free",
    "decays": {"decays": {"value": 8000, "error": 80}},
    "luminosity": LUMINOSITY,
}
SELECTIONS = {"low": "x < 0.6", "middle": "0.4 < x < 1.6", "high": "1.5 < x < 2.6", "top": "x > 2.6", "soft": "p < 2"}


def differences(function, point, relative_step=1e-6):
    """The Jacobian, with the point's elements along the last axis."""
    steps = np.diag(relative_step * np.maximum(np.abs(point), 0.1))
    return np.stack([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps], axis=-1)


def assert_derivative(written, numerical, tolerance=1e-6):
    scale = np.abs(numerical).max(axis=0) + 1e-9 * np.abs(numerical).max()
    np.testing.assert_allclose(written / scale, numerical / scale, atol=tolerance)


@pytest.fixture(
    scope="module",
    params=[
        case
        for case in product(NORMALISATIONS, ["no pairs", "pairs"], ["all modes", "a mode left out"])
        if case[::2] != ("unitarity", "a mode left out")
    ],
    ids=" ".join,
)
def solved(request):
    normalisation, pairs, modes = request.param
    analysis = config(
        normalisation=NORMALISATIONS[normalisation],
        pairs=pairs == "pairs",
        preselection="p > 1 and other(x) < 2.4",
        selections=SELECTIONS,
        backgrounds={"fakes": {"scale": {"value": 0.1, "error": 0.01}}},
    )
    if modes == "a mode left out":
        del analysis["modes"]["d"]
        analysis["modes"]["c"] = {"truth": "mode == 2", "fixed": {"value": 0.2, "error": 0.004}}
        analysis["selections"] = {name: f"({cut}) and mode < 3" for name, cut in SELECTIONS.items()}
    samples = {"mc": simulate(1, 6000, taus=2), "data": simulate(2, 4000, taus=2)}
    samples["backgrounds.fakes"] = simulate(3, 500, taus=2)
    counts = sum(taubr.fill(analysis, events, name) for name, events in samples.items())
    return analyse(Problem.of(match_counts(load_samples(analysis), counts)))


def away_from_solution(solved):
    values = solved.solution.values
    return values * np.random.default_rng(0).uniform(0.8, 1.1, len(values))


def test_the_expected_counts(solved):
    model, values = solved.solution.model, away_from_solution(solved)
    assert_derivative(model.expected(values)[1], differences(lambda x: model.expected(x)[0], values))


def test_the_equations(solved):
    equations, values, counts = solved.solution.equations, away_from_solution(solved), solved.data.counts
    assert_derivative(-equations.jacobian(values), differences(lambda x: equations.residuals(x, counts)[0], values))
    assert_derivative(equations.by_counts, differences(lambda n: equations.residuals(values, n)[0], counts))


def test_the_sizes_of_the_templates(solved):
    model, values = solved.solution.model, away_from_solution(solved)
    (period,) = model.periods
    assert_derivative(
        component_sizes(model, period, values)[1], differences(lambda x: component_sizes(model, period, x)[0], values)
    )


def test_the_noisy_templates_make_up_the_counts_and_their_covariance(solved):
    model, values = solved.solution.model, away_from_solution(solved)
    selections = np.eye(model.rows)[:-1]
    samples = noisy_templates(model, selections)
    counts = sum(sample.values @ sample.sizes(values)[0] for sample in samples)
    np.testing.assert_allclose(counts, model.expected(values)[0][:-1])

    mc, _ = samples
    sizes, jacobian = mc.sizes(values)
    assert_derivative(jacobian, differences(lambda x: mc.sizes(x)[0], values))
    covariance = mc.covariance.covariance_with_sums(selections[..., None] * sizes) @ sizes
    np.testing.assert_allclose(covariance[:, :-1], McStatistics(model).sample_covariance(values)[:-1, :-1], atol=1e-8)
    mixed = np.tril(np.ones((model.rows, model.rows)))
    of_dense = np.einsum("ai,ijkj,ak->aj", mixed, mc.covariance.tensor(), mixed)
    np.testing.assert_allclose(mc.covariance.combination_variances(mixed), of_dense, atol=1e-15)


def test_equations_that_are_corrected_for_dilution(solved):
    """Any coefficients must be solved for, by inversion as by Newton's method."""
    solution, counts = solved.solution, solved.data.counts
    fit, noises = solution.weight_noises
    coefficients = [20 * noise.gradients * noise.misfit_shares for noise in noises]
    dilution = Dilution(fit, noises, coefficients, data_offsets=np.ones(len(counts)))
    equations, values = replace(solution.equations, dilution=dilution), away_from_solution(solved)
    assert_derivative(-equations.jacobian(values), differences(lambda x: equations.residuals(x, counts)[0], values))

    (corrected,) = equations.solve(solution.values[None], counts)
    assert np.abs(corrected - solution.values)[:3].max() > 1e-4
    np.testing.assert_allclose(equations.residuals(corrected, counts)[0], 0, atol=1e-7)


def test_the_response_to_the_data_and_to_given_numbers(solved):
    solution, data, modes = solved.solution, solved.data, len(solved.solution.ratios)
    written = responses(solution.equations, solution.values)

    def with_counts(counts):
        return solve_with_same_weights(solution, solution.model, Observed(counts, data.covariance)).ratios

    def with_start(values):
        return solution.equations.solve(values[None], data.counts)[0, :modes]

    assert_derivative(written.to_data[:modes].T, differences(with_counts, data.counts, 1e-4).T)
    held = [position for positions in solution.model.given_by_source.values() for position in positions]
    assert_derivative(written.to_parameters[:modes, held], differences(with_start, solution.values, 1e-4)[:, held])


def test_the_fractions(solved):
    solution, data = solved.solution, solved.data
    written = measured_fractions(solution, data)
    by_data = differences(lambda n: measured_fractions(solution, replace(data, counts=n)).values, data.counts)
    by_parameter = differences(lambda x: measured_fractions(replace(solution, values=x), data).values, solution.values)
    assert_derivative(written.by_data, by_data)
    assert_derivative(written.by_parameter, by_parameter)


def test_the_efficiencies_by_the_sums_of_pairs(solved):
    efficiency, ratios = solved.solution.model.periods[0].efficiency, solved.solution.ratios
    if not hasattr(efficiency, "partners"):
        efficiency = efficiency_by_pair(solved)
    has_mc = efficiency.has_mc.copy()
    has_mc[0, 1] = False  # so that the mean efficiency takes part
    efficiency = replace(
        efficiency, has_mc=has_mc, factors=np.random.default_rng(0).uniform(1, 2, efficiency.mean.shape)
    )
    covariance = efficiency.covariance(ratios)
    rng = np.random.default_rng(1)
    in_selected, in_generated = (
        sums * rng.normal(size=sums.shape) for sums in (efficiency.selected, efficiency.generated)
    )

    def moved(steps):
        selected, generated = (
            efficiency.selected + steps[0] * in_selected,
            efficiency.generated + steps[1] * in_generated,
        )
        return replace(efficiency, selected=selected, generated=generated).at(ratios).ravel()

    by_selected = (covariance.by_count * in_selected).sum(axis=2).ravel()
    by_generated = -(covariance.by_total * in_generated).sum(axis=2).ravel()
    assert_derivative(np.column_stack([by_selected, by_generated]), differences(moved, np.zeros(2), 1e-5))


def efficiency_by_pair(solved):
    """The efficiencies with which an analysis without `pairs` tests whether it needs them."""
    periods = solved.problem.periods
    return Builder(periods, independent=False, with_pairs=periods[0]).model().periods[0].efficiency


@pytest.mark.parametrize("receivers", [(0, 1, 0, 0), (0, 0, 0, 1), (1, 1, 1, 0), (1, 0, 1, 0)])
@pytest.mark.parametrize("unlisted", [0, 0.2])
def test_the_partners_ratios(receivers, unlisted):
    partners, ratios = Partners(np.array(receivers, bool), unlisted), np.array([0.2, 0.35, 0.15])
    assert partners.at(ratios)[0].sum() == pytest.approx(1)
    np.testing.assert_allclose(partners.at(ratios)[1], differences(lambda b: partners.at(b)[0], ratios), atol=1e-8)


def test_a_scale():
    scale, values = Scale((1, 3), 2.5), np.array([0.3, 4.0, 5.0, 0.7])
    np.testing.assert_allclose(scale.gradient(values), differences(scale.at, values), atol=1e-7)


def test_the_interpolation_of_a_systematic():
    alphas = np.array([-2.5, -1.01, -0.99, -0.3, 0, 0.6, 0.99, 1.7])
    np.testing.assert_allclose(bend(alphas)[1], np.diag(differences(lambda a: bend(a)[0], alphas)), atol=1e-8)
