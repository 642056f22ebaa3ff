"""The components' templates with their errors, as a likelihood and HistFactory need them.

`taubr.model.components` says what the components and their templates are.

A systematic is a nuisance alpha, in sigmas, that changes the templates by

    alpha * odd + bend(alpha) * even        odd = (up - down) / 2        even = (up + down) / 2

where up and down are the changes under its two sides. `bend` is |alpha|, rounded off within one sigma.

A fit follows only the part of those changes that `taubr.model.significant_shifts` lets it profile. The raw changes are
kept beside that part, as the errors are the fit's response to them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubr.model.components import (
    background_component,
    component_count,
    component_sizes,
    next_event_weights,
    row_factors,
    varied_templates,
)
from taubr.model.error_sources import CorrectionError, SystematicError, error_sources
from taubr.model.model import Model, Period
from taubr.model.significant_shifts import template_changes
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind

# Of a count's variance: what the combinations of a source that are left out may add up to. It moves no quoted digit.
_NEGLIGIBLE_VARIANCE = 1e-4
_REACH_SIGMAS = 3  # how far above its fitted size a component may have to go, as when an upper limit is set
_ROUNDING = 1e-6  # a guard: an element of a unit vector, or their sum, is taken for 0 under this


def bend(alpha: Floats) -> tuple[Floats, Floats]:
    """Return the function that multiplies a systematic's even change, and its derivative.

    This is HistFactory's interpolation of shapes: (15 a^2 - 10 a^4 + 3 a^6) / 8 for |a| < 1, and |a| beyond.

    >>> bend(np.array([-2.0, 0.0, 1.0]))[0].tolist()
    [2.0, 0.0, 1.0]
    """
    is_inside = np.abs(alpha) < 1
    square = alpha**2
    polynomial = square * (15 - 10 * square + 3 * square**2) / 8
    polynomial_derivative = alpha * (30 - 40 * square + 18 * square**2) / 8
    return np.where(is_inside, polynomial, np.abs(alpha)), np.where(is_inside, polynomial_derivative, np.sign(alpha))


@dataclass(frozen=True)
class Templates:
    """The templates for some linear combinations of the model's rows, each of which lies within one period.

    Attributes:
        basis: Those combinations, of shape (rows, the model's rows).
        periods: The rows of each period.
        nominal: The templates, of shape (rows, components).
        variances: Their variances from the size of each sample, of the same shape.
        event_weights: What one more event of each sample would add to them, of the same shape; 0 for given numbers.
        sources: The source of error to which each nuisance alpha belongs.
        odd: The odd change of the templates with each alpha, as far as it is profiled, of shape (alphas, rows,
            components).
        even: The even change, likewise.
        raw_odd: The whole odd change, as it was counted, of the same shape.
        raw_even: The whole even change, likewise.
    """

    basis: Floats
    periods: list[slice]
    nominal: Floats
    variances: Floats
    event_weights: Floats
    sources: tuple[str, ...]
    odd: Floats
    even: Floats
    raw_odd: Floats
    raw_even: Floats

    @classmethod
    def of(cls, model: Model, values: Floats, basis: Floats) -> "Templates":
        """Return the model's templates in these rows. Under `pairs`, the efficiencies are those at `values`."""
        nominal = basis @ varied_templates(model, model, values)
        variances = np.zeros_like(nominal)
        event_weights = np.zeros_like(nominal)
        sizes = np.zeros_like(nominal)
        period_rows = []
        start = 0
        for period, model_rows in model.periods_with_rows():
            rows = slice(start, start + int(basis[:, model_rows].any(axis=1).sum()))
            variances[rows] = _sample_variances(model, period, values, basis[rows, model_rows])
            event_weights[rows] = next_event_weights(model, period)
            sizes[rows], _ = component_sizes(model, period, values)
            period_rows.append(rows)
            start = rows.stop

        by_source = _nuisances(model, values, basis, nominal, sizes)
        sources = [nuisances.source for nuisances in by_source for _ in nuisances.odd]
        no_changes = np.zeros((0, *nominal.shape))
        return cls(
            basis=basis,
            periods=period_rows,
            nominal=nominal,
            variances=variances.clip(0),
            event_weights=event_weights,
            sources=tuple(sources),
            odd=np.concatenate([no_changes, *(nuisances.odd for nuisances in by_source)]),
            even=np.concatenate([no_changes, *(nuisances.even for nuisances in by_source)]),
            raw_odd=np.concatenate([no_changes, *(nuisances.raw_odd for nuisances in by_source)]),
            raw_even=np.concatenate([no_changes, *(nuisances.raw_even for nuisances in by_source)]),
        )


def _sample_variances(model: Model, period: Period, values: Floats, basis: Floats) -> Floats:
    """Return the variances of one period's templates, of shape (rows, components).

    `basis` has the shape (rows, the period's rows).
    """
    ratios = values[: len(model.modes)]
    columns = period.efficiency.mean.shape[1]
    variances = np.zeros((len(basis), component_count(model)))

    mc_covariance = period.efficiency.covariance(ratios)
    combinations = basis * row_factors(period, ratios)
    variances[:, :columns] = combinations**2 @ mc_covariance.variances()
    is_mixed = np.count_nonzero(basis, axis=1) > 1  # only these rows need the correlations, which are costly
    if is_mixed.any():
        variances[is_mixed, :columns] = mc_covariance.sandwich_variances(combinations[is_mixed], np.eye(columns))

    for name, background in period.backgrounds.items():
        component = background_component(model, name)
        variances[:, component] = ((basis @ background.unscaled.covariance) * basis).sum(axis=1)
    return variances


class _Nuisances(NamedTuple):
    """The nuisances of one source, with the changes that `Templates` has, of shape (alphas, rows, components)."""

    source: str
    odd: Floats
    even: Floats
    raw_odd: Floats
    raw_even: Floats


def _nuisances(model: Model, values: Floats, basis: Floats, nominal: Floats, sizes: Floats) -> list[_Nuisances]:
    """Return the nuisances of every systematic, and then of every correction table.

    `nominal` holds the templates and `sizes` each component's size in each row, both of shape (rows, components).
    """
    # A difference of selections is empty only if they all are. One that merely cancels can fall as well as rise.
    contents = np.abs(basis) @ np.abs(varied_templates(model, model, values))
    of_systematics = []
    of_corrections = []
    for source in error_sources(model):
        if isinstance(source, SystematicError):
            kind = model.systematics[source.systematic].kind
            changes = template_changes(model, source.systematic, values)
            odd, even = _odd_and_even(kind, changes.profiled, basis, contents)
            raw_odd, raw_even = _odd_and_even(kind, changes.raw, basis, contents)
            if not kind.is_one_parameter:
                combinations = _leading_combinations(raw_odd, nominal, sizes)
                odd = np.tensordot(combinations, odd, axes=1)
                raw_odd = np.tensordot(combinations, raw_odd, axes=1)
                even = raw_even = np.zeros_like(odd)
            of_systematics.append(_Nuisances(source.name, odd, even, raw_odd, raw_even))
        elif isinstance(source, CorrectionError):
            by_error = basis @ _correction_changes(source, values)
            odd = np.tensordot(_leading_combinations(by_error, nominal, sizes), by_error, axes=1)
            even = np.zeros_like(odd)
            of_corrections.append(_Nuisances(source.name, odd, even, raw_odd=odd, raw_even=even))
    return of_systematics + of_corrections


def _odd_and_even(
    kind: SystematicKind, changes: Mapping[str, Floats], basis: Floats, contents: Floats
) -> tuple[Floats, Floats]:
    """Return a systematic's odd and even changes in the rows of `basis`, of shape (alphas, rows, components).

    `changes` are those of each variation in the model's rows, and `contents` is 0 in the basis's empty cells.
    """
    in_basis = {side: (basis @ change).ravel() for side, change in changes.items()}
    odd, even = kind.odd_and_even(in_basis, contents.ravel())
    return odd.reshape(-1, *contents.shape), even.reshape(-1, *contents.shape)


def _correction_changes(source: CorrectionError, values: Floats) -> Floats:
    """Return how the templates change with each error of one correction, of shape (errors, model's rows, components).

    Periods that use the same table share its errors.
    """
    model = source.model
    ratios = values[: len(model.modes)]
    changes_by_table: dict[str, Floats] = {}
    for period, rows, name in source.uses():
        correction = period.corrections[name]
        if correction.table not in changes_by_table:
            errors = correction.of_data.shape[1]
            changes_by_table[correction.table] = np.zeros((errors, model.rows, component_count(model)))
        changes = changes_by_table[correction.table]
        for column, this_column_alone in enumerate(np.eye(period.efficiency.mean.shape[1])):
            changes[:, rows, column] += correction.of_mc(ratios, this_column_alone).T * row_factors(period, ratios)
        for background, of_background in correction.of_backgrounds.items():
            changes[:, rows, background_component(model, background)] += of_background.T
        changes[:, rows, -1] -= correction.of_data.T  # more data act as fewer expected counts do
    return np.concatenate(list(changes_by_table.values()))


def _leading_combinations(changes: Floats, nominal: Floats, sizes: Floats) -> Floats:
    """Return the few orthogonal combinations of many independent changes that matter, the largest first.

    A table of 1,000 bins would otherwise give the fit 1,000 nuisances. What matters is a change's effect on the counts
    in units of their Poisson errors: at the present sizes, and with any one component three of its errors larger. The
    singular vectors of those effects are kept until the rest add up to a variance of under 1e-4.

    Args:
        changes: Of shape (many, rows, components).
        nominal: The templates, of shape (rows, components).
        sizes: Each component's size in each row, of the same shape.

    Returns:
        The coefficients of at least one combination, of shape (few, many).
    """
    poisson_errors = np.sqrt(np.abs(sizes * nominal).sum(axis=1, keepdims=True) + 1)  # 1 more, for empty rows
    inverse_size_errors = np.linalg.norm(nominal / poisson_errors, axis=0)
    reach = _REACH_SIGMAS / np.maximum(inverse_size_errors, 1e-300) * nominal.any(axis=0)
    effects_at_present = (changes * sizes / poisson_errors).sum(axis=2)
    effects_at_reach = (changes * reach / poisson_errors).reshape(len(changes), -1)
    effects = np.hstack([effects_at_present, effects_at_reach])

    combinations, singular_values, _ = np.linalg.svd(effects, full_matrices=False)
    variance_from_smallest = np.cumsum(singular_values[::-1] ** 2)
    kept = max(int((variance_from_smallest > _NEGLIGIBLE_VARIANCE).sum()), 1)
    return _with_stable_signs(combinations).T[:kept]


def _with_stable_signs(combinations: Floats) -> Floats:
    """Return unit vectors, the columns, with signs that rounding does not decide. The SVD's are arbitrary.

    A vector's elements are made to have a positive sum, so that a table's positive pull means larger factors. Those of
    replicas sum to 0, as the replicas are centred. Then the first element that is not 0 is made positive, so that a
    positive pull is one towards the first replica.

    >>> _with_stable_signs(np.array([[0.6, -0.5], [-0.8, 0.5], [0.0, -0.5], [0.0, 0.5]])).T.tolist()
    [[-0.6, 0.8, -0.0, -0.0], [0.5, -0.5, 0.5, -0.5]]
    """
    sums = combinations.sum(axis=0)
    first_rows = np.argmax(np.abs(combinations) > _ROUNDING, axis=0)
    first_elements = combinations[first_rows, np.arange(len(sums))]
    deciding = np.where(np.abs(sums) > _ROUNDING, sums, first_elements)
    return np.asarray(combinations * np.where(deciding < 0, -1, 1))
