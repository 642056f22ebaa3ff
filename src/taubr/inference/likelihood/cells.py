"""The cells of the templates: how each was measured, and how systematics change it. No yield is ever negative.

A cell is one component in one row. It has a value T and a variance V, and is one of these:

    a count       m effective events of weight a, which are Poisson. These are the cells of the MC and of backgrounds
    a number      Gaussian, and cut off at 0. These are given with their errors, or are exact
    signed        Gaussian, and free to be negative. These are differences and subtractions, and so are not yields
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.division import TINY, divide_or_zero
from taubr.inference.likelihood.rows import Rows
from taubr.model.components import background_component, component_sizes
from taubr.model.model import Model
from taubr.model.templates import Templates, bend
from taubr.stats.covariance import Floats

# These are judgements.
_SOFTENING_KNEE = 0.1  # below this share of itself a template falls exponentially, and so never through zero
_NEGATIVE_ON_PURPOSE = 3  # sigmas below 0, which chance hardly reaches

_ROUNDING = 1e-9  # what is left of an exact 0 in a difference of selections, relative to what it is compared with


@dataclass(frozen=True)
class Cells:
    """The measurement behind each cell. Arrays have the shape (rows, components), unless they say otherwise.

    Attributes:
        values: T, with 0 in place of a negative yield.
        event_weights: a, which is what one effective event adds to a count. It is 0 in the other cells.
        gaussian_errors: sqrt(V) in the cells that are not counts, and 0 in those that are.
        is_signed: Which may be negative.
        is_raised_to_zero: Which are yields whose T is negative.
        is_difference: Which rows are a selection less others, of shape (rows,).
    """

    values: Floats
    event_weights: Floats
    gaussian_errors: Floats
    is_signed: NDArray[np.bool_]
    is_raised_to_zero: NDArray[np.bool_]
    is_difference: NDArray[np.bool_]
    _terms: list[tuple[Templates, Floats]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(cls, model: Model, rows: Rows, templates: Templates) -> "Cells":
        """Return the cells of these templates. A count has

            a = V / max(|T|, sqrt(V))        m = max(T, 0) / a

        So a m = T and a^2 m = V, unless signed weights cancel to under one effective event. A count without any event
        has the a of one more event of its sample.
        """
        nominal = templates.nominal
        variances = templates.variances
        is_difference = rows.basis.min(axis=1) < 0
        rounding = _ROUNDING * np.outer(is_difference, np.abs(nominal).max(axis=0))
        has_events = templates.event_weights > 0

        is_far_below_zero = nominal < -_NEGATIVE_ON_PURPOSE * np.sqrt(variances) - rounding
        is_signed = is_far_below_zero & (is_difference[:, None] | ~has_events)
        is_signed |= _subtracted_components(model, templates)
        is_signed[~rows.is_selection] = True  # the remainder of a preselection
        is_signed[:, -1] = True  # corrections to the data

        has_no_variance = variances <= _ROUNDING * templates.event_weights**2
        has_no_value = np.abs(nominal) <= rounding + _ROUNDING * templates.event_weights
        event_weights = variances / np.maximum(np.abs(nominal), np.sqrt(variances) + TINY)
        event_weights = np.where(has_no_variance & has_no_value, templates.event_weights, event_weights)

        is_count = has_events & ~is_signed
        yields = np.where(has_no_value, 0, nominal.clip(0))
        return cls(
            values=np.where(is_signed, nominal, yields),
            event_weights=np.where(is_count, event_weights, 0),
            gaussian_errors=np.where(is_count, 0, np.sqrt(variances)),
            is_signed=is_signed,
            is_raised_to_zero=~is_signed & ~has_no_value & (nominal < 0),
            is_difference=is_difference,
        )

    @cached_property
    def events(self) -> Floats:
        """m, the effective events of each count, and 0 for the other cells."""
        return divide_or_zero(self.values, self.event_weights)

    @cached_property
    def steps(self) -> Floats:
        """What one event adds to a count, and one sigma to a Gaussian cell. A fit pulls each cell in these units."""
        return self.event_weights + self.gaussian_errors

    @cached_property
    def is_filled(self) -> NDArray[np.bool_]:
        """Which cells are yields above 0. Systematics multiply these, and add to the others."""
        return ~self.is_signed & (self.values > 0)

    @cached_property
    def is_empty(self) -> NDArray[np.bool_]:
        """Which cells are yields of 0."""
        return ~self.is_signed & ~self.is_filled

    def interpolation_terms(self, templates: Templates) -> Floats:
        """Return `_interpolation_terms` for these templates' changes. They are kept, as every evaluation needs them."""
        for known_templates, terms in self._terms:
            if known_templates is templates:
                return terms
        terms = _interpolation_terms(self, templates)
        self._terms[:] = [*self._terms[-1:], (templates, terms)]  # those of the profiled and of the raw changes
        return terms


def _subtracted_components(model: Model, templates: Templates) -> NDArray[np.bool_]:
    """Return the cells of the components that are negative on purpose, of shape (rows, components).

    These have a scale or a fixed ratio that is given as negative, or are backgrounds whose preselected count is over
    three of its errors below 0.
    """
    no_mode = len(model.modes)
    given_values = model.nominal
    given_values[model.free] = 1
    is_subtracted = np.zeros(templates.nominal.shape, bool)
    for rows, period in zip(templates.periods, model.periods, strict=True):
        sizes, _ = component_sizes(model, period, given_values)
        is_negative = sizes < 0
        is_negative[no_mode] = False  # its size, 1 - sum(B), is not given
        for name, background in period.backgrounds.items():
            preselected = background.unscaled.counts[-1]
            error = np.sqrt(max(background.unscaled.covariance[-1, -1], 0))
            is_negative[background_component(model, name)] |= preselected < -_NEGATIVE_ON_PURPOSE * error
        is_subtracted[rows] = is_negative
    return is_subtracted


