"""The rows that the likelihood counts: the selections, made exclusive where one lies within another.

If `loose` holds 602 events and `tight` 600 of them, the two are far from independent, and their difference far from
Gaussian. The rows 600 and 2 are both Poisson. Under `normalisation: sample` the preselected count likewise becomes the
remainder: the count of the candidates that no selection takes.

Each row is Poisson or Gaussian, whatever the parameters:

    a selection    Poisson if the model can predict the data's covariance. Signed weights and `fractions` are Gaussian
    a remainder    Poisson if the selections are, and `_is_remainder_a_count` holds

Where the selections take every preselected candidate, the remainder is a Gaussian row of next to no variance. It holds
the ratios' sum to 1, or to what the variations of the efficiencies make of that. It is left out where
`taubr.model.exhaustive` finds it idle.
"""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from taubr.errors import TaubrError, quote_names
from taubr.inference.likelihood.division import TINY, divide_or_zero
from taubr.inference.likelihood.shared_data import (
    FEW_UNSHARED_EVENTS,
    MAX_SHARED_VARIANCE,
    MC_EVENTS_HALF_BELIEVED,
    find_repeats,
    is_well_filled,
    require_no_sparse_shared_row,
    without_idle_repeats,
)
from taubr.model.components import component_sizes
from taubr.model.data_covariance import PredictedCovariance
from taubr.model.exhaustive import idle_remainders
from taubr.model.model import Model, Observed, Period
from taubr.model.shared_data import rows_with_shared_data
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats, correlation, propagate_covariance
from taubr.stats.rank import independent_rows

# These are judgements.
_NESTED_COVARIANCE = 0.75  # the covariance of a selection with one that holds it, over its variance, is about 1
_MC_EVENTS_TO_TELL_NESTING = 5  # with fewer, the MC may show one selection within another by chance
_EVENTS_HALF_MEASURED = 200  # at which half of a row's covariance is that of the data, and half the predicted one
_CANDIDATES_TO_TELL_EXHAUSTIVE = 100  # if so many are all selected, the selections are taken to leave none out
_REPEAT_VARIANCE = 1e-4  # the share by which a repeat's variance is raised, so that K can be inverted

_ROUNDING = 1e-9  # of a count: what is left of an exact 0 in a difference of sums


