"""What a cutflow, plots and cross-checks add to a recipe, and the counts that a cross-check is solved from.

A cross-check is counted in the same pass as the nominal analysis, into a joint tally. With S selections, its rows are

    0 to S - 1      the check's selections
    S               the check's preselection
    S + 1 to 2 S    the nominal selections
    2 S + 1         the nominal preselection, which is the row PRESELECTED
    2 S + 2         ALL, which both share
"""

from collections.abc import Mapping
from dataclasses import replace

from taubr.config.inspection import Steps
from taubr.config.schema import Config
from taubr.config.selections import rows_by_selection
from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import Counts
from taubr.counts.overlaps import CrossProducts, OverlapKey, Overlaps
from taubr.counts.samples.recipes import Check, Quantity, Recipe
from taubr.counts.tally import Tally


def with_inspection(recipe: Recipe, config: Config, scan: Mapping[str, Check] | None) -> Recipe:
    """Return the recipe with the config's cross-checks, cutflow and plots, or with a scan in place of them all."""
    if scan is not None:
        return replace(recipe, checks=dict(scan))

    checks = {}
    for name, cross_check in config.cross_checks.items():
        checks[f"cross_checks.{name}"] = Check(cross_check.preselection, dict(cross_check.define))
    if recipe.histograms or recipe.key.variation:  # only nominal events are plotted
        return replace(recipe, checks=checks)

    steps = config.preselection.named if isinstance(config.preselection, Steps) else {}
    plots = {}
    for name, plot in config.plots.items():
        views = tuple(selection_rows(config, selection) for selection in dict.fromkeys(plot.selections))
        plots[name] = Quantity(expression=plot.of, edges=plot.bins, views=views)
    return replace(recipe, checks=checks, steps=steps, plots=plots)


def selection_rows(config: Config, selection: str) -> tuple[int, ...]:
    """Return the tally's rows for a selection as the config names it: one, or one for each of its bins.

    A name that is not a selection's means the preselection.
    """
    row_names = rows_by_selection(config.selections).get(selection)
    if not row_names:
        return (len(config.selections),)
    return tuple(row for row, name in enumerate(config.selections) if name in row_names)


def counts_under_check(counts: Counts, check: str) -> Counts:
    """Return the counts that the check's analysis would have given if it had been counted alone."""
    tallies = {}
    for key, tally in counts.tallies.items():
        if key.check != check:
            continue
        if not key.variation:  # only these are joint tallies
            tally = tally.select_rows(_check_rows(len(tally.sums)))
        plain_key = key._replace(check="")
        tallies[plain_key] = _with_outside_totals(tally, counts.tallies[plain_key])

    cross_products = {}
    for overlap_key, joint in _joint_cross_products(counts, check).items():
        cross_products[overlap_key] = joint.select_rows(_check_rows(joint.first.rows), _check_rows(joint.second.rows))
    return replace(counts, tallies=tallies, overlaps=Overlaps(cross_products))


def _check_rows(n_joint_rows: int) -> list[int]:
    """Return the rows of a joint tally that make the check's own tally.

    >>> _check_rows(7)
    [0, 1, 2, 6]
    """
    return [*range(n_joint_rows // 2), n_joint_rows - 1]


def _joint_cross_products(counts: Counts, check: str) -> dict[OverlapKey, CrossProducts]:
    """Return the cross products of a check's joint tallies with other periods', under the keys of the nominal ones."""
    return {key._replace(check=""): joint for key, joint in counts.overlaps.products.items() if key.check == check}


def joint_counts(counts: Counts, check: str) -> Counts:
    """Return counts with the check's joint tallies in place of the nominal ones, and no variations.

    They have no correction derivatives, as those of a joint tally cover only the check's rows.
    """
    tallies = {}
    for key, tally in counts.tallies.items():
        if key.check == check and not key.variation:
            plain_key = key._replace(check="")
            tallies[plain_key] = _without_derivatives(_with_outside_totals(tally, counts.tallies[plain_key]))
    return replace(counts, tallies=tallies, overlaps=Overlaps(_joint_cross_products(counts, check)))


def _without_derivatives(tally: Tally) -> Tally:
    """Return the tally with no correction derivatives, nor any in its pairs."""
    pairs = None if tally.pairs is None else _without_derivatives(tally.pairs)
    none = CorrectionDerivatives()
    return replace(tally, correction_derivatives=none, outside_derivatives=none, pairs=pairs)


def _with_outside_totals(tally: Tally, nominal: Tally) -> Tally:
    """Return a check's tally with the nominal `outside`. No check changes what was generated, so it is counted once."""
    pairs = None
    if tally.pairs is not None and nominal.pairs is not None:
        pairs = _with_outside_totals(tally.pairs, nominal.pairs)
    return replace(
        tally,
        outside=nominal.outside,
        outside_derivatives=nominal.outside_derivatives,
        outside_partners=nominal.outside_partners,
        uncut=nominal.uncut,
        cut_outcomes=nominal.cut_outcomes,
        pairs=pairs,
    )
