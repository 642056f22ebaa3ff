"""How the errors of a period's correction tables move its expected counts."""

import os

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.products import dense_from_entries
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.totals import Totals
from taubr.model.efficiency import Efficiency
from taubr.model.mc_covariance import CountedCovariance, SumChanges
from taubr.model.model import Correction
from taubr.stats.covariance import Floats


def build_corrections(totals: Totals, efficiency: Efficiency, mc: Tally | None) -> dict[str, Correction]:
    """Return, by name, each table that some sample of the period uses.

    Args:
        totals: The period's counts with its config.
        efficiency: The period's efficiencies, with their full correlations.
        mc: The tally of those efficiencies, which is by pair if they are. None for given numbers.
    """
    used = {name for recipe in totals.samples.recipes.values() for name in recipe.corrections}
    return {name: _correction(totals, efficiency, mc, name) for name in totals.samples.lookups if name in used}


def _correction(totals: Totals, efficiency: Efficiency, mc: Tally | None, name: str) -> Correction:
    """Return one table's effect, from the derivatives of each sample's sums by the factor in each of its bins."""
    table = totals.samples.lookups[name].table
    rows = len(totals.samples.selections) + 1
    bins = len(table.values)

    def one_sigma_shifts(by_bin: Floats) -> Floats:
        """Turn derivatives of shape (rows, bins) into a shift for each bin's error, and one for the shared error."""
        return np.column_stack([by_bin * table.uncorrelated, by_bin @ table.correlated])

    def of_sample(sample: str) -> Floats:
        """Return the shifts of the data's or a background's counts, which are 0 if those are given as numbers."""
        tally = totals.counts.tallies.get(TallyKey(sample))
        if tally is None:
            return one_sigma_shifts(np.zeros((rows, bins)))
        tally_rows, table_bins, derivatives = tally.correction_derivatives.entries(name)
        by_bin = dense_from_entries(tally_rows, table_bins, derivatives, (rows + 1, bins))[:ALL]
        if name in tally.outside_derivatives.by_name:
            # A background's scale has the weighted `generated` G in its denominator, which takes back b dG / G.
            _, table_bins, derivatives = tally.outside_derivatives.entries(name)
            relative_by_bin = np.bincount(table_bins, derivatives, bins) / tally.outside[0, 0]
            by_bin -= np.outer(tally.sums[:ALL, 0], relative_by_bin)
        return one_sigma_shifts(by_bin)

    def of_mc(ratios: Floats, shares: Floats) -> Floats:
        """Return the shifts of eps(B) @ shares. A factor in `weight` moves N_j as well as n_ij."""
        if mc is None or name not in mc.correction_derivatives.by_name:
            return one_sigma_shifts(np.zeros((rows, bins)))
        cells, table_bins, derivatives = mc.correction_derivatives.entries(name)
        tally_rows, tally_columns = np.divmod(cells, mc.sums.shape[1])
        changes = SumChanges(row=tally_rows, column=tally_columns, cause=table_bins, size=derivatives)
        covariance = efficiency.covariance(ratios)
        assert isinstance(covariance, CountedCovariance)
        return one_sigma_shifts(covariance.product_shifts(shares, changes, bins))

    content = [array.tobytes() for array in (*table.edges, table.values, table.uncorrelated, table.correlated)]
    section = totals.config.corrections[name]
    has_errors = table.uncorrelated.any() or table.correlated.any()
    columns = (section.histogram, section.name, sorted(section.rows.items()), section.value)
    origin = repr((os.path.realpath(table.file), columns, section.uncorrelated, section.correlated))
    return Correction(
        table=repr(content),
        origin=origin if has_errors else None,
        of_mc=of_mc,
        of_backgrounds={background: of_sample(f"backgrounds.{background}") for background in totals.config.backgrounds},
        of_data=of_sample("data"),
    )