@dataclass(frozen=True)
class Rows:
    """The likelihood's rows, which are sums and differences of the model's.

    Attributes:
        basis: The matrix that makes them, of shape (rows, the model's rows).
        names: Each row's selection, or "" for the remainder of a preselection.
        data: Their counts and measured covariance.
        is_poisson: Which are Poisson, of shape (rows,). The others are Gaussian.
        weights: The weight of a recorded event, sum(w^2) / sum(w), of shape (rows,).
        least_variances: Small variances that keep an exact row from dividing by zero, of shape (rows,).
        is_shared: Which belong to a period whose data are correlated with another's, of shape (rows,).
        is_repeat: Which hold just the events of rows in earlier periods, and so tie those periods to theirs.
        idle_remainders: The combinations of the model's rows that are left out as such, of shape (those, its rows).
    """

    basis: Floats
    names: tuple[str, ...]
    data: Observed
    is_poisson: NDArray[np.bool_]
    weights: Floats
    least_variances: Floats
    is_shared: NDArray[np.bool_]
    is_repeat: NDArray[np.bool_]
    idle_remainders: Floats

    @property
    def is_selection(self) -> NDArray[np.bool_]:
        """Which rows are selections, and not remainders."""
        return np.array(self.names, bool)

    @property
    def to_model_rows(self) -> Floats:
        """The matrix that takes counts in these rows back to the model's, of shape (the model's rows, rows)."""
        inverse = np.linalg.pinv(np.vstack([self.basis, self.idle_remainders]))
        return np.asarray(inverse[:, : len(self.basis)], float)

    def dispersion(self, model: Model, values: Floats, sample_variances: Floats) -> Floats:
        """Return the data's covariance over sqrt(mean_i mean_k), of shape (rows, rows).

        A Gaussian row is divided by its own error instead. For single unweighted candidates in exclusive selections
        this is the unit matrix. As a row fills, it passes smoothly from what the model predicts to what the data show:

            sqrt(s_i s_k) measured[i, k] + sqrt((1 - s_i) w_i (1 - s_k) w_k) predicted[i, k]

        w is an event's weight. s = n^2 / (n^2 + 200^2) for a Poisson row of n = count / w events, and 1 for a Gaussian
        row. `measured` is the data's covariance over sqrt(count_i count_k), and `_predicted_dispersion` has the other.
        Only the data tell what periods share, so in such periods s is 1 from 10 events on.

        Args:
            model: The model.
            values: Its parameters.
            sample_variances: The variance of each row's mean from the samples' sizes, of shape (rows,).
        """
        events = self.data.counts / self.weights
        measured_shares = np.where(self.is_poisson, events**2 / (events**2 + _EVENTS_HALF_MEASURED**2), 1)
        measured_shares[self.is_shared & is_well_filled(self.data)] = 1
        denominators = np.where(self.is_poisson, self.data.counts, np.diagonal(self.data.covariance))
        from_data = _scale_variances(self.data.covariance, divide_or_zero(measured_shares, denominators))

        predicted = self._predicted_dispersion(model, values, sample_variances)
        from_model = _scale_variances(predicted, (1 - measured_shares) * self.weights)
        return from_data + from_model

    def _predicted_dispersion(self, model: Model, values: Floats, sample_variances: Floats) -> Floats:
        """Return the dispersion that the model predicts for unweighted events, of shape (rows, rows).

        A few MC events say little of correlations, so the prediction C fades into the unit matrix as they get fewer:

            sqrt(b_i b_k) C[i, k] / sqrt(mean_i mean_k) + diag(1 - b)        b = m / (m + 3)

        m = mean^2 / sample_variance is the row's effective number of MC events. b is 0 where C[i, i] is not positive.
        Backgrounds whose overlaps are unknown add their counts to the diagonal of C. A negative background adds to C as
        a positive one does, and so it does to these means.
        """
        covariances = []
        counts_of_known_overlap = []
        counts_of_unknown_overlap = []
        for period in model.periods:
            period_covariance, period_counts = period.covariance_of_known_overlaps(values, len(model.modes))
            covariances.append(period_covariance)
            counts_of_known_overlap.append(_magnitudes_of_known_overlap(period, values, len(model.modes)))
            counts_of_unknown_overlap.append(period_counts)
        of_unknown_overlap = np.abs(self.basis @ np.hstack(counts_of_unknown_overlap))
        covariance = propagate_covariance(self.basis, block_diag(*covariances)) + np.diag(of_unknown_overlap)

        means = np.abs(self.basis @ np.hstack(counts_of_known_overlap)) + of_unknown_overlap
        believed = means**2 / (means**2 + MC_EVENTS_HALF_BELIEVED * sample_variances + TINY)
        believed = np.where(np.diagonal(covariance) > 0, believed, 0)
        believed_dispersion = _scale_variances(covariance, believed / np.maximum(means, TINY))
        return np.asarray(believed_dispersion + np.diag(1 - believed))

    def require_no_sparse_overlap(self, data_covariance: Floats) -> None:
        """Refuse Poisson selections that overlap in part, if one is too sparse to be taken as Gaussian.

        With R the correlation of the selections, 1 / inv(R)[i, i] is the share of i's variance that the others do not
        explain.

        Raises:
            TaubrError: If that share is under 85%, and comes to fewer than 10 events.
        """
        rows = np.flatnonzero(self.is_poisson & self.is_selection & ~self.is_repeat)
        covariance = data_covariance[np.ix_(rows, rows)]
        invertible = correlation(covariance) + _ROUNDING * np.eye(len(rows))
        unshared = 1 / np.diagonal(np.linalg.inv(invertible))
        unshared_events = unshared * np.diagonal(covariance) / self.weights[rows] ** 2

        is_refused = (unshared < 1 - MAX_SHARED_VARIANCE) & (unshared_events < FEW_UNSHARED_EVENTS)
        if is_refused.any():
            names = quote_names(self.names[row] for row in rows[is_refused])
            raise TaubrError(
                f"the selection {names} shares events with another, and has under {FEW_UNSHARED_EVENTS} of its own, "
                "so it is neither Poisson nor Gaussian. Make the selections exclusive, with one for the part that they "
                "share."
            )


