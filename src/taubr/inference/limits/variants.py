"""Variants of the prediction, for samples so thin that they may be low by chance.

for ranking          gives q. Where thin samples have gaps, they are filled. Otherwise it is the plain one
plain                gives the probabilities
against an excess    has one more event in the coarsest measurement. A value below the best one, 0 included, is
                     rejected only if both this and the plain one reject it
"""

from typing import NamedTuple

import numpy as np

from taubr.inference.likelihood.division import divide_or_zero, nonzero
from taubr.inference.limits.drawing import Prediction
from taubr.inference.limits.prediction import Predictions
from taubr.inference.limits.yields import Integers
from taubr.stats.covariance import Floats

# These are judgements of what matters.
_GAP_SHARE = 0.02  # of a bin's mean
_NEGLIGIBLE_EVENTS = 1e-3

_ROUNDING = 1e-6  # of events that look equally like signal, the first is taken, and not the one that rounding favours


class Variants(NamedTuple):
    """The variants that are needed, in the order at the top of this module.

    Attributes:
        predictions: For each variant, the prediction at each value of the ratio.
        plain_position: Which of them is the plain one.
    """

    predictions: list[list[Prediction]]
    plain_position: int


class _CoarsestSamples(NamedTuple):
    """In each bin, the component other than the signal whose events count for most. Arrays have the shape (bins,).

    Attributes:
        components: Its position.
        event_weights: What one more of its events would add.
        events: How many events of that size would give the background's variance from its samples' counts.
    """

    components: Integers
    event_weights: Floats
    events: Floats


class _FurtherEvent(NamedTuple):
    """One more event in some measurement.

    Attributes:
        in_cells: How much of it each cell gets, of shape (bins, components).
        in_other_rows: How much each other row gets.
        shifts: What it adds to each bin's mean.
    """

    in_cells: Floats
    in_other_rows: Floats
    shifts: Floats


def needed_variants(plain: Predictions, observed: Integers, has_excess: bool) -> Variants:
    """Return the variants that are needed.

    Both tests are made at the lowest value. Gaps are filled if there are several bins, and in one of them a sample's
    next event, over 1 + its events so far, would add over 2% to the mean. The variant against an excess is needed if
    one more event of another measurement would add over 0.001 events to some bin.

    Args:
        plain: The plain predictions.
        observed: The sparse bins' events.
        has_excess: Whether the ratio's best value is above 0.
    """
    lowest = plain.by_value[0]
    coarsest = _coarsest_samples(lowest)
    lowest_means = lowest.central_means.sum(axis=0)
    is_gap = coarsest.event_weights > _GAP_SHARE * (1 + coarsest.events) * lowest_means

    variants = []
    if len(observed) > 1 and is_gap.any():
        variants.append([_with_gaps_filled(prediction) for prediction in plain.by_value])
    plain_position = len(variants)
    variants.append(plain.by_value)

    signal_shape = plain.by_value[-1].central_means.sum(axis=0) - lowest_means
    event = _coarsest_event(lowest, plain.correlations, signal_shape)
    if has_excess and (event.shifts > _NEGLIGIBLE_EVENTS).any():
        variants.append([_against_an_excess(prediction, event, observed) for prediction in plain.by_value])
    return Variants(variants, plain_position)


def _coarsest_samples(prediction: Prediction) -> _CoarsestSamples:
    """Return each bin's coarsest sample."""
    event_weights = np.where(prediction.is_signal, 0, prediction.cells.event_weights)
    variances = np.where(event_weights > 0, prediction.cells.variances, 0).sum(axis=1)
    largest = event_weights.max(axis=1)
    return _CoarsestSamples(event_weights.argmax(axis=1), largest, events=divide_or_zero(variances, largest**2))


def _in_coarsest_samples(prediction: Prediction, coarsest: _CoarsestSamples, events: Floats) -> Floats:
    """Return an array over the cells that has these events in each bin's coarsest sample, if it has a sample."""
    in_cells = np.zeros_like(prediction.cells.means)
    in_cells[np.arange(len(events)), coarsest.components] = np.where(coarsest.event_weights > 0, events, 0)
    return in_cells


def _with_gaps_filled(prediction: Prediction) -> Prediction:
    """Return the prediction with the gaps of thin samples filled, or one event in a gap would outrank all others.

    A bin whose sample has m events gets 1 / (1 + m) more. These are scaled down, if need be, so that they come to at
    most one event plus half of those that the samples have.
    """
    coarsest = _coarsest_samples(prediction)
    added_events = np.where(coarsest.event_weights > 0, 1 / (1 + coarsest.events), 0)
    most_added = 1 + coarsest.events.sum() / 2
    scale = min(most_added / nonzero(added_events.sum()), 1)
    return prediction.with_more_events(_in_coarsest_samples(prediction, coarsest, added_events * scale))


def _coarsest_event(prediction: Prediction, correlations: Floats, signal_shape: Floats) -> _FurtherEvent:
    """Return the one further event that would look most like signal.

    It may be an event of a sample in one bin, which other bins get as far as they share that sample. Or it may be one
    in another row, whose negative shifts count as 0. It is the one with the largest

        sum_i shift_i signal_i / max(the variance of count i, 1)

    Args:
        prediction: The prediction at the lowest value of the ratio.
        correlations: Those of each component's statistical errors, of shape (components, bins, bins).
        signal_shape: What the ratio adds to each bin over its range.
    """
    cells = prediction.cells
    variances = prediction.central_means.sum(axis=0) + cells.variances.sum(axis=1)
    sensitivities = signal_shape / np.maximum(variances, 1)

    shares = correlations.clip(0)
    sample_shifts = shares * cells.event_weights.T[:, None, :]  # (components, the event's bin, bins)
    sample_scores = sample_shifts @ sensitivities
    x_shifts = prediction.other_rows.event_weights[:, None] * prediction.by_count
    row_shifts = (x_shifts @ prediction.jacobian.sum(axis=2)).clip(0)  # (other rows, bins)
    row_scores = row_shifts @ sensitivities

    in_cells = np.zeros_like(cells.means)
    in_other_rows = np.zeros_like(row_scores)
    if row_scores.max(initial=-np.inf) > sample_scores.max():
        row = np.argmax(row_scores)
        in_other_rows[row] = 1
        return _FurtherEvent(in_cells, in_other_rows, row_shifts[row])
    is_highest = sample_scores >= sample_scores.max() - _ROUNDING * abs(sample_scores.max())
    component, position = np.argwhere(is_highest)[0]
    in_cells[:, component] = shares[component, position]
    return _FurtherEvent(in_cells, in_other_rows, sample_shifts[component, position])


def _against_an_excess(prediction: Prediction, event: _FurtherEvent, observed: Integers) -> Prediction:
    """Return the prediction with one more event in the coarsest measurement.

    That is Fay and Feuer's rule for the interval of a weighted sum. Any other bin with observed events may likewise owe
    them to a gap in a thin sample. So where its own sample's event is over twice what it has just gained, that sample
    of m events gets 1 / (1 + m) more.
    """
    coarsest = _coarsest_samples(prediction)
    gained = (event.in_cells * prediction.cells.event_weights).sum(axis=1)
    if event.in_other_rows.any():
        gained = event.shifts
    may_have_gap = (observed > 0) & (2 * gained < coarsest.event_weights)
    for_gaps = _in_coarsest_samples(prediction, coarsest, np.where(may_have_gap, 1 / (1 + coarsest.events), 0))
    return prediction.with_more_events(event.in_cells + for_gaps, event.in_other_rows)
