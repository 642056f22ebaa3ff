"""The efficiency matrix and its covariance, from counted MC or from the config's numbers."""

from collections.abc import Sequence

import numpy as np

from taubr.config.schema import Efficiency as Numbers
from taubr.counts.products import Products
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.pair_totals import PairSums
from taubr.errors import TaubrError, listed
from taubr.model.efficiency import ConstantEfficiency, binomial_variances, multinomial_covariance
from taubr.model.mc_covariance import CountedCovariance
from taubr.model.pairs import PairEfficiency, Partners
from taubr.stats.covariance import ColumnCovariance, Floats, FullCovariance, MatrixCovariance


def require_mc(modes: Sequence[str], tally: Tally) -> None:
    if not (np.isfinite(tally.sums).all() and np.isfinite(tally.squares).all()):
        raise TaubrError("the sums of the MC's weights overflow. Check `weight` and `scale_factor`.")
    empty = [mode for mode, total in zip(modes, tally.sums[ALL], strict=False) if total <= 0]
    if empty:
        raise TaubrError(
            f"there is no MC for the mode {listed(empty)}: N_j is zero or negative. "
            "Check its `truth` and `generated`, and mc.cut and mc.weight; or remove the mode."
        )


def counted_efficiency(tally: Tally, columns: int, independent: bool) -> ConstantEfficiency:
    """eps_ij = n_ij / N_j of the tally's first columns. Without products, the matrix has no error."""
    sums, squares, cross = (cells[:, :columns] for cells in (tally.sums, tally.squares, tally.cross))
    values = sums[:ALL] / sums[ALL]
    if independent or tally.products is None:
        variances = binomial_variances(values, sums[ALL], squares[:ALL], cross[:ALL], squares[ALL])
        variances[-1] = 0  # the preselection's error is inside each element's, and is no further independent one
        return ConstantEfficiency(values, ColumnCovariance.independent(variances))
    by_count, totals = np.ones_like(values) / sums[ALL], np.arange(columns)[:, None]
    spread = CountedCovariance(
        tally.products, by_count[..., None], (values * by_count)[..., None], totals, tally.sums.shape[1]
    )
    return ConstantEfficiency(values, spread)


def pair_efficiency(
    sums: PairSums, columns: int, partners: Partners, independent: bool, like: PairEfficiency | None = None
) -> PairEfficiency:
    """A variation whose errors were not counted takes from the nominal one, `like`, which pairs have enough MC."""
    tally, size = sums.tally, len(partners.receivers)
    counts, squares, cross = (
        cells.reshape(-1, size, size)[:, :columns] for cells in (tally.sums, tally.squares, tally.cross)
    )
    # Signed weights that nearly cancel leave less than one effective event.
    is_enough = like.has_mc if like and tally.products is None else counts[ALL] ** 2 >= 0.5 * squares[ALL]
    has_mc = (counts[ALL] > 0) & (is_enough | sums.by_total[:columns].any(axis=2))
    spread: Products | Floats | None = sums.spread
    if independent or spread is None:
        values = counts[:ALL] / np.where(has_mc, counts[ALL], np.inf)
        spread = binomial_variances(values, np.ones(1), squares[:ALL], cross[:ALL], squares[ALL])
        spread[-1] = 0
    return PairEfficiency(counts[:ALL], counts[ALL], has_mc, partners, spread, sums.by_total[:columns])


def without_preselection(efficiency: ConstantEfficiency) -> ConstantEfficiency:
    """With a last row of exactly 1."""
    kept = np.ones_like(efficiency.mean)
    kept[-1] = 0
    return ConstantEfficiency(efficiency.mean * kept + (1 - kept), efficiency.spread.scaled(kept))


def given_efficiency(modes: Sequence[str], numbers: Numbers, independent: bool) -> ConstantEfficiency:
    if numbers.generated is not None and not numbers.generated.all():
        mode = modes[int(np.argmin(numbers.generated))]
        raise TaubrError(f"efficiency.generated: there is no MC for the mode {mode!r}. Give its N_j, or remove it.")
    last_row = [(0, 1), (0, 0)]
    given = np.asarray(numbers.values if numbers.selected is None else numbers.selected / numbers.generated, float)
    values = np.pad(given, last_row, constant_values=1)
    spread: MatrixCovariance
    if numbers.errors is not None:
        spread = ColumnCovariance.independent(np.pad(numbers.errors**2, last_row))
    elif numbers.selected is not None and numbers.generated is not None:
        binomial = ColumnCovariance.independent(np.maximum(values * (1 - values), 0) / numbers.generated)
        spread = (
            binomial if independent else multinomial_covariance(np.pad(numbers.selected, last_row), numbers.generated)
        )
    else:
        spread = FullCovariance(np.pad(np.asarray(numbers.covariance).reshape(given.shape * 2), last_row * 2))
        spread = ColumnCovariance.independent(spread.variances()) if independent else spread
    return ConstantEfficiency(values, spread)