def _magnitudes_of_known_overlap(period: Period, values: Floats, modes: int) -> Floats:
    """Return the counts behind `Period.covariance_of_known_overlaps`, with each of its parts taken as positive."""
    fractions, _ = period.fractions(values[:modes])
    signal = period.decays.at(values) * fractions
    prediction = period.predicted_covariance or PredictedCovariance()
    if prediction.recorded:  # one pattern serves for the sum
        return np.asarray(np.abs(signal + period.background(values)))
    magnitudes: Floats = np.abs(signal)
    for name in prediction.backgrounds:
        background = period.backgrounds[name]
        magnitudes += np.abs(background.scale.at(values) * background.unscaled.counts)
    return magnitudes


class _PeriodCounts(NamedTuple):
    """What decides one period's rows. All run over the model's rows of that period, with the preselection last.

    Attributes:
        counts: The data.
        measured_covariance: Their covariance.
        predicted_covariance: The covariance that the model predicts for unweighted events.
        yields: The expected counts by component, of shape (rows, components).
        yield_variances: Their variances from the samples' sizes, of the same shape.
    """

    counts: Floats
    measured_covariance: Floats
    predicted_covariance: Floats
    yields: Floats
    yield_variances: Floats


class _PeriodRows(NamedTuple):
    """One period's share of the attributes of `Rows`."""

    basis: Floats
    names: list[str]
    is_poisson: list[bool]
    weights: list[float]


def build_rows(model: Model, data: Observed, selections: list[int], values: Floats) -> Rows:
    """Return the likelihood's rows.

    Args:
        model: The model.
        data: The data, over the model's rows.
        selections: The model's rows to use.
        values: The model's parameters. Every free component must have some events there, to show how its events are
            shared between selections.
    """
    selections = without_idle_repeats(model, data, selections, values)
    require_no_sparse_shared_row(model, data, selections, values)
    templates = Templates.of(model.without_systematics(), values, np.eye(model.rows))
    blocks = []
    for period, span in model.periods_with_rows():
        sizes, _ = component_sizes(model, period, values)
        predicted_covariance, _ = period.covariance_of_known_overlaps(values, len(model.modes))
        period_counts = _PeriodCounts(
            counts=data.counts[span],
            measured_covariance=data.covariance[span, span],
            predicted_covariance=predicted_covariance,
            yields=sizes * templates.nominal[span],
            yield_variances=sizes**2 * templates.variances[span],
        )
        period_selections = [row - span.start for row in selections if span.start <= row < span.stop]
        blocks.append(_period_rows(period, period_selections, period_counts))

    basis = block_diag(*(block.basis for block in blocks))
    names = [name for block in blocks for name in block.names]
    is_poisson = np.array([flag for block in blocks for flag in block.is_poisson])
    weights = np.array([weight for block in blocks for weight in block.weights])

    is_kept = ~_are_idle(model, data, blocks)
    left_out = basis[~is_kept]
    basis = basis[is_kept]
    is_poisson = is_poisson[is_kept]
    weights = weights[is_kept]

    rounding = (_ROUNDING * np.abs(basis)) @ np.abs(data.counts)
    counts = basis @ data.counts
    counts = np.where(np.abs(counts) < rounding, 0, counts)

    # A Poisson row's least variance is that of a millionth of an event.
    least_variances = np.where(is_poisson, 1e-6 * np.square(weights), _least_gaussian_variances(basis, data, rounding))
    row_data = Observed(counts, propagate_covariance(basis, data.covariance))
    is_shared = basis[:, rows_with_shared_data(model, data.covariance)].any(axis=1)
    is_repeat = find_repeats(row_data, is_shared)
    own_variances = _REPEAT_VARIANCE * np.diagonal(row_data.covariance) * is_repeat
    return Rows(
        basis=basis,
        names=tuple(compress(names, is_kept)),
        data=Observed(counts, row_data.covariance + np.diag(own_variances)),
        is_poisson=is_poisson,
        weights=weights,
        least_variances=least_variances + TINY,
        is_shared=is_shared,
        is_repeat=is_repeat,
        idle_remainders=left_out,
    )


