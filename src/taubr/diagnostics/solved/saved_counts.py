"""Where saved counts give a sound result, but not quite that of a fresh run."""

from collections.abc import Iterator

from taubr.counts.totals.missing_sums import plots_without_partners, systematics_without_errors
from taubr.errors import quote_names
from taubr.inference.analysis import Solved
from taubr.warnings.warning import CodedWarning


def incomplete_counts(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if the counts lack the errors of a variation that the fit would use, or a plot's split by partner."""
    periods = solved.problem.periods
    systematics = systematics_without_errors(periods)
    is_weighed_anew = not solved.fit and solved.solution.ndf > 0 and len(periods) == 1
    if systematics and is_weighed_anew:
        yield CodedWarning(
            code="variation_errors_not_counted",
            template=(
                "the counts lack the MC's errors under the systematic {names}, so the fit keeps its nominal weights "
                "there, and the shift may differ a little from that of a fresh run. Count again."
            ),
            shown={"names": quote_names(systematics)},
        )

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
