"""The rows that the likelihood counts: the selections, made exclusive where one lies within another.

If `loose` holds 602 events and `tight` 600 of them, the two are far from independent, and their difference far from
Gaussian. The rows 600 and 2 are both Poisson. Under `normalisation: sample` the preselected count likewise becomes that
of the candidates that no selection takes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from taubr.errors import TaubrError, listed
from taubr.inference.linear.least_squares import independent_rows
from taubr.model.model import Model, Observed
from taubr.model.templates import Templates, sizes_of
from taubr.stats.covariance import Floats, correlation, transformed

_WITHIN = 0.75  # the covariance of a selection with one that holds it, over its variance, is about 1
_MC_EVENTS_TO_TELL = 5
_HALF_MEASURED = 200  # events, at which half of a row's covariance is that of the data, and half the predicted one
_HALF_PREDICTED = 3  # MC events, at which half of their correlations are believed
_ALL_SELECTED = 100  # preselected candidates. If so many are all selected, the selections are taken to leave none out
_SPARSE = 10  # events that a row does not share with others
_MOST_SHARED = 0.15  # of a sparse row's variance. Two taus that decay independently share at most 1 / 9


@dataclass(frozen=True)
class Rows:
    basis: Floats  # (rows, the model's rows)
    names: tuple[str, ...]  # "" for what is left of a preselection
    data: Observed
    is_poisson: NDArray[np.bool_]  # signed weights and given fractions are Gaussian
    weights: Floats  # of a recorded event
    least_variances: Floats  # which keep an exact row from dividing by zero

    @classmethod
    def of(cls, model: Model, data: Observed, selections: list[int], values: Floats) -> "Rows":
        """`selections` are the model's rows to use. Every free component must have some events at these values."""
        plain = Templates.of(model.without_systematics(), values, np.eye(model.rows))
        blocks, names, is_poisson, weights = [], [], [], []
        for period, span in model.spans():
            own = [row - span.start for row in selections if span.start <= row < span.stop]
            sizes, counts = sizes_of(model, period, values)[0], data.counts[span]
            measured, predicted = data.covariance[span, span], period.counted_covariance(values, len(model.modes))[0]
            yields, variances = sizes * plain.nominal[span], sizes**2 * plain.variances[span]
            basis = np.eye(len(counts))[own]
            if period.predicted_covariance:
                # The two selections of a double tag hold the same events.
                alike = np.hstack([predicted, np.diag(~predicted.any(axis=1))])
                own = [own[row] for row in independent_rows(alike[own], measured[own])]
                basis = _exclusive(np.eye(len(counts))[own], predicted, counts, yields, variances)
            names += [period.selections[row] for row in own]
            is_poisson += [bool(period.predicted_covariance)] * len(own)
            if period.normalisation.uses_preselected_count:
                basis, own = np.vstack([basis, np.eye(len(counts))[-1] - basis.sum(axis=0)]), [*own, -1]
                names.append("")
                is_poisson.append(
                    bool(period.predicted_covariance) and _is_a_count(basis[-1], counts, measured, yields)
                )
            blocks.append(basis)
            weights += np.broadcast_to(
                period.predicted_covariance.weights if period.predicted_covariance else 1, len(counts)
            )[own].tolist()
        basis = block_diag(*blocks)
        counts, rounding = basis @ data.counts, 1e-9 * np.abs(basis) @ np.abs(data.counts)
        observed = Observed(np.where(np.abs(counts) < rounding, 0, counts), transformed(basis, data.covariance))
        least = 1e-7 * np.abs(basis) @ np.diagonal(data.covariance) + (100 * rounding) ** 2
        least = np.where(is_poisson, 1e-6 * np.square(weights), np.maximum(least, 1e-6 * least.max() * (least == 0)))
        return cls(basis, tuple(names), observed, np.array(is_poisson), np.array(weights), least + 1e-200)

    def dispersion(self, model: Model, values: Floats, noise: Floats) -> Floats:
        """The data's covariance over sqrt(mean_i mean_k); or in a Gaussian row, over its own error.

        It is 1 on the diagonal and 0 beside it for single unweighted candidates in exclusive selections. It passes
        smoothly from what the model predicts to what the data show. `noise` is each row's variance from the MC.
        """
        covariances, unknown = zip(
            *(p.counted_covariance(values, len(model.modes)) for p in model.periods), strict=True
        )
        means = np.abs(self.basis @ model.expected(values)[0])
        predicted = transformed(self.basis, block_diag(*covariances)) + np.diag(np.abs(self.basis @ np.hstack(unknown)))
        believed = means**2 / (means**2 + _HALF_PREDICTED * noise + 1e-200) * (np.diagonal(predicted) > 0)
        predicted = _rescaled(predicted, believed / np.maximum(means, 1e-200)) + np.diag(1 - believed)
        events = self.data.counts / self.weights
        measured = np.where(self.is_poisson, events**2 / (events**2 + _HALF_MEASURED**2), 1)
        units = np.where(self.is_poisson, self.data.counts, np.diagonal(self.data.covariance))
        return _rescaled(self.data.covariance, measured / np.where(units > 0, units, np.inf)) + _rescaled(
            predicted, (1 - measured) * self.weights
        )

    def require_no_sparse_overlap(self, covariance: Floats) -> None:
        """Given the data's covariance."""
        kept = np.flatnonzero(self.is_poisson & np.array(self.names, bool))
        own = 1 / np.diagonal(np.linalg.inv(correlation(covariance[np.ix_(kept, kept)]) + 1e-9 * np.eye(len(kept))))
        events = own * np.diagonal(covariance)[kept] / self.weights[kept] ** 2
        if names := listed(self.names[row] for row in kept[(own < 1 - _MOST_SHARED) & (events < _SPARSE)]):
            raise TaubrError(
                f"the selection {names} shares events with another, and has under {_SPARSE} of its own, so it is "
                "neither Poisson nor Gaussian. Make the selections exclusive, with one for the part that they share."
            )