def _are_idle(model: Model, data: Observed, blocks: list[_PeriodRows]) -> NDArray[np.bool_]:
    """Return which of all periods' rows are Gaussian remainders that say nothing of the ratios, of shape (rows,)."""
    remainders = {}
    for position, (period, block) in enumerate(zip(model.periods, blocks, strict=True)):
        if period.normalisation.uses_preselected_count and not block.is_poisson[-1]:
            remainders[position] = block.basis[-1]
    last_rows = np.cumsum([len(block.names) for block in blocks]) - 1
    is_idle = np.zeros(last_rows[-1] + 1, bool)
    is_idle[last_rows[idle_remainders(model, data, remainders)]] = True
    return is_idle


def _least_gaussian_variances(basis: Floats, data: Observed, rounding: Floats) -> Floats:
    """Return variances that are too small to matter, but well above the rounding of each row.

    Each is 1e-7 of the variances of the selections that make the row, plus the square of 100 times the rounding of its
    count. Where that is 0, it is 1e-6 of the largest.
    """
    variances = (1e-7 * np.abs(basis)) @ np.diagonal(data.covariance) + (100 * rounding) ** 2
    return np.maximum(variances, np.where(variances == 0, 1e-6 * variances.max(), 0))


def _period_rows(period: Period, selections: list[int], period_counts: _PeriodCounts) -> _PeriodRows:
    """Return one period's rows: one for each of these selections that adds something, and then any remainder."""
    identity = np.eye(len(period_counts.counts))
    if period.predicted_covariance is None:
        has_poisson_data = False
        event_weights = np.ones(len(identity))
        basis = identity[selections]
    else:
        has_poisson_data = True
        event_weights = np.broadcast_to(period.predicted_covariance.weights, len(identity))
        selections = _without_duplicates(selections, period_counts)
        basis = _make_exclusive(identity[selections], period_counts)

    names = [period.selections[row] for row in selections]
    is_poisson = [has_poisson_data] * len(selections)
    weights = event_weights[selections].tolist()

    if period.normalisation.uses_preselected_count:
        remainder = identity[-1] - basis.sum(axis=0)
        basis = np.vstack([basis, remainder])
        names.append("")
        is_poisson.append(has_poisson_data and _is_remainder_a_count(remainder, period_counts))
        weights.append(float(event_weights[-1]))
    return _PeriodRows(basis=basis, names=names, is_poisson=is_poisson, weights=weights)


def _without_duplicates(selections: list[int], period_counts: _PeriodCounts) -> list[int]:
    """Return the selections whose events are not just those of earlier ones, as the two of a double tag are."""
    if not selections:  # they all repeat another period's
        return []
    predicted = period_counts.predicted_covariance
    # A selection in which nothing is predicted gets a column to itself, so that it is kept.
    patterns = np.hstack([predicted, np.diag(~predicted.any(axis=1))])
    kept = independent_rows(patterns[selections], period_counts.measured_covariance[selections])
    return [selections[position] for position in kept]


