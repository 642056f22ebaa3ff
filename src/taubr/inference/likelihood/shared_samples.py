"""The cells that several periods' rows have in common, since the periods use one sample.

Such a cell is one measurement with one true value. It arises in two ways:

    the same sample    Periods have the same sums from the same events, or inherit the same given numbers. Each of
                       their cells is then shared whole, whatever their scales
    common events      Periods weigh or select the same events differently. A count of m effective events is then split
                       into the part that all have in common, and a rest that is each sample's own

Rows that are joined by shared cells make a *group*, and are profiled together. Gaussian rows join none, as the
correlation term holds what they share.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from taubr.inference.likelihood.cells import Cells
from taubr.inference.likelihood.rows import Rows
from taubr.model.components import background_names
from taubr.model.mc_links import MatrixProduct
from taubr.model.model import Model, Period
from taubr.model.templates import Templates
from taubr.stats.covariance import Floats

Integers = NDArray[np.int64]

# A judgement. Samples that are less correlated, as those of two tags are, are left to the correlation term.
_MIN_CORRELATION = 0.5
_ROUNDING = 1e-9  # of a count


class _Cell(NamedTuple):
    """One measurement, which is in one row or in several.

    Attributes:
        component: Its component.
        rows: Its rows.
        common_share: For common events, their share of the fewest that any of the rows has. It is 0 for the others.
    """

    component: int
    rows: list[int]
    common_share: float = 0.0


@dataclass(frozen=True)
class SharedSamples:
    """The groups of rows, and the measurements behind each. A group is padded to the size of the largest.

    Attributes:
        group_rows: The rows of each group, of shape (groups, places), with 0 as padding.
        is_row: Which places are not padding, of the same shape.
        components: The component of each measurement, of shape (groups, measurements).
        is_member: Which rows each measurement is in, of shape (groups, places, measurements).
        common_shares: That of each measurement, as `_Cell` has it, of shape (groups, measurements).
        sample_ids: A number for each cell's sample, of shape (rows, components). Shared samples have the same.
    """

    group_rows: Integers
    is_row: NDArray[np.bool_]
    components: Integers
    is_member: NDArray[np.bool_]
    common_shares: Floats
    sample_ids: Integers

    @classmethod
    def of(cls, model: Model, rows: Rows, templates: Templates, cells: Cells, values: Floats) -> "SharedSamples":
        """Return what the model's periods share in these rows. Under `pairs`, the covariances are those at `values`."""
        sample_ids = np.zeros(cells.values.shape, np.int64)
        measurements = []
        if len(model.periods) > 1:
            for component in np.flatnonzero(cells.steps.any(axis=0)).tolist():
                samples = _ComponentSamples(model, rows, templates, cells, component, values)
                sample_ids[:, component] = samples.ids_by_row()
                measurements += samples.measurements()
        groups = _groups(measurements, row_count=len(sample_ids))

        places = max((len(group) for group in groups), default=0)
        width = max((len(group_cells) for group_cells in groups.values()), default=0)
        shared = cls(
            group_rows=np.zeros((len(groups), places), np.int64),
            is_row=np.zeros((len(groups), places), bool),
            components=np.zeros((len(groups), width), np.int64),
            is_member=np.zeros((len(groups), places, width), bool),
            common_shares=np.zeros((len(groups), width)),
            sample_ids=sample_ids,
        )
        for number, (group, group_cells) in enumerate(groups.items()):
            shared.group_rows[number, : len(group)] = group
            shared.is_row[number, : len(group)] = True
            for column, cell in enumerate(group_cells):
                shared.components[number, column] = cell.component
                shared.is_member[number, [group.index(row) for row in cell.rows], column] = True
                shared.common_shares[number, column] = cell.common_share
        return shared

    @property
    def has_groups(self) -> bool:
        """Whether any rows share a cell."""
        return len(self.group_rows) > 0

    @cached_property
    def is_in_group(self) -> NDArray[np.bool_]:
        """Which rows share a cell with another, of shape (rows,)."""
        return np.isin(np.arange(len(self.sample_ids)), self.group_rows[self.is_row])

    @cached_property
    def cell_ids(self) -> Integers:
        """A number for each cell, of shape (rows, components). Cells that are shared, whole or in part, have the same.

        One more event of their sample would add to all of them.
        """
        ids = np.arange(self.sample_ids.size).reshape(self.sample_ids.shape)
        for group, column in np.argwhere(self.is_member.sum(axis=1) > 1):
            rows = self.group_rows[group, self.is_member[group, :, column]]
            component = self.components[group, column]
            ids[rows, component] = ids[rows, component].min()
        return ids

    @cached_property
    def _cell_positions(self) -> Integers:
        """Where each place and measurement is in a flattened (rows, components) array. The shape is `is_member`'s."""
        return np.asarray(self.group_rows[:, :, None] * self.sample_ids.shape[1] + self.components[:, None, :])

    def by_measurement(self, of_cells: Floats) -> Floats:
        """Return an array of shape (rows, components) in the shape of `is_member`, with 0 where that is false."""
        return np.where(self.is_member, of_cells.take(self._cell_positions), 0)

    def by_cell(self, of_measurements: Floats) -> Floats:
        """Return the sum over each cell's measurements, of shape (rows, components), from (groups, measurements)."""
        terms = self.is_member * of_measurements[:, None, :]
        sums = np.bincount(self._cell_positions.ravel(), terms.ravel(), self.sample_ids.size)
        return np.asarray(sums.reshape(self.sample_ids.shape), float)

    def least(self, of_cells: Floats) -> Floats:
        """Return the least value among each measurement's cells, of shape (groups, measurements), and 0 for padding."""
        values = np.where(self.is_member, of_cells.take(self._cell_positions), np.inf)
        return np.where(self.is_member.any(axis=1), values.min(axis=1, initial=np.inf), 0)

    def split_events(self, events: Floats) -> Floats:
        """Return each measurement's events, of shape (groups, measurements), from those of the cells."""
        common = self.common_shares * self.least(events)
        rest = self.least(events - self.by_cell(common))
        return np.where(self.common_shares > 0, common, rest.clip(0))

    def to_rows(self, of_places: Floats, elsewhere: Floats) -> Floats:
        """Return `elsewhere`, of shape (rows,), with the groups' rows taken from an array over groups and places."""
        of_rows = elsewhere.copy()
        of_rows[self.group_rows[self.is_row]] = np.broadcast_to(of_places, self.is_row.shape)[self.is_row]
        return of_rows

    def sums(self, of_rows: Floats) -> Floats:
        """Return the sum over each group's rows, of shape (groups,)."""
        return np.asarray((of_rows[self.group_rows] * self.is_row).sum(axis=1))

    def totals(self, of_rows: Floats) -> Floats:
        """Return for each row the sum over its group, of shape (rows,). A row in no group keeps its own value."""
        return self.to_rows(self.sums(of_rows)[:, None], elsewhere=of_rows)

    def covariance(self, steps: Floats, variances: Floats) -> Floats:
        """Return the covariance that shared cells give to different rows, of shape (rows, rows), with 0 for variances.

        Args:
            steps: What one event or one sigma of each cell adds to its row, of shape (rows, components).
            variances: Each cell's variance in those steps, of the same shape.
        """
        group_steps = self.by_measurement(steps)
        blocks = (group_steps * self.split_events(variances)[:, None]) @ group_steps.transpose(0, 2, 1)
        covariance = np.zeros((len(steps), len(steps)))
        np.add.at(covariance, (self.group_rows[:, :, None], self.group_rows[:, None, :]), blocks)
        np.fill_diagonal(covariance, 0)
        return covariance


