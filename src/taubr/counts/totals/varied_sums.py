"""One sample's sums under the sides of a systematic, and how they fluctuate together.

In one column, let X be the nominal sums. Under side s they are

    factors_s * (X + D_s)    if the side has the same events, where D_s is the change that was counted
    D_s                      if it has other files, whose sums D_s are independent of X

`VariedSums.column` gives the covariance of (X, D_1, D_2, ...), completed with the config's numbers as the sums are.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.counts.change_products import column_block, within_columns
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.kept_share import kept_shares
from taubr.counts.totals.totals import Totals
from taubr.stats.covariance import Floats

_ROUNDING = 1e-6  # relative; weights that are stored in single precision are proportional no better than this


class ColumnSums(NamedTuple):
    """One column of one sample. Its V versions are the nominal one and then each side, and it has a tally's R rows.

    Attributes:
        sums: The completed sums of each version, of shape (V, R).
        covariance: That of (X, D_1, D_2, ...), of shape (V, R, V, R).
        factors: What multiplies each version's fluctuation, of shape (V, R).
        has_nominal_events: Whether each version fluctuates with X, of shape (V,).
    """

    sums: Floats
    covariance: Floats
    factors: Floats
    has_nominal_events: Floats


class VariedSums:
    """One sample of the MC, or one background, under the sides of one systematic.

    Args:
        totals: The period's counts with its config.
        recipe: The sample's recipe.
        variations: The name of each side, such as "pileup.up".
    """

    def __init__(self, totals: Totals, recipe: Recipe, variations: Sequence[str]) -> None:
        self._totals = totals
        self._recipe = recipe
        self._variations = ("", *variations)
        self._counted = [self._counted_tally(variation) for variation in self._variations]
        self._blocks: dict[int, Products] = {}  # by the identity of a tally that this object holds

    def _counted_tally(self, variation: str) -> Tally:
        """Return the tally of one version as it was counted. It is the nominal one if the side does not touch it."""
        totals = self._totals
        recipe = self._recipe
        if (
            not recipe.rules
            and totals.background(recipe.key.short_name, variation) is totals.counts.tallies[recipe.key]
        ):
            return totals.counts.tallies[recipe.key]
        return totals.counts.tallies[recipe.key_under(variation)]

    @cached_property
    def _completed(self) -> list[Tally]:
        """Each version's tally as it enters the model. A background's is as it was counted."""
        if not self._recipe.rules:
            return self._counted
        return [self._totals.sample_tally(self._recipe, variation) for variation in self._variations]

    @property
    def is_varied(self) -> bool:
        """Whether any side has sums of its own, or multiplies this MC sample and not the others."""
        for version, counted in enumerate(self._counted):
            if counted is not self._counted[0] or self._sample_factors(version) is not None:
                return True
        return False

    def _sample_factors(self, version: int) -> Floats | None:
        """Return a side's factors on this MC sample alone, of shape (R - 1, columns), or None if it has none."""
        name, _, side = self._variations[version].rpartition(".")
        if not self._recipe.rules or name not in self._totals.samples.systematics:
            return None
        return self._totals.samples.systematics[name].sample_factors(side, self._recipe.sample)

    def _has_own_files(self, version: int) -> bool:
        """Return whether a side reads other files in place of the sample's."""
        key = self._recipe.key._replace(variation=self._variations[version])
        return version > 0 and any(sample.recipe.key == key for sample in self._totals.samples.sample_files)

    def _lacks_products(self, version: int) -> bool:
        """Return whether a side changes the sample's own events, and the products of that change were not counted."""
        counted = self._counted[version]
        return counted is not self._counted[0] and counted.change_products is None and not self._has_own_files(version)

    def is_estimated(self, column: int) -> bool:
        """Return whether some side of one column is taken for an independent sample, for lack of its products."""
        for version, counted in enumerate(self._counted):
            if self._lacks_products(version) and not _is_proportional(self._counted[0], counted, column):
                return True
        return False

    def _own_covariance(self, tally: Tally, column: int) -> Floats:
        """Return the covariance of one column of a tally that has products, of shape (R, R)."""
        assert tally.products is not None
        if id(tally) not in self._blocks:
            self._blocks[id(tally)] = within_columns(tally.products, *tally.sums.shape)
        return column_block(self._blocks[id(tally)], column, len(tally.sums), is_symmetric=True)

    def column(self, column: int) -> ColumnSums:
        """Return the sums of one column, with their covariance."""
        sums = np.array([tally.sums[:, column] for tally in self._completed])
        covariance = self._completed_covariance(self._counted_covariance(column), column, sums[:, ALL])
        factors = np.ones_like(sums)
        has_nominal_events = np.ones(len(sums))

        for version, counted in enumerate(self._counted):
            sample_factors = self._sample_factors(version)
            if sample_factors is not None:
                factors[version, :ALL] = sample_factors[:, column]
            lacks_products = self._lacks_products(version)
            if not (lacks_products or self._has_own_files(version)):
                continue
            if lacks_products and _is_proportional(self._counted[0], counted, column):
                factors[version] = np.divide(sums[version], sums[0], out=np.ones(sums.shape[1]), where=sums[0] != 0)
                continue

            # Sums of the same events are positively correlated, so taking them as independent overstates the noise.
            has_nominal_events[version] = 0
            if counted.products is None:
                covariance[version, :, version] = covariance[0, :, 0]
            else:
                covariance[version, :, version] = self._own_covariance(self._completed[version], column)
                factors[version] = 1  # that tally has them already
        return ColumnSums(sums, covariance, factors, has_nominal_events)

    def _counted_covariance(self, column: int) -> Floats:
        """Return the covariance of X and of the changes that were counted, of shape (V, R, V, R)."""
        n_versions = len(self._counted)
        n_rows = len(self._counted[0].sums)
        covariance = np.zeros((n_versions, n_rows, n_versions, n_rows))
        covariance[0, :, 0] = self._own_covariance(self._counted[0], column)
        for version, tally in enumerate(self._counted):
            if tally.change_products is None:
                continue
            for other, variation in enumerate(self._variations):
                products = tally.change_products.by_variation.get(variation)
                if products is not None and (other == 0 or self._counted[other].change_products is not None):
                    block = column_block(products, column, n_rows, is_symmetric=other == version)
                    covariance[version, :, other] = block
                    covariance[other, :, version] = block.T
        return covariance

    def _completed_covariance(self, covariance: Floats, column: int, generated: Floats) -> Floats:
        """Return the covariance with the sample's scale, and with the decays that a skim dropped.

        A given N_j does not change under a side. One that is summed over another tree does, and the dropped decays are
        then taken to change like the kept ones.

        Args:
            covariance: That of the counted sums, of shape (V, R, V, R). It is altered.
            column: Their column.
            generated: Each version's completed N_j, of shape (V,).
        """
        recipe = self._recipe
        if not recipe.rules:
            return covariance
        covariance *= self._variance_scale(covariance[0, :, 0], column)
        skimmed_columns = [recipe.modes.index(rule.name) for rule in recipe.rules if is_skimmed(rule)]
        if column not in skimmed_columns:
            return covariance

        follows_side = generated != generated[0]
        follows_side[0] = True
        factors = follows_side * kept_shares(self._totals.config, recipe, self._counted[0])[column]
        covariance[:, ALL] *= factors[:, None, None]
        covariance[..., ALL] *= factors

        seen_variance = covariance[0, ALL, 0, ALL]
        whole_variance = self._own_covariance(self._completed[0], column)[ALL, ALL]
        if whole_variance > seen_variance > 0:
            covariance[:, ALL, :, ALL] *= whole_variance / seen_variance
        return covariance

    def _variance_scale(self, counted: Floats, column: int) -> float:
        """Return the factor from a column's counted covariance, of shape (R, R), to that of its part in the model.

        It is the square of the sample's scale. Signal MC gives only its forced taus, and the changes are not counted by
        the other tau's mode. So there it is the factor by which that lowers the nominal variances.
        """
        if not self._recipe.forced:
            return self._totals.sample_scale(self._recipe) ** 2
        completed = self._own_covariance(self._completed[0], column)
        counted_variance = np.trace(counted[:ALL, :ALL])
        return float(np.trace(completed[:ALL, :ALL]) / counted_variance) if counted_variance > 0 else 0.0


def _is_proportional(nominal: Tally, varied: Tally, column: int) -> bool:
    """Return whether a variation multiplies the selected weights of one column by a constant, or leaves them alone.

    That shows in squared weights that grow as the square of the sums, in every selection. Where the squares were not
    counted, it takes the same factor on the sums of several selections.
    """
    nominal_sums = nominal.sums[:PRESELECTED, column]
    varied_sums = varied.sums[:PRESELECTED, column]
    is_filled = nominal_sums != 0
    if varied_sums[~is_filled].any():
        return False
    factors = varied_sums[is_filled] / nominal_sums[is_filled]
    if varied.products is None:
        are_equal = np.allclose(factors, factors[:1], rtol=_ROUNDING, atol=0)
        return bool(are_equal and (len(factors) > 1 or (factors == 1).all()))
    expected_squares = nominal.squares[:PRESELECTED, column][is_filled] * factors**2
    return bool(np.allclose(varied.squares[:PRESELECTED, column][is_filled], expected_squares, rtol=_ROUNDING, atol=0))
