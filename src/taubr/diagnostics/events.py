"""Warnings about what expressions give on a sample's events."""

from collections.abc import Iterator

import numpy as np

from taubr.expressions.columns import Array
from taubr.warnings.warning import CodedWarning


def number_as_condition(key: str, values: Array) -> Iterator[CodedWarning]:
    if values.dtype.kind == "f" and ((np.abs(values) > 0) & (values != 1)).any():
        yield CodedWarning.from_text(
            "number_as_condition",
            f"{key} is a number and not a condition. Any value but 0 counts as true, and none as a weight.",
        )


def selections_of_whole_events(sample: str, candidates: str, selected: str) -> Iterator[CodedWarning]:
    """The last two name a branch of the collection that each runs over, and are empty for one value an event."""
    if candidates and not selected:
        yield CodedWarning.from_text(
            "selections_of_whole_events",
            (
                f"{sample} has a candidate for each element of {candidates!r}, but every selection has one value an "
                "event, so other samples may count events where this one counts candidates."
            ),
        )


def background_left_unvaried(variation: str, sample: str, missing_branch: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "background_left_unvaried",
        (
            f"systematics.{variation} leaves {sample} as it is, which has no {missing_branch!r}. "
            "Define that there, or say where the systematic applies with `samples`."
        ),
    )


def alternative_in_arrays(key: str, branch: str, sample: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "alternative_in_arrays",
        (
            f"{key}: the arrays of {sample} have no {branch!r}, so Alt$ gives its second argument. Check that it was "
            "loaded, or give the arrays that field."
        ),
    )


def alternative_throughout(key: str, branch: str, sample: str, other: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "alternative_throughout",
        (
            f"{key}: {branch!r} is in files of {other} and in none of {sample}, so Alt$ selects the two differently. If "
            f"that is meant, give {branch!r} its value in the `define` of {sample}."
        ),
    )


def nan_decides(key: str, sample: str, differs: Array) -> Iterator[CodedWarning]:
    """`differs` marks the candidates for which ROOT's rule on NaN gives the other answer."""
    if differs.any():
        yield CodedWarning.from_text(
            "nan_decides",
            (
                f"{key} meets NaN in {sample}, and that decides some candidates' fate. Here NaN is false and fails `!=` "
                "and `not in`, where in ROOT it passes. Say which is meant: `not (x == 1)` keeps NaN, and `x == 1` or "
                "`x != 1 and not isnan(x)` drops it."
            ),
        )


def scattered_rows(sample: str, is_repeated: bool) -> Iterator[CodedWarning]:
    if is_repeated:
        yield CodedWarning.from_text(
            "scattered_rows",
            (
                f"in {sample}, rows with the same `event_id` are not adjacent. They count as separate events, so the "
                "errors are wrong if they are one. Sort the rows by event, or add to `event_id` what tells the events "
                "apart, such as the run."
            ),
        )


def undeclared_tree_weight(sample: str, weight: float, declared: bool | None) -> Iterator[CodedWarning]:
    if weight != 1 and declared is None:
        yield CodedWarning.from_text(
            "undeclared_tree_weight",
            (
                f"a tree of {sample} has a weight from TTree::SetWeight, which TTree::Draw applies and RDataFrame does "
                "not. It is ignored here. Say which is meant, with `tree_weight: true` or `false` in that sample."
            ),
        )
