"""Warnings about which files were counted."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath

import numpy as np

from taubr.counts.counts import Counts
from taubr.diagnostics.evidence import NOTICEABLE
from taubr.errors import listed
from taubr.stats.covariance import Floats


def skipped_file(sample: str, reason: str) -> Iterator[str]:
    yield f"a file of {sample} was skipped: {reason}"


def other_files(counts: Counts, named: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """`named` holds the files that the config names now, for the samples where they are at hand."""
    skipped = {PurePath(path).name for path in counts.skipped}
    for sample, paths in named.items():
        counted = {PurePath(file.path).name for file in counts.inputs if file.sample == sample}
        odd = sorted(({PurePath(path).name for path in paths} ^ counted) - skipped)
        if counted and odd:
            yield f"the counts of {sample} and the config's files differ in {listed(odd)}."


def old_weights(shifts: Floats, errors: Floats) -> Iterator[str]:
    """`shifts` are what weighing a fit by its predicted counts would move the ratios by."""
    sigmas = (np.abs(shifts) / np.where(errors > 0, errors, np.inf)).max()
    if sigmas > NOTICEABLE:
        yield (
            "counts of format 1 are fitted as taubr 0.1 did, with the observed counts as variances. That biases a "
            f"ratio by {sigmas:.1f} sigma here. Count again."
        )
