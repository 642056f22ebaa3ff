"""`data.expected` for periods that select differently from the same decays, as two tags do.

There are no data to tell which events such periods share, so the MC and the backgrounds tell it. Their events are
brought to the weight of unweighted ones as in `EventPattern.covariance`, for all the periods' rows together.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from taubr.config.periods import is_set_by_period
from taubr.counts.overlaps import Sparse, sparse_matrix
from taubr.counts.tally import ALL
from taubr.counts.totals.cross_totals import mc_cross_covariance, sample_steps
from taubr.counts.totals.sharing import Sharing, are_equal
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError
from taubr.expressions.syntax import parse
from taubr.model.data_covariance import EventPattern, exclusive_covariance
from taubr.model.model import Model, Observed
from taubr.model.shared_data import at_expected_counts
from taubr.stats.covariance import Floats, without_negative_variances


def periods_with_the_same_decays(periods: Sequence[Totals], sharing: Sharing) -> list[int]:
    """Return the positions of the periods that inherit one `data.expected`, and select differently from the same MC.

    Periods that select alike stand for separate runs of that size, and so does one with its own `data.expected`.

    Raises:
        TaubrError: Some of them select alike, or their MC does not hold the same decays with the same weights.
    """
    inheriting = []
    for position, totals in enumerate(periods):
        is_own = is_set_by_period(totals.samples.loaded.period_keys, ("data", "expected"))
        if totals.config.data.expected and totals.config.counts_events and not is_own:
            inheriting.append(position)

    group: set[int] = set()
    for first, second in combinations(inheriting, 2):
        select_differently = _what_selects(periods[first]) != _what_selects(periods[second])
        if select_differently and sharing.overlaps(periods[first], periods[second], "mc"):
            group |= {first, second}

    for one, another in combinations([periods[position] for position in sorted(group)], 2):
        have_the_same_mc = are_equal(one.mc_under("").sums[ALL], another.mc_under("").sums[ALL])
        if not have_the_same_mc or _what_selects(one) == _what_selects(another):
            raise TaubrError(
                f"data.expected: the periods {one.samples.period!r} and {another.samples.period!r} would be the same "
                "decays, as under two tags. That needs the same `mc` in both, and different selections. If they are "
                "separate runs, give each its own `data.expected`."
            )
    return sorted(group)


def _what_selects(totals: Totals) -> object:
    """Return a period's preselection and selections, with the defines that those use, for comparison."""
    recipe = totals.samples.mc_recipes[0]
    conditions = [recipe.preselection, *recipe.selections.values()]
    used_defines: dict[str, list[str | None]] = {}
    pending = list(conditions)
    while pending:
        expression = pending.pop()
        if not expression:
            continue
        for name in parse(expression).names().difference(used_defines):
            used_defines[name] = [side_defines.get(name) for side_defines in recipe.defines]
            pending += used_defines[name]
    return conditions, used_defines


class _Component(NamedTuple):
    """The MC or a background in one period.

    Attributes:
        role: "mc", or "backgrounds.NAME".
        pattern: That of its events.
        factors: What brings each column's weights to those of unweighted events, of shape (columns,).
    """

    role: str
    pattern: EventPattern
    factors: Floats

    def to_rows(self, n_cells: int) -> Sparse:
        """Return the map from a flattened table of so many cells to the period's rows. It may have further columns."""
        n_rows, n_columns = self.pattern.squares.shape
        rows, columns = np.divmod(np.arange(n_rows * n_columns), n_columns)
        width = n_cells // (n_rows + 1)
        return sparse_matrix(rows, rows * width + columns, self.factors[columns], shape=(n_rows, n_cells))


class SameDecays:
    """The expected data of periods that select from the same decays.

    Args:
        model: The model with all correlations.
        periods: The counts of those periods, by their positions in the model.
        sharing: What the periods have in common.
        truths: For each of them, the parameters at which its data are predicted.

    Attributes:
        rows: The model's rows of those periods.
    """

    def __init__(
        self, model: Model, periods: Mapping[int, Totals], sharing: Sharing, truths: Mapping[Totals, Floats]
    ) -> None:
        self._model = model
        self._periods = periods
        self._sharing = sharing
        self._truths = truths
        self._period_rows = [rows for _, rows in model.periods_with_rows()]
        self.rows = np.concatenate([np.arange(model.rows)[self._period_rows[position]] for position in periods])

    def covariance(self, data: Observed) -> Floats:
        """Return the covariance of the expected data in `rows`, given each period's own."""
        single_variances = np.zeros(self._model.rows)
        covariance = np.zeros((self._model.rows, self._model.rows))
        for position in self._periods:
            rows = self._period_rows[position]
            for component in self._components(position):
                single_variances[rows] += component.pattern.squares @ component.factors**2
            values = self._truths[self._periods[position]]
            _, given_counts = self._model.periods[position].covariance_of_known_overlaps(values, len(self._model.modes))
            single_variances[rows] += np.abs(given_counts)
            covariance[rows, rows] = exclusive_covariance(given_counts)

        for first, second in combinations_with_replacement(self._periods, 2):
            block = self._events_in_both(first, second)
            covariance[self._period_rows[first], self._period_rows[second]] += block
            if first != second:
                covariance[self._period_rows[second], self._period_rows[first]] += block.T

        # As in one period, a single candidate must add as much to a row's variance as to its count.
        of_events = Observed(single_variances[self.rows], covariance[np.ix_(self.rows, self.rows)])
        own_variances = np.diagonal(data.covariance)[self.rows]
        return without_negative_variances(at_expected_counts(of_events, data.counts[self.rows], own_variances))

    def _components(self, position: int) -> Iterator[_Component]:
        """Yield one period's MC, and each of its backgrounds that has events."""
        period = self._model.periods[position]
        values = self._truths[self._periods[position]]
        prediction = period.predicted_covariance
        assert prediction is not None
        assert prediction.signal is not None
        decays = period.decays_by_column(values, len(self._model.modes))
        yield _Component("mc", prediction.signal, prediction.signal.unweighting_factors(decays))
        for name, pattern in prediction.backgrounds.items():
            candidates = period.backgrounds[name].scale.at(values) * pattern.totals
            yield _Component(f"backgrounds.{name}", pattern, pattern.unweighting_factors(candidates))

    def _events_in_both(self, first: int, second: int) -> Floats:
        """Return the covariance between the rows of two periods, or of one with itself, from the samples' events."""
        covariance = np.zeros((self._model.periods[first].rows, self._model.periods[second].rows))
        second_components = {component.role: component for component in self._components(second)}
        for one in self._components(first):
            products = self._products(first, second, one)
            if products is not None:
                another = second_components[one.role]
                first_cells, second_cells = products.shape
                covariance += (one.to_rows(first_cells) @ products @ another.to_rows(second_cells).T).toarray()
        return covariance

    def _products(self, first: int, second: int, component: _Component) -> Sparse | None:
        """Return the covariance between a component's sums in two periods, or None if they have no event in common."""
        if first == second:
            n_rows, n_columns = component.pattern.squares.shape
            n_cells = (n_rows + 1) * n_columns
            return sparse_matrix(*component.pattern.products.entries(n_cells), shape=(n_cells, n_cells))
        one = self._periods[first]
        another = self._periods[second]
        overlaps = self._sharing.overlaps(one, another, component.role)
        if not overlaps:
            return None
        if component.role == "mc":
            return mc_cross_covariance(overlaps, sample_steps(one), sample_steps(another))
        return overlaps[0].products.matrix()