class VariedCells(NamedTuple):
    """What the systematics make of the cells: one whose true value is tau becomes factor * tau + addition.

    Attributes:
        factors: The factor on each filled cell, and 1 for the others, of shape (rows, components).
        additions: What is added to each cell that is not filled, of the same shape.
        factor_derivatives: Each factor's derivative by the cell's change, of the same shape.
        terms: The terms of the changes, of shape (terms, alphas, rows, components).
        coefficient_derivatives: Each term's coefficient's derivative by its alpha, of shape (terms, alphas).
    """

    factors: Floats
    additions: Floats
    factor_derivatives: Floats
    terms: Floats
    coefficient_derivatives: Floats


def vary_cells(cells: Cells, templates: Templates, alphas: Floats) -> VariedCells:
    """Return what the systematics make of the cells.

        change = sum over alphas of alpha * odd + bend(alpha) * even + ramp(alpha) * up + ramp(-alpha) * down

    `_interpolation_terms` gives the four terms. A filled cell is multiplied by soften(1 + change / T), and any other
    gains the change.
    """
    terms = cells.interpolation_terms(templates)
    bent, bend_derivatives = bend(alphas)
    upwards, upwards_derivatives = ramp(alphas)
    downwards, downwards_derivatives = ramp(-alphas)
    coefficients = np.array([alphas, bent, upwards, downwards])
    derivatives = np.array([np.ones_like(alphas), bend_derivatives, upwards_derivatives, -downwards_derivatives])
    changes = np.tensordot(coefficients[: len(terms)], terms, 2)

    inverse_values = divide_or_zero(1, cells.values * cells.is_filled)
    factors, softening_derivatives = soften(1 + changes * inverse_values)
    return VariedCells(
        factors=factors,
        additions=changes * ~cells.is_filled,
        factor_derivatives=softening_derivatives * inverse_values,
        terms=terms,
        coefficient_derivatives=derivatives[: len(terms)],
    )


def derivatives_by_alpha(cells: Cells, varied: VariedCells, sizes: Floats, true_values: Floats) -> Floats:
    """Return the derivatives of sum_c size * (factor * true value + addition), of shape (rows, alphas).

    `sizes` and `true_values` have the shape (rows, components).
    """
    by_change = sizes * (varied.factor_derivatives * true_values + ~cells.is_filled)
    by_coefficient = np.einsum("ic,taic->ita", by_change, varied.terms)
    return np.asarray((by_coefficient * varied.coefficient_derivatives).sum(axis=1))


def _interpolation_terms(cells: Cells, templates: Templates) -> Floats:
    """Return odd, even, up and down of `vary_cells`, or the first two alone if no systematic changes an empty cell.

    HistFactory's interpolation, which is odd and even, would take an empty cell below 0 between its two sides. So
    whatever a side puts in an empty cell follows the ramp instead. Those events leave the component's filled cells in
    that period, so as much of their losses follows the ramp too, each in proportion.

    A systematic that scales `tight` and not `loose` takes an empty cell of loose - tight below 0, though neither
    selection's yield is. Such a cell keeps its odd and even change.

    Returns:
        An array of shape (2 or 4, alphas, rows, components).
    """
    odd = templates.odd
    even = templates.even
    if not (odd[:, cells.is_empty].any() or even[:, cells.is_empty].any()):
        return np.array([odd, even])

    sides = np.array([even + odd, even - odd])
    is_pushed_down = sides.min(axis=0) < -1e-6 * np.abs(odd)  # by more than rounding
    is_linear = is_pushed_down & cells.is_difference[:, None] & ~cells.is_raised_to_zero
    is_ramped = cells.is_empty & ~is_linear

    ramped = (templates.nominal + sides).clip(0) * is_ramped
    losses = -sides.clip(max=0) * cells.is_filled
    for rows in templates.periods:
        gained = ramped[:, :, rows].sum(axis=2, keepdims=True)
        lost = losses[:, :, rows].sum(axis=2, keepdims=True)
        ramped[:, :, rows] -= losses[:, :, rows] * divide_or_zero(gained, lost).clip(max=1)

    up, down = np.where(is_ramped, 0, sides - ramped)
    return np.array([(up - down) / 2, (up + down) / 2, *ramped])


def soften(factors: Floats) -> tuple[Floats, Floats]:
    """Return the factors, kept above 0, and their derivatives.

    A factor f is kept down to 0.1. Below that it becomes 0.1 exp(f / 0.1 - 1), which joins on with the same derivative.
    The exponent stops at -100, against underflow.

    >>> soften(np.array([0.5, 0.1, 0.0]))[0].round(4).tolist()
    [0.5, 0.1, 0.0368]
    """
    derivatives = np.exp(np.clip(factors / _SOFTENING_KNEE - 1, -100, 0))  # 1 above the knee
    return np.where(factors < _SOFTENING_KNEE, _SOFTENING_KNEE * derivatives, factors), derivatives


def ramp(alpha: Floats) -> tuple[Floats, Floats]:
    """Return max(alpha, 0) with its corner rounded off, and its derivative. It is 2 a^2 - a^3 between 0 and 1.

    >>> ramp(np.array([-1.0, 0.5, 1.0, 2.0]))[0].tolist()
    [0.0, 0.375, 1.0, 2.0]
    """
    inside = np.clip(alpha, 0, 1)
    return inside**2 * (2 - inside) + np.maximum(alpha - 1, 0), inside * (4 - 3 * inside)
