"""Warnings about which files were counted."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath

import numpy as np

from taubr.counts.counts import Counts
from taubr.diagnostics.solved_period import NOTICEABLE
from taubr.errors import listed
from taubr.redaction import MARK
from taubr.stats.covariance import Floats
from taubr.warnings.warning import CodedWarning


def skipped_file(sample: str, reason: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text("skipped_file", f"a file of {sample} was skipped: {reason}")


def near_copies(sample: str, path: str, other: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "near_copies",
        (
            f"{path} and {other} in {sample} have one size and UUID, but differ in some bytes. Both are counted: if one is "
            "a damaged or edited copy of the other, leave it out."
        ),
    )


def never_closed(path: str, entries: int) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "never_closed",
        (
            f"{path} was never closed. The {entries} entries that were saved are counted, and any later ones are lost. "
            "Check that the luminosity or `generated` is for those alone."
        ),
    )


def hidden_by_tree(sample: str, name: str, tree: str, friend: str) -> Iterator[CodedWarning]:
    yield CodedWarning.from_text(
        "hidden_by_tree",
        (
            f"in {sample}, {name!r} has other values in the tree {tree!r} than in the friend {friend!r}. As in ROOT, the "
            "tree's are used. To choose, write NAME.BRANCH, where the two have different names."
        ),
    )


def _name(path: str) -> str:
    return PurePath(path).name.removesuffix(f"?{MARK}")


def other_files(counts: Counts, named: Mapping[str, Sequence[str]]) -> Iterator[CodedWarning]:
    """`named` holds the files that the config names now, for the samples where they are at hand."""
    skipped = set(map(_name, counts.skipped))
    for sample, paths in named.items():
        counted = {_name(file.path) for file in counts.inputs if file.sample == sample}
        odd = sorted(({PurePath(path).name for path in paths} ^ counted) - skipped)
        if counted and odd:
            yield CodedWarning.from_text(
                "other_files", f"the counts of {sample} and the config's files differ in {listed(odd)}."
            )


def old_weights(shifts: Floats, errors: Floats) -> Iterator[CodedWarning]:
    """`shifts` are what weighing a fit by its predicted counts would move the ratios by."""
    sigmas = (np.abs(shifts) / np.where(errors > 0, errors, np.inf)).max()
    if sigmas > NOTICEABLE:
        yield CodedWarning.from_text(
            "old_weights",
            (
                "counts of format 1 are fitted as taubr 0.1 did, with the observed counts as variances. That biases a "
                f"ratio by {sigmas:.1f} sigma here. Count again."
            ),
        )
