"""Warnings about events that periods may share, where the errors cannot follow from what was measured."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from taubr.counts.totals.sharing import Assumption
from taubr.inference.analysis import Problem
from taubr.stats.covariance import correlation
from taubr.warnings.warning import CodedWarning

# A judgement: between two equal measurements, leaving this correlation out makes the error of their mean 5% too small.
_NOTABLE_CORRELATION = 0.1


def check_shared_events(problem: Problem) -> Iterator[CodedWarning]:
    """Yield a warning for each role in which a correlation between periods was assumed, or is ignored.

    Each names the first two periods that it holds for.
    """
    assumptions: dict[tuple[str, str], Assumption] = {}
    for assumption in problem.sharing.assumptions:
        assumptions.setdefault((assumption.role, assumption.verdict), assumption)
    for assumption in assumptions.values():
        yield _assumed_same(assumption) if assumption.verdict == "same" else _assumed_separate(assumption)
    yield from _shared_data_ignored(problem)


def _assumed_same(assumption: Assumption) -> CodedWarning:
    """Return the warning that one sample with two sets of weights is taken to be fully correlated."""
    return CodedWarning(
        code="periods_assumed_correlated",
        template=(
            "the periods {first!r} and {second!r} weigh the same events of {role} differently, and the counts do not "
            "hold their covariance. It is taken to be full, which makes chi2 too large. {advice}"
        ),
        shown={
            "first": assumption.first,
            "second": assumption.second,
            "role": assumption.role,
            "advice": _advice(assumption),
        },
    )


def _assumed_separate(assumption: Assumption) -> CodedWarning:
    """Return the warning that samples which may have events in common are taken to be independent."""
    return CodedWarning(
        code="periods_assumed_independent",
        template=(
            "the periods {first!r} and {second!r} may share events of {role}, and the counts cannot tell. They are "
            "taken to share none, which makes the errors too small if they do. {advice}"
        ),
        shown={
            "first": assumption.first,
            "second": assumption.second,
            "role": assumption.role,
            "advice": _advice(assumption),
        },
    )


def _advice(assumption: Assumption) -> str:
    """Return how to have the covariance measured."""
    if assumption.can_be_measured:
        return "Count all their files with one `taubr count` or `taubr run`, which measures it."
    return "It is measured if both read the same tree, with the same `event_id`."


def _shared_data_ignored(problem: Problem) -> Iterator[CodedWarning]:
    """Warn if `correlations: none` leaves out a correlation of over 10% between the data of two periods."""
    if problem.periods[0].config.correlations != "none":
        return
    model, data = problem.full
    correlations = np.abs(correlation(data.covariance))
    selection_rows = [slice(rows.start, rows.stop - 1) for _, rows in model.periods_with_rows()]
    for first, second in combinations(range(len(selection_rows)), 2):
        largest = float(correlations[selection_rows[first], selection_rows[second]].max())
        if largest > _NOTABLE_CORRELATION:
            yield CodedWarning(
                code="shared_data_ignored",
                template=(
                    "the periods {first!r} and {second!r} share data events, which correlates their counts by up to "
                    "{correlation:.0%}. `correlations: none` counts those events twice. Remove that key."
                ),
                shown={
                    "first": problem.periods[first].samples.period,
                    "second": problem.periods[second].samples.period,
                },
                measured={"correlation": largest},
            )
            return
