"""Warnings about what the noise of the templates can still do to a fit over many selections.

Both fits allow for that noise to second order: see `taubr.inference.weight_noise`, whose terms are used here. These
checks estimate what is left. Their thresholds were set with ensembles of fits to two spectra in 10 to 300 bins.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from taubr.counts.tally import PRESELECTED
from taubr.errors import quote_names
from taubr.inference.analysis import Solved
from taubr.inference.weight_noise import WeightNoise, WeightNoises
from taubr.model.noisy_templates import NoisyTemplates
from taubr.model.pairs import PairEfficiency
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations
from taubr.warnings.warning import CodedWarning

_MOST_BIAS = 1 / 3  # of a ratio's error
_MOST_ERROR_FACTOR = 2.5  # by which the second-order term may raise an error: 60% of the information is then noise
_LEAST_SPARE_ROWS = 8  # with fewer, these biases do not add up, and the warnings of few events and det/sigma apply
_LEAST_LONE_ROWS = 5  # likewise for the rows that have one MC event
_LONE_EVENTS = 1.5  # a row with fewer effective events has just one
_LIKELIHOOD_BIAS_SHARE = 0.5  # of its term of third order, which overstates the likelihood's bias by two or more
_MOST_WEIGHT_VARIANCE = 1.0  # a cap on the estimate, which unlike selections side by side would inflate
_MEDIAN_OF_SQUARED_GAUSSIAN = 0.455


def check_mc_noise(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if a ratio rests mostly on the templates' noise, or if that can bias it by a third of its error."""
    noises_with_response = _weight_noises(solved)
    if noises_with_response is None:
        return
    noises, to_ratios = noises_with_response
    fit = noises.fit
    if len(solved.problem.rows) - len(fit.model.free) < _LEAST_SPARE_ROWS:
        return

    first_order = standard_deviations(propagate_covariance(fit.directions[: len(to_ratios)], fit.estimate_covariance))
    second_order = standard_deviations(propagate_covariance(to_ratios, fit.estimate_covariance))
    errors = standard_deviations(solved.covariance)
    is_measured = np.isin(np.arange(len(errors)), fit.model.measured) & (first_order > 0) & (errors > 0)
    is_mostly_noise = is_measured & (second_order > _MOST_ERROR_FACTOR * first_order)
    if is_mostly_noise.any():
        yield CodedWarning(
            code="mc_noise_dominates",
            template=(
                "most of what tells {modes} from the rest is the noise of the MC or the backgrounds, so the fit's "
                "allowance for it is unreliable. Use fewer bins, or more MC."
            ),
            shown={"modes": _names(solved, is_mostly_noise)},
        )

    of_sparse_rows = _bias_from_lone_events(noises) if solved.fit is None else _bias_of_likelihood(noises)
    biases = np.abs(to_ratios @ np.column_stack([of_sparse_rows, _bias_from_unequal_weights(noises)]))
    sigmas = biases / np.where(is_measured & ~is_mostly_noise, errors, np.inf)[:, None]  # (modes, the two causes)
    total_sigmas = np.linalg.norm(sigmas, axis=1)
    is_biased = total_sigmas > _MOST_BIAS
    if is_biased.any():
        causes = ("so few MC events", "so few MC events for the spread of their weights")
        yield CodedWarning(
            code="mc_noise_bias",
            template=(
                "the selections have {cause} that the ratio of {modes} may be biased by {sigmas:.1f} sigma. Use fewer "
                "bins, or more MC."
            ),
            shown={"cause": causes[np.argmax(sigmas[np.argmax(total_sigmas)])], "modes": _names(solved, is_biased)},
            measured={"sigmas": total_sigmas.max()},
        )


def _weight_noises(solved: Solved) -> tuple[WeightNoises, Floats] | None:
    """Return how either fit's weights follow its samples, or None if they cannot.

    With it comes the matrix that takes a first-order shift of the estimates to the whole shift of the ratios, of shape
    (modes, estimates).
    """
    modes = len(solved.solution.ratios)
    if solved.fit is not None:
        second_order = solved.fit.second_order
        if second_order is None:
            return None
        return second_order.noises, second_order.amplified(np.eye(len(solved.fit.best.x)))[:modes]

    noises = solved.solution.weight_noises
    if noises is None:
        return None
    dilution = solved.solution.equations.dilution
    to_parameters = noises.fit.directions if dilution is None else dilution.to_parameters
    return noises, to_parameters[:modes]


