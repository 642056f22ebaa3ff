"""Warnings about what expressions give on a sample's events."""

from collections.abc import Iterator

import numpy as np

from taubr.expressions.columns import Array


def number_as_condition(key: str, values: Array) -> Iterator[str]:
    if values.dtype.kind == "f" and ((np.abs(values) > 0) & (values != 1)).any():
        yield f"{key} is a number and not a condition. Any value but 0 counts as true, and none as a weight."


def selections_of_whole_events(sample: str, candidates: str, selected: str) -> Iterator[str]:
    """The last two name a branch of the collection that each runs over, and are empty for one value an event."""
    if candidates and not selected:
        yield (
            f"{sample} has a candidate for each element of {candidates!r}, but every selection has one value an "
            "event, so other samples may count events where this one counts candidates."
        )


def background_left_unvaried(variation: str, sample: str, missing_branch: str) -> Iterator[str]:
    yield (
        f"systematics.{variation} leaves {sample} as it is, which has no {missing_branch!r}. "
        "Define that there, or say where the systematic applies with `samples`."
    )
