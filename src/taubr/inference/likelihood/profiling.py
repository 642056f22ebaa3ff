"""The deviance of the rows, from their counts and their cells. A weighted count is Poisson in units of its weight.

This gives `deviance` and `joint_deviance` their arguments. With u a row's unit and L its least variance:

    row                     n           offset * u                   v * u^2                    highest t
    Poisson, with events    count / u   mean - sum(a m)              1e-4 L                     1
    Poisson, empty          0           mean - sum(a m) + L / u      L                          1
    Gaussian                0           mean - sum(a m) - count      the data's variance + L    none

Signed cells can take a mean below 0, where an empty row's D = 2 mean would go on falling. L rounds it off there, into a
steep parabola. At any other mean L changes D by a few millionths.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.deviance import CellTerms, Deviance, RowTerms, deviance
from taubr.inference.likelihood.joint_deviance import joint_deviance
from taubr.inference.likelihood.shared_samples import SharedSamples
from taubr.stats.covariance import Floats

_OCCUPIED_ROW_SMEARING = 1e-4  # of the least variance, in a row with events: a mean of 0 must stay all but impossible
_MIN_RESIDUAL = 1e-4  # for a smaller |r|, dr / d mean = t / r is too near 0 / 0


class RowData(NamedTuple):
    """What is seen and expected in each row. All have the shape (rows,).

    Attributes:
        counts: The data.
        means: The expected counts, with each cell as it was measured.
        units: u.
        is_poisson: Which rows are Poisson.
        least_variances: The data's variance at a mean of 0: L, and in a Gaussian row the measured variance too.
    """

    counts: Floats
    means: Floats
    units: Floats
    is_poisson: NDArray[np.bool_]
    least_variances: Floats

    def terms(self, counted_yields: Floats) -> RowTerms:
        """Return the rows' terms by the table at the top of this module, given sum(a m)."""
        is_occupied = self.is_poisson & (self.counts > 0)
        is_empty = self.is_poisson & ~is_occupied
        offsets = self.means - counted_yields - np.where(self.is_poisson, 0, self.counts)
        offsets += np.where(is_empty, self.least_variances / self.units, 0)
        return RowTerms(
            n=np.where(is_occupied, self.counts / self.units, 0),
            offset=offsets / self.units,
            v=np.where(is_occupied, _OCCUPIED_ROW_SMEARING, 1) * self.least_variances / self.units**2,
            max_t=np.where(self.is_poisson, 1, np.inf),
        )

    def residual_variances(self, cells: CellTerms, pulls: Floats) -> Floats:
        """Return the variance of each count less its mean, with the cells pulled by `pulls`.

        It is the data's at the fitted mean, plus a^2 (m + pull) for each count and b^2 for each Gaussian cell.
        """
        fitted_means = self.means + ((cells.a + cells.b) * pulls).sum(axis=1)
        of_data = np.where(self.is_poisson, self.units * fitted_means.clip(0), 0) + self.least_variances
        return np.asarray(of_data + (cells.a**2 * (cells.m + pulls) + cells.b**2).sum(axis=1))


class Residuals(NamedTuple):
    """The deviance residuals. The rows of a group are added up into one, and each has that one's values here.

    Attributes:
        values: r = +-sqrt(D), which is positive where more is expected than seen, of shape (rows,).
        derivatives: dr / d mean, of shape (rows,).
        errors: The error of the count less the mean, with the cells as they were fitted, of shape (rows,).
        pulls: How far the cells were pulled for that, of shape (rows, components).
    """

    values: Floats
    derivatives: Floats
    errors: Floats
    pulls: Floats


def profile_alone(data: RowData, cells: CellTerms) -> Deviance:
    """Return each row's deviance as if it shared no cell. The cells' a and b, and so 1 / t, are in counts."""
    units = data.units[:, None]
    terms = data.terms(counted_yields=(cells.a * cells.m).sum(axis=1))
    in_units = deviance(terms, cells._replace(a=cells.a / units, b=cells.b / units))
    return in_units._replace(t=in_units.t / data.units, pulls=_keep_counts_positive(in_units.pulls, cells))


def _keep_counts_positive(pulls: Floats, cells: CellTerms) -> Floats:
    """Return the pulls, with none that takes more events from a count than it has.

    Rounding could do so where a row expects vastly more than it holds, and the count's variance would be negative.
    """
    return np.where(cells.a > 0, np.maximum(pulls, -cells.m), pulls)


