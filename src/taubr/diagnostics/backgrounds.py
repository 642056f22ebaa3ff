"""Warnings about the backgrounds."""

from collections.abc import Iterator

import numpy as np

from taubr.errors import listed
from taubr.stats.problem import Problem


def inconsistent_backgrounds(problem: Problem, rows: list[int]) -> Iterator[str]:
    """A selection that follows from others is left out, so its backgrounds must follow from theirs too."""
    dropped = [row for row in range(len(problem.selections)) if row not in rows]
    if not dropped:
        return
    known = np.hstack(
        [problem.efficiency, problem.data.covariance / np.abs(problem.data.covariance).max(initial=1e-300)]
    )
    relations = np.linalg.lstsq(known[rows].T, known[dropped].T)[0].T
    for name, background in problem.backgrounds.items():
        off = np.abs(relations @ background.counts[rows] - background.counts[dropped])
        odd = [
            problem.selections[row]
            for row, size in zip(dropped, off, strict=True)
            if size > 1e-4 * np.abs(background.counts).max()
        ]
        if odd:
            yield (
                f"the selection {listed(odd)} follows from earlier ones and is left out, but its count in "
                f"backgrounds.{name} does not follow from theirs. Check those counts."
            )
