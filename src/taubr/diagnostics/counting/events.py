"""Warnings about what expressions give on a sample's events.

Throughout, `key` is the place of an expression in the config, such as "data.cut", and `sample` is a sample's name.
"""

from collections.abc import Iterator

import numpy as np

from taubr.expressions.columns import Array
from taubr.warnings.warning import CodedWarning


def number_as_condition(key: str, values: Array) -> Iterator[CodedWarning]:
    """Warn if a condition has floating-point values other than 0, 1 and NaN, as a weight in TTree::Draw would."""
    if values.dtype.kind != "f":
        return
    if ((np.abs(values) > 0) & (values != 1)).any():
        yield CodedWarning(
            code="number_as_condition",
            template="{key} is a number and not a condition. Any value but 0 counts as true, and none as a weight.",
            shown={"key": key},
        )


def event_level_selections(sample: str, candidates: str, selected: str) -> Iterator[CodedWarning]:
    """Warn if a sample's candidates are the elements of a collection, but no selection runs over one.

    Args:
        sample: The sample's name.
        candidates: A branch of the collection whose elements are the candidates. Empty if there is one an event.
        selected: A branch of the collection that the selections run over. Empty if they have one value an event.
    """
    if candidates and not selected:
        yield CodedWarning(
            code="event_level_selections",
            template=(
                "{sample} has a candidate for each element of {branch!r}, but every selection has one value an "
                "event, so other samples may count events where this one counts candidates."
            ),
            shown={"sample": sample, "branch": candidates},
        )


def background_not_varied(variation: str, sample: str, missing_branch: str) -> Iterator[CodedWarning]:
    """Warn that a background keeps its nominal counts under a variation, as it lacks a branch that this needs."""
    yield CodedWarning(
        code="background_not_varied",
        template=(
            "systematics.{variation} leaves {sample} as it is, which has no {branch!r}. "
            "Define that there, or say where the systematic applies with `samples`."
        ),
        shown={"variation": variation, "sample": sample, "branch": missing_branch},
    )


def alt_branch_not_in_arrays(key: str, branch: str, sample: str) -> Iterator[CodedWarning]:
    """Warn that `Alt$(branch, ...)` takes its second argument, as the arrays in memory lack the branch."""
    yield CodedWarning(
        code="alt_branch_not_in_arrays",
        template=(
            "{key}: the arrays of {sample} have no {branch!r}, so Alt$ gives its second argument. Check that it was "
            "loaded, or give the arrays that field."
        ),
        shown={"key": key, "sample": sample, "branch": branch},
    )


def alt_branch_not_in_sample(key: str, branch: str, sample: str, other: str) -> Iterator[CodedWarning]:
    """Warn that `Alt$(branch, ...)` finds its branch in files of the sample `other`, and in no file of `sample`."""
    yield CodedWarning(
        code="alt_branch_not_in_sample",
        template=(
            "{key}: {branch!r} is in files of {other} and in none of {sample}, so Alt$ selects the two differently. If "
            "that is meant, give {branch!r} its value in the `define` of {sample}."
        ),
        shown={"key": key, "branch": branch, "sample": sample, "other": other},
    )


def nan_in_condition(key: str, sample: str, differs: Array) -> Iterator[CodedWarning]:
    """Warn if a condition treats any candidate otherwise than ROOT would, because of a NaN.

    Args:
        key: The condition's place in the config.
        sample: The sample's name.
        differs: Whether ROOT's rule on NaN gives the other answer, of shape (candidates,).
    """
    if differs.any():
        yield CodedWarning(
            code="nan_in_condition",
            template=(
                "{key} meets NaN in {sample}, and that decides some candidates' fate. Here NaN is false and fails `!=` "
                "and `not in`, where in ROOT it passes. Say which is meant: `not (x == 1)` keeps NaN, and `x == 1` or "
                "`x != 1 and not isnan(x)` drops it."
            ),
            shown={"key": key, "sample": sample},
        )


def nan_truth_in_rest(sample: str, mode: str, is_unknown: Array) -> Iterator[CodedWarning]:
    """Warn if the mode with `truth: rest` takes a tau whose truth is NaN, as that of an unmatched candidate may be.

    Args:
        sample: The sample's name.
        mode: The name of the mode that takes the rest.
        is_unknown: Whether a NaN hides the mode of each candidate, or of its partner, of shape (candidates,).
    """
    if is_unknown.any():
        yield CodedWarning(
            code="nan_truth_in_rest",
            template=(
                "in {sample}, some taus have NaN for their truth, and `truth: rest` counts them as decays to {mode!r}. "
                "If they are fakes, give that mode a `truth` of its own, set `mc.unmatched: ignore` and subtract them "
                "as a background. If they are such decays, say so in its `truth`, with `or isnan(x)`."
            ),
            shown={"sample": sample, "mode": mode},
        )


def partner_dropped_by_cut(sample: str, has_cut_partners: bool) -> Iterator[CodedWarning]:
    """Warn if, under `pairs`, a cut keeps one generated tau of an event and drops the other."""
    if has_cut_partners:
        yield CodedWarning(
            code="partner_dropped_by_cut",
            template=(
                "pairs: in {sample}, the `cut` of `generated`, which by default is the sample's, keeps one tau of an "
                "event and drops the other. That partner counts as a decay of no mode, which can bias the ratios. Move "
                "the condition to `preselection`, and normalise to all decays. If what it drops are not decays of the "
                "modes, write it into each `expression` instead."
            ),
            shown={"sample": sample},
        )


def scattered_rows(sample: str, is_repeated: bool) -> Iterator[CodedWarning]:
    """Warn if an `event_id` is repeated after rows of other events, since only adjacent rows form one event."""
    if is_repeated:
        yield CodedWarning(
            code="scattered_event_rows",
            template=(
                "in {sample}, rows with the same `event_id` are not adjacent. They count as separate events, so the "
                "errors are wrong if they are one. Sort the rows by event, or add to `event_id` what tells the events "
                "apart, such as the run."
            ),
            shown={"sample": sample},
        )


def undeclared_tree_weight(sample: str, weight: float, declared: bool | None) -> Iterator[CodedWarning]:
    """Warn if a TTree's own `weight` is not 1, and the sample's `tree_weight`, here `declared`, is not set."""
    if weight != 1 and declared is None:
        yield CodedWarning(
            code="tree_weight_ignored",
            template=(
                "a tree of {sample} has a weight from TTree::SetWeight, which TTree::Draw applies and RDataFrame does "
                "not. It is ignored here. Say which is meant, with `tree_weight: true` or `false` in that sample."
            ),
            shown={"sample": sample},
        )