def profile(data: RowData, cells: CellTerms, shared: SharedSamples, is_used: NDArray[np.bool_]) -> Deviance:
    """Return the deviance, in which a shared cell counts once. The rows of a group that are in use each get a part.

    A row that is not in use pulls no cell if it is in a group, but its shared cells follow the group's other rows.
    """
    alone = profile_alone(data, cells)
    if not shared.has_groups:
        return alone

    is_active = shared.is_row & is_used[shared.group_rows]
    group_data = RowData._make(array[shared.group_rows] for array in data)
    group_cells = _cells_by_group(cells, shared)
    terms = group_data.terms(counted_yields=(group_cells.a * group_cells.m[:, None]).sum(axis=2))
    # The other places become Gaussian rows that are met exactly, and have no cell.
    terms = RowTerms(
        n=terms.n * is_active,
        offset=terms.offset * is_active,
        v=np.where(is_active, terms.v, 1),
        max_t=np.where(is_active, terms.max_t, np.inf),
    )
    to_units = (is_active / group_data.units)[..., None]
    joint = joint_deviance(terms, group_cells._replace(a=group_cells.a * to_units, b=group_cells.b * to_units))

    joint_pulls = _keep_counts_positive(shared.by_cell(joint.pulls), cells)
    parts = joint.values / np.maximum(is_active.sum(axis=1), 1)
    return Deviance(
        values=shared.to_rows(parts[:, None], elsewhere=alone.values),
        t=shared.to_rows(joint.t / group_data.units, elsewhere=alone.t),
        pulls=np.where(shared.is_in_group[:, None], joint_pulls, alone.pulls),
    )


def _cells_by_group(cells: CellTerms, shared: SharedSamples) -> CellTerms:
    """Return the groups' measurements, in the shapes that `joint_deviance` takes."""
    return CellTerms(
        a=shared.by_measurement(cells.a),
        m=shared.split_events(cells.m),
        b=shared.by_measurement(cells.b),
        c=shared.least(cells.c),
    )


def deviance_residuals(
    data: RowData, cells: CellTerms, profiled: Deviance, shared: SharedSamples, shares: Floats
) -> Residuals:
    """Return the deviance residual of each row, or of the sum of its group's rows.

    Args:
        data: The rows.
        cells: Their cells.
        profiled: What `profile` gives for them.
        shared: The groups.
        shares: Each row's share of its group, of shape (rows,). The sum's unit is the rows' mean with these weights.
    """
    of_rows = _residuals(data, cells, profiled)
    if not shared.has_groups:
        return of_rows

    summed_data = RowData(
        counts=shared.sums(data.counts),
        means=shared.sums(data.means),
        units=shared.sums(shares * data.units),
        is_poisson=data.is_poisson[shared.group_rows[:, 0]],
        least_variances=shared.sums(data.least_variances),
    )
    group_cells = _cells_by_group(cells, shared)
    summed_cells = group_cells._replace(a=group_cells.a.sum(axis=1), b=group_cells.b.sum(axis=1))
    of_sums = _residuals(summed_data, summed_cells, profile_alone(summed_data, summed_cells))
    pulls_of_sums = _keep_counts_positive(shared.by_cell(of_sums.pulls), cells)
    return Residuals(
        values=shared.to_rows(of_sums.values[:, None], elsewhere=of_rows.values),
        derivatives=shared.to_rows(of_sums.derivatives[:, None], elsewhere=of_rows.derivatives),
        errors=shared.to_rows(of_sums.errors[:, None], elsewhere=of_rows.errors),
        pulls=np.where(shared.is_in_group[:, None], pulls_of_sums, of_rows.pulls),
    )


def _residuals(data: RowData, cells: CellTerms, profiled: Deviance) -> Residuals:
    """Return the residuals of rows that share nothing.

    dr / d mean is t / r. Where |r| <= 1e-4 its limit for r -> 0 is taken, which is 1 over the residual's error.
    """
    residuals = np.sign(profiled.t) * np.sqrt(profiled.values)
    errors = np.sqrt(data.residual_variances(cells, profiled.pulls))
    is_resolved = np.abs(residuals) > _MIN_RESIDUAL
    derivatives = np.where(is_resolved, profiled.t / np.where(is_resolved, residuals, 1), 1 / errors)
    return Residuals(values=residuals, derivatives=derivatives, errors=errors, pulls=profiled.pulls)
