"""Warnings about the backgrounds."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.errors import listed
from taubr.stats.model import Model, Observed


def inconsistent_backgrounds(model: Model, data: Observed, rows: list[int]) -> Iterator[str]:
    """A selection that follows from others is left out, so its backgrounds must follow from theirs too."""
    for period, span in model.spans():
        kept = np.isin(np.arange(span.start, span.stop - 1), rows)
        if kept.all():
            continue
        spread = data.covariance[span]
        known = np.hstack([period.efficiency.mean, spread / np.abs(spread).max(initial=1e-300)])[:-1]
        relations = np.linalg.lstsq(known[kept].T, known[~kept].T)[0].T
        for name, background in period.backgrounds.items():
            counts = background.unscaled.counts
            is_off = np.abs(relations @ counts[:-1][kept] - counts[:-1][~kept]) > 1e-4 * np.abs(counts).max()
            if odd := listed(compress(compress(period.selections, ~kept), is_off)):
                yield (
                    f"the selection {odd} follows from earlier ones and is left out, but its count in "
                    f"backgrounds.{name} does not follow from theirs. Check those counts."
                )