def _rescaled(covariance: Floats, factors: Floats) -> Floats:
    """With those factors on the variances."""
    return np.asarray(covariance * np.sqrt(factors) * np.sqrt(factors)[:, None])


def _exclusive(basis: Floats, predicted: Floats, counts: Floats, yields: Floats, variances: Floats) -> Floats:
    """From the smallest row up, each less those that lie within it. `yields` has the shape (rows, components)."""
    spread = np.diagonal(transformed(basis, predicted)).copy()
    order = np.argsort(spread, kind="stable")
    for place, outer in enumerate(order):
        smaller = order[:place]
        within = basis[smaller] @ (predicted @ basis[outer]) > _WITHIN * spread[smaller]
        for inner in sorted(smaller[within], key=lambda row: -spread[row]):
            rest, noise = basis[outer] - basis[inner], np.abs(basis[inner]) @ variances
            if (
                basis[inner] @ predicted @ basis[outer] > _WITHIN * spread[inner]
                and (basis[inner] @ yields).sum() ** 2 >= _MC_EVENTS_TO_TELL * noise.sum()
                and (rest @ yields >= -np.sqrt(noise) - 1e-9 * np.abs(basis[inner] @ yields)).all()
                and rest @ counts >= -1e-9 * np.abs(counts).max()
            ):
                basis[outer], spread[outer] = rest, rest @ predicted @ rest
    return basis


def _is_a_count(remainder: Floats, counts: Floats, measured: Floats, yields: Floats) -> bool:
    """Whether the preselected candidates less the selected ones are those of no selection, and can be any at all."""
    if remainder @ counts > 1e-9 * counts[-1]:
        # Selections that overlap take some candidates off twice, which shows as a variance far above the count.
        return bool(remainder @ measured @ remainder / (remainder @ counts) < 2 * measured[-1, -1] / counts[-1])
    # Several modes that the selections take whole must sum to 1, which an empty Poisson row would hold only loosely.
    is_exhaustive = (remainder @ yields).sum() <= 1e-9 * yields.sum() and np.count_nonzero(yields.any(axis=0)) > 1
    return bool(remainder @ counts > -1e-9 and counts[-1] < _ALL_SELECTED and not is_exhaustive)
