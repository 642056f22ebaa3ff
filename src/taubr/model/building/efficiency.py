"""The efficiency matrix and its covariance, from counted MC or from the config's numbers.

Wherever a function here takes `independent`, that asks for the errors of `correlations: none`: each element has its
binomial error, and no two are correlated.
"""

from collections.abc import Sequence

import numpy as np

from taubr.config.schema import Efficiency as EfficiencySection
from taubr.counts.products import Products
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.pair_totals import PairSums
from taubr.errors import TaubrError, quote_names
from taubr.model.efficiency import ConstantEfficiency, binomial_variances, multinomial_covariance
from taubr.model.mc_covariance import CountedCovariance
from taubr.model.pairs import PairEfficiency, Partners
from taubr.stats.covariance import ColumnCovariance, Floats, FullCovariance, MatrixCovariance

# One event has the effective count (sum w)^2 / sum w^2 = 1. Signed weights that nearly cancel leave much less.
_LEAST_EFFECTIVE_EVENTS = 0.5


def require_mc(modes: Sequence[str], tally: Tally) -> None:
    """Refuse an MC whose sums are not finite, or in which a mode's N_j is not positive."""
    if not (np.isfinite(tally.sums).all() and np.isfinite(tally.squares).all()):
        raise TaubrError("the sums of the MC's weights overflow. Check `weight` and `scale_factor`.")
    empty = [mode for mode, generated in zip(modes, tally.sums[ALL], strict=False) if generated <= 0]
    if empty:
        raise TaubrError(
            f"there is no MC for the mode {quote_names(empty)}: N_j is zero or negative. "
            "Check its `truth` and `generated`, and mc.cut and mc.weight; or remove the mode."
        )


def counted_efficiency(tally: Tally, columns: int, independent: bool) -> ConstantEfficiency:
    """Return eps_ij = n_ij / N_j of the tally's first `columns` columns, with its covariance.

    A variation whose products were not counted gets independent errors, which nothing then uses.
    """
    generated = tally.sums[ALL, :columns]
    efficiency = tally.sums[:ALL, :columns] / generated
    if tally.products is not None and not independent:
        covariance = CountedCovariance.of_ratios(tally.products, efficiency, generated, tally.sums.shape[1])
        return ConstantEfficiency(efficiency, covariance)
    variances = binomial_variances(
        efficiency,
        generated,
        squares=tally.squares[:ALL, :columns],
        cross=tally.cross[:ALL, :columns],
        total=(tally.squares[ALL] + tally.sampling_variances)[:columns],
    )
    variances[-1] = 0  # the preselection's error is inside each element's, and is no further independent one
    return ConstantEfficiency(efficiency, ColumnCovariance.independent(variances))


def pair_efficiency(
    sums: PairSums, columns: int, partners: Partners, independent: bool, nominal: PairEfficiency | None = None
) -> PairEfficiency:
    """Return the efficiencies by pair of modes, with their covariance.

    A pair has MC if its N_jk is positive, and either holds half an effective event or is estimated from totals.

    Args:
        sums: n_ijk and N_jk.
        columns: How many of the modes j to keep: all modes, and perhaps no mode.
        partners: The partner's ratios as a function of B.
        independent: Give independent errors.
        nominal: For a variation, the nominal efficiencies. If the variation's errors were not counted, those tell which
            pairs have enough MC.
    """
    tally = sums.tally
    size = len(partners.receivers)

    def by_pair(cells: Floats) -> Floats:
        """Return a table of the tally in the shape (its rows, J, K)."""
        return cells.reshape(-1, size, size)[:, :columns]

    selected = by_pair(tally.sums)[:ALL]
    generated = by_pair(tally.sums)[ALL]
    generated_squares = by_pair(tally.squares)[ALL]
    by_total = sums.by_total[:columns]

    if nominal and tally.products is None:
        has_enough_events = nominal.has_mc
    else:
        has_enough_events = generated**2 >= _LEAST_EFFECTIVE_EVENTS * generated_squares
    is_estimated = by_total.any(axis=2)
    has_mc = (generated > 0) & (has_enough_events | is_estimated)

    covariance: Products | Floats | None = sums.products
    if independent or covariance is None:
        covariance = binomial_variances(
            selected / np.where(has_mc, generated, np.inf),
            generated=np.ones(1),  # which gives the variance of n - eps N
            squares=by_pair(tally.squares)[:ALL],
            cross=by_pair(tally.cross)[:ALL],
            total=by_pair(tally.squares + tally.sampling_variances)[ALL],
        )
        covariance[-1] = 0  # as in `counted_efficiency`
    return PairEfficiency(selected, generated, has_mc, partners, covariance, by_total)


def without_preselection(efficiency: ConstantEfficiency) -> ConstantEfficiency:
    """Return the matrix with a last row of exactly 1, for data whose total counts every decay."""
    is_selection = np.ones_like(efficiency.mean)
    is_selection[-1] = 0
    mean = efficiency.mean.copy()
    mean[-1] = 1
    return ConstantEfficiency(mean, efficiency.mc_covariance.scaled(is_selection))


def given_efficiency(modes: Sequence[str], given: EfficiencySection, independent: bool) -> ConstantEfficiency:
    """Return the matrix that the config's `efficiency` gives, with a last row of exactly 1 for the preselection."""
    if given.generated is not None and not given.generated.all():
        mode = modes[int(np.argmin(given.generated))]
        raise TaubrError(f"efficiency.generated: there is no MC for the mode {mode!r}. Give its N_j, or remove it.")
    one_more_row = [(0, 1), (0, 0)]  # for np.pad
    of_selections = np.asarray(given.values if given.selected is None else given.selected / given.generated, float)
    efficiency = np.pad(of_selections, one_more_row, constant_values=1)

    covariance: MatrixCovariance
    if given.errors is not None:
        covariance = ColumnCovariance.independent(np.pad(given.errors**2, one_more_row))
    elif given.selected is not None and given.generated is not None:
        if independent:
            covariance = ColumnCovariance.independent(np.maximum(efficiency * (1 - efficiency), 0) / given.generated)
        else:
            covariance = multinomial_covariance(np.pad(given.selected, one_more_row), given.generated)
    else:
        tensor = np.asarray(given.covariance).reshape(*of_selections.shape, *of_selections.shape)
        covariance = FullCovariance(np.pad(tensor, [*one_more_row, *one_more_row]))
        if independent:
            covariance = ColumnCovariance.independent(covariance.variances())
    return ConstantEfficiency(efficiency, covariance)