def _bias_from_lone_events(noises: WeightNoises) -> Floats:
    """Return what the default fit's estimates lose with the data in rows that have no MC, of shape (estimates,).

    By the rule of Good and Turing, those rows hold as much as the ones that have one MC event.
    """
    fit = noises.fit
    events = np.zeros(len(fit.basis))
    for noise in noises.by_sample:
        templates = noise.templates
        is_gaussian = (templates.variances > 0) & ~templates.is_counted
        counted_events = templates.values**2 / np.where(templates.variances > 0, templates.variances, np.inf)
        events[templates.rows] += np.where(is_gaussian, np.inf, counted_events).sum(axis=1)
    is_lone = (events > 0) & (events < _LONE_EVENTS)
    if is_lone.sum() < _LEAST_LONE_ROWS:
        return np.zeros(len(fit.response))
    counts, _ = fit.expected
    return np.asarray(fit.response @ (counts * is_lone))


def _bias_of_likelihood(noises: WeightNoises) -> Floats:
    """Return the likelihood's bias from rows of few MC events, of shape (estimates,).

    Fitting the templates takes out the dilution to first order in one event's leverage h. This is half of the next
    order, sum_ic s_c * misfit_share_ic * G_ic * h_ic. Under `pairs` one fitted cell holds several of the MC's
    templates, whose events differ in weight. Ensembles then have about the whole of that term as their bias.
    """
    terms = []
    for noise in noises.by_sample:
        templates = noise.templates
        is_of_pairs = templates.background is None and isinstance(templates.period.efficiency, PairEfficiency)
        share = 1 if is_of_pairs else _LIKELIHOOD_BIAS_SHARE
        terms.append(share * _offsets(noise, noise.gradients * noise.leverages.clip(0, 1)))
    return np.asarray(np.sum(terms, axis=0))


def _bias_from_unequal_weights(noises: WeightNoises) -> Floats:
    """Return either fit's bias from the third moment of the weights, which is not counted, of shape (estimates,).

    The fits take sum(w^3) to be sum(w^2)^2 / sum(w). Weights of the relative variance v have about 1 + v times that.
    """
    terms = []
    for noise in noises.by_sample:
        missing_gradients = noise.sample_pulls * noise.sizes * _weight_variances(noise.templates)
        terms.append(_offsets(noise, missing_gradients))
    return np.asarray(np.sum(terms, axis=0))


def _offsets(noise: WeightNoise, gradients: Floats) -> Floats:
    """Return sum_ic s_c * misfit_share_ic * gradients_ic, of shape (estimates,)."""
    return np.asarray((gradients * noise.misfit_shares).sum(axis=1) @ noise.sizes)


def _weight_variances(templates: NoisyTemplates) -> Floats:
    """Return the relative variance v of the weights of each template's events, of shape (templates,)."""
    totals = templates.period.totals
    if totals is None or not templates.is_counted.any():
        return np.zeros(len(templates.components))
    if templates.background is not None:
        tally = totals.background(templates.background)
        return np.array([weight_variance(tally.sums[:PRESELECTED, 0], tally.squares[:PRESELECTED, 0])])
    if totals.mc is None:
        return np.zeros(len(templates.components))
    columns = zip(totals.mc.sums[:PRESELECTED].T, totals.mc.squares[:PRESELECTED].T, strict=True)
    by_mode = np.array([weight_variance(sums, squares) for sums, squares in columns])
    return np.asarray(by_mode[templates.components])


def weight_variance(sums: Floats, squares: Floats) -> float:
    """Return the relative variance v of the weights within a selection, from how their sums scatter between selections.

    In a selection of n effective events, ln(sum(w^2) / sum(w)) has the variance v / n. Its second differences leave out
    any trend from bin to bin, and their median any steps. The result is at most 1.

    >>> weight_variance(np.array([10.0, 20.0, 40.0]), np.array([5.0, 10.0, 20.0]))
    0.0

    Args:
        sums: sum(w) in each selection, of shape (selections,).
        squares: sum(w^2), of the same shape.
    """
    is_filled = (sums > 0) & (sums**2 > _LONE_EVENTS * squares) & (squares > 0)
    if is_filled.sum() < 3:
        return 0.0
    differences = np.diff(np.log(squares[is_filled] / sums[is_filled]), n=2)
    inverse_events = squares[is_filled] / sums[is_filled] ** 2
    variances_per_unit = np.convolve(inverse_events, [1, 4, 1], mode="valid")
    estimate = np.median(differences**2 / variances_per_unit) / _MEDIAN_OF_SQUARED_GAUSSIAN
    return min(float(estimate), _MOST_WEIGHT_VARIANCE)


def _names(solved: Solved, is_chosen: NDArray[np.bool_]) -> str:
    """Return the names of the chosen modes, as a message lists them."""
    return quote_names(compress(solved.solution.model.modes, is_chosen))