def _make_exclusive(basis: Floats, period_counts: _PeriodCounts) -> Floats:
    """Return the basis, of shape (rows, the period's rows), with each row less the rows that lie within it.

    The rows are taken from the smallest predicted variance up, so that the inner ones are already exclusive. From each,
    the largest inner row is taken out first.
    """
    basis = basis.copy()
    predicted = period_counts.predicted_covariance
    variances = np.diagonal(propagate_covariance(basis, predicted)).copy()
    order = np.argsort(variances, kind="stable")
    for position, outer in enumerate(order):
        smaller = order[:position]
        covariances = basis[smaller] @ (predicted @ basis[outer])
        candidates = smaller[covariances > _NESTED_COVARIANCE * variances[smaller]]
        for inner in sorted(candidates, key=lambda row: -variances[row]):
            if _lies_within(basis[inner], basis[outer], variances[inner], period_counts):
                basis[outer] -= basis[inner]
                variances[outer] = basis[outer] @ predicted @ basis[outer]
    return basis


def _lies_within(inner: Floats, outer: Floats, inner_variance: float, period_counts: _PeriodCounts) -> bool:
    """Return whether the events of one row of a basis are taken to be among those of another.

    That needs all of these:

    - Their predicted covariance is over 0.75 of the inner row's variance.
    - The inner row rests on at least 5 effective MC events.
    - No component's yield in outer - inner is negative by more than the MC's error in the inner row.
    - The count of outer - inner is not negative.
    """
    counts = period_counts.counts
    difference = outer - inner
    inner_yields = inner @ period_counts.yields  # (components,)
    inner_yield_variances = np.abs(inner) @ period_counts.yield_variances
    lowest_yields = -np.sqrt(inner_yield_variances) - _ROUNDING * np.abs(inner_yields)

    is_correlated = inner @ period_counts.predicted_covariance @ outer > _NESTED_COVARIANCE * inner_variance
    has_enough_mc = inner_yields.sum() ** 2 >= _MC_EVENTS_TO_TELL_NESTING * inner_yield_variances.sum()
    leaves_yields = (difference @ period_counts.yields >= lowest_yields).all()
    leaves_a_count = difference @ counts >= -_ROUNDING * np.abs(counts).max()
    return bool(is_correlated and has_enough_mc and leaves_yields and leaves_a_count)


def _is_remainder_a_count(remainder: Floats, period_counts: _PeriodCounts) -> bool:
    """Return whether the preselected candidates less the selected ones can be taken as a Poisson count.

    A positive remainder can, if its variance over its count is under twice that of the preselection. A remainder of 0
    can, if there are under 100 preselected candidates, unless the selections take several components whole.

    Args:
        remainder: Its row of the basis, of shape (the period's rows,).
        period_counts: The period's counts.
    """
    covariance = period_counts.measured_covariance
    yields = period_counts.yields
    count = remainder @ period_counts.counts
    preselected = period_counts.counts[-1]

    if count > _ROUNDING * preselected:
        # Selections that overlap take some candidates off twice, which shows as a variance far above the count.
        variance = remainder @ covariance @ remainder
        return bool(variance / count < 2 * covariance[-1, -1] / preselected)

    # Several modes that the selections take whole must sum to 1, which an empty Poisson row would hold only loosely.
    expects_nothing = (remainder @ yields).sum() <= _ROUNDING * yields.sum()
    is_exhaustive = expects_nothing and np.count_nonzero(yields.any(axis=0)) > 1
    return bool(count > -_ROUNDING and preselected < _CANDIDATES_TO_TELL_EXHAUSTIVE and not is_exhaustive)


def _scale_variances(covariance: Floats, factors: Floats) -> Floats:
    """Return the covariance with these factors on its variances, and the same correlations."""
    scales = np.sqrt(factors)
    return np.asarray(covariance * scales * scales[:, None])
