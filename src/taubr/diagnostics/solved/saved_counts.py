"""Where saved counts cannot give quite the result of a fresh run."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.totals.missing_sums import plots_without_partners, systematics_without_errors
from taubr.errors import TaubrError, quote_names
from taubr.inference.analysis import Solved
from taubr.warnings.warning import CodedWarning

_NO_SHIFT = 1e-9  # of the largest ratio; a variation that moves them by less has changed nothing but rounding


def incomplete_counts(solved: Solved) -> Iterator[CodedWarning]:
    """Yield a warning for each kind of sum that the counts lack, and that a fresh run would have used."""
    yield from _variations_without_errors(solved)
    yield from _plots_without_partners(solved)


def _variations_without_errors(solved: Solved) -> Iterator[CodedWarning]:
    """Refuse a least-squares fit whose counts lack the errors by which a variation would be weighed.

    A square problem does not count those, and fixing one of its modes turns it into a fit. The nominal weights then
    stand in, which is exact for a variation that changes nothing, and otherwise right to first order. As counting again
    may not be possible, a config that accepts the warning gets that result.
    """
    periods = solved.problem.periods
    is_weighed_anew = not solved.fit and solved.solution.ndf > 0 and len(periods) == 1
    if not is_weighed_anew:
        return
    without_errors = systematics_without_errors(periods)
    ratios = solved.solution.ratios
    names = []
    for effect in solved.systematics:
        largest_change = max(np.abs(change[: len(ratios)]).max() for change in effect.changes.values())
        if effect.name in without_errors and largest_change > _NO_SHIFT * np.abs(ratios).max():
            names.append(effect.name)
    if not names:
        return
    warning = CodedWarning(
        code="variation_errors_not_counted",
        template=(
            "the counts lack the MC's errors under the systematic {names}, so the fit can only keep its nominal "
            "weights there, and the shift may differ a little from that of a fresh run. Count again."
        ),
        shown={"names": quote_names(names)},
    )
    if warning.code not in periods[0].config.accept:
        raise TaubrError(f"{warning.text} Or allow that with `accept: {warning.code}`.")
    yield warning


def _plots_without_partners(solved: Solved) -> Iterator[CodedWarning]:
    """Warn of plots that were counted without the other tau's mode, which `pairs` would weigh them by."""
    periods = solved.problem.periods
    plots: list[str] = []
    for totals in periods:
        plots += plots_without_partners(totals)
    if plots:
        yield CodedWarning(
            code="plots_counted_without_pairs",
            template=(
                "the plot {names} was counted without `pairs`, so each mode's shape has the MC's own mix of other "
                "taus. No ratio depends on that. Count again."
            ),
            shown={"names": quote_names(dict.fromkeys(plots))},
        )