def _groups(measurements: list[_Cell], row_count: int) -> dict[tuple[int, ...], list[_Cell]]:
    """Return the measurements of each group of two or more rows, by those rows."""
    shared_cells = [cell for cell in measurements if len(cell.rows) > 1]
    if not shared_cells:
        return {}
    are_joined = np.zeros((row_count, row_count), bool)
    for cell in shared_cells:
        are_joined[cell.rows[0], cell.rows] = True
    _, labels = connected_components(are_joined, directed=False)

    by_label = defaultdict(list)
    for cell in measurements:
        by_label[labels[cell.rows[0]]].append(cell)
    groups = {tuple(np.flatnonzero(labels == label).tolist()): cells for label, cells in by_label.items()}
    return {rows: cells for rows, cells in groups.items() if len(rows) > 1}


class _ComponentSamples:
    """The samples that the periods have for one component, and what those have in common."""

    def __init__(
        self, model: Model, rows: Rows, templates: Templates, cells: Cells, component: int, values: Floats
    ) -> None:
        self._model = model
        self._rows = rows
        self._templates = templates
        self._cells = cells
        self._component = component
        self._ratios = values[: len(model.modes)]
        self._spans = [span for _, span in model.periods_with_rows()]

        first_background = len(model.modes) + 1
        self._background = None
        if component >= first_background:
            self._background = background_names(model)[component - first_background]

        # A sample goes by the position of the first period that has it.
        names = [self._sample_name(period) for period in model.periods]
        self._sample_of_period = [names.index(name) for name in names]
        self._period_of_row = np.zeros(len(rows.basis), np.int64)
        for position, period_rows in enumerate(templates.periods):
            self._period_of_row[period_rows] = position

    def _sample_name(self, period: Period) -> str | None:
        """Return the name of a period's sample, or None if it lacks this background."""
        if self._background is None:
            return period.mc
        if self._background in period.backgrounds:
            return period.backgrounds[self._background].sample
        return None

    def _selection(self, row: int) -> str:
        """Return the name of a row's selection, without its period's."""
        return self._rows.names[row].partition("/")[2]

    def _combination(self, row: int) -> Floats:
        """Return a row of the basis, over the rows of its own period."""
        return np.asarray(self._rows.basis[row, self._spans[self._period_of_row[row]]])

    @cached_property
    def _links(self) -> dict[tuple[int, int], Floats]:
        """The covariance of the template between each two samples with common events, over their periods' rows."""
        links = {}
        if self._cells.event_weights[:, self._component].any():
            for first, second in combinations(dict.fromkeys(self._sample_of_period), 2):
                for pair in ((first, second), (second, first)):
                    covariance = self._link(*(self._model.periods[position] for position in pair))
                    if covariance is not None:
                        links[pair] = covariance
                        links[pair[::-1]] = covariance.T
        return links

    def _link(self, first: Period, second: Period) -> Floats | None:
        """Return the covariance of the template between two periods, if the model lists one in this order."""
        names = (self._sample_name(first), self._sample_name(second))
        if names[0] is None or names[1] is None:
            return None
        if self._background is not None:
            return self._model.links.backgrounds.get(self._background, {}).get((names[0], names[1]))
        link = self._model.links.mc.get((names[0], names[1]))
        if link is None:
            return None
        products = []
        for period in (first, second):
            this_mode_alone = np.eye(period.efficiency.mean.shape[1])[self._component]
            products.append(MatrixProduct(period.efficiency.covariance(self._ratios), this_mode_alone))
        return link.product_covariance(*products)

    def _covariance(self, first: int, second: int) -> float:
        """Return the covariance between the cells of two rows whose samples differ."""
        samples = [self._sample_of_period[self._period_of_row[row]] for row in (first, second)]
        link = self._links.get((samples[0], samples[1]))
        if link is None:
            return 0.0
        return float(self._combination(first) @ link @ self._combination(second))

    def _are_correlated(self, first: int, second: int) -> bool:
        """Return whether sum(covariances) >= 0.5 sqrt(sum(variances) sum(variances')), for two periods' selections.

        The sums are over the selections that both have by name.
        """
        variances = self._templates.variances[:, self._component]
        rows_by_name = []
        for position in (first, second):
            rows = np.flatnonzero((self._period_of_row == position) & self._rows.is_selection)
            rows_by_name.append({self._selection(row): row for row in rows.tolist()})
        pairs = [(row, rows_by_name[1][name]) for name, row in rows_by_name[0].items() if name in rows_by_name[1]]
        if not pairs:
            return False
        covariance = sum(self._covariance(*pair) for pair in pairs)
        return bool(covariance >= _MIN_CORRELATION * np.sqrt(variances[np.array(pairs)].sum(axis=0).prod()))

    @cached_property
    def _id_of_period(self) -> Integers:
        """A number for each period, which is the same where their samples are the same or are correlated."""
        are_joined = np.equal.outer(self._sample_of_period, self._sample_of_period)
        for first, second in self._links:
            if first < second:
                are_joined[first, second] = self._are_correlated(first, second)
        return np.asarray(connected_components(are_joined, directed=False)[1], np.int64)

    def ids_by_row(self) -> Integers:
        """Return `SharedSamples.sample_ids` for this component, of shape (rows,)."""
        return self._id_of_period[self._period_of_row]

    def measurements(self) -> list[_Cell]:
        """Return the measurements behind this component's cells in Poisson rows, but for those that are exact."""
        component = self._component
        is_count = self._cells.event_weights[:, component] > 0
        of_one_sample: dict[Hashable, list[int]] = defaultdict(list)
        of_one_selection: dict[Hashable, list[int]] = defaultdict(list)
        for row in np.flatnonzero(self._cells.steps[:, component] * self._rows.is_poisson).tolist():
            period = self._period_of_row[row]
            kind = (is_count[row], self._cells.is_signed[row, component])
            of_one_sample[self._sample_of_period[period], tuple(self._combination(row)), kind].append(row)
            if is_count[row]:
                of_one_selection[self._id_of_period[period], self._selection(row)].append(row)

        events = self._cells.events[:, component]
        measurements = []
        has_only_common_events = np.zeros(len(events), bool)
        for rows in of_one_selection.values():
            share = self._common_share(rows)
            if share > 0:
                measurements.append(_Cell(component, rows, share))
                has_only_common_events[rows] = share * events[rows].min() >= (1 - _ROUNDING) * events[rows]
        with_events_of_their_own = [rows for rows in of_one_sample.values() if not has_only_common_events[rows].all()]
        return measurements + [_Cell(component, rows) for rows in with_events_of_their_own]

    def _common_share(self, rows: list[int]) -> float:
        """Return the effective events that these rows' counts all have, as a share of the fewest that any has.

        Two counts of event weights a and a' have covariance / (a a') events in common. The least of that over all pairs
        of different samples is taken. The share is 1 if all are empty, and 0 if there is only one sample.
        """
        weights = self._cells.event_weights[:, self._component]
        events = self._cells.events[rows, self._component]
        row_of_sample = {self._sample_of_period[self._period_of_row[row]]: row for row in rows}
        if len(row_of_sample) == 1:
            return 0.0
        if not events.all():
            return float(not events.any())
        common_events = min(
            self._covariance(first, second) / (weights[first] * weights[second])
            for first, second in combinations(row_of_sample.values(), 2)
        )
        return float(np.clip(common_events / events.min(), 0, 1))
