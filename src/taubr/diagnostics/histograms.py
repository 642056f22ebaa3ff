"""Warnings about histograms that stand in for events."""

from collections.abc import Iterator, Sequence

import numpy as np

from taubr.counts.exclusive import has_own_weights, typical_weights
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import listed
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram

# Where adding 1 to a bin stops working, by the last letter of the class.
_SATURATION = {"F": 2**24, "C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1}
_ENTRIES_TO_ROUND = 10_000  # effective ones in a bin. Fewer cannot lose a noticeable part
_NOTICEABLE_LOSS = 0.5  # of the statistical error
_UNLIKE_VARIANCES = 0.2


def storage(selected: Histogram, denominator: Histogram | None) -> Iterator[str]:
    yield from saturated(selected)
    if denominator:
        yield from saturated(denominator)
    if selected.lacks_squares:
        yield (
            f"{selected.name} is weighted or scaled but has no sums of squared weights, so its errors are wrong. "
            "Fill it with Sumw2, or with Weight storage."
        )


def saturated(histogram: Histogram) -> Iterator[str]:
    for part in filter(None, (histogram, histogram.total)):
        limit = _SATURATION.get(part.kind[-1:], np.inf)
        if np.abs(part.values).max() >= limit:
            shown = "2^24" if part.kind[-1] == "F" else limit
            yield (
                f"{part.name} is a {part.kind} with a bin at or past {shown}, where it stops counting. "
                f"Fill a {part.kind[:3]}D."
            )
        elif part.kind.endswith("F"):
            yield from _rounded_away(part)


def _rounded_away(histogram: Histogram) -> Iterator[str]:
    """Single precision loses small weights long before 2^24, and Scale hides that. ROOT's own sum shows the loss."""
    inner = (slice(1, -1),) * histogram.values.ndim
    lost = min(abs(histogram.filled - bins.sum()) for bins in (histogram.values[inner], histogram.values))
    is_full = (histogram.values**2 > _ENTRIES_TO_ROUND * histogram.squares).any()
    if histogram.filled and is_full and lost > _NOTICEABLE_LOSS * np.sqrt(histogram.squares[inner].sum()):
        yield (
            f"{histogram.name} is a {histogram.kind} whose bins differ by {lost / abs(histogram.filled):.2%} from the "
            "weights that were filled, as single precision rounds them or stops counting. Fill a "
            f"{histogram.kind[:3]}D."
        )


def unlike_weights(sample: str, tally: Tally) -> Iterator[str]:
    """Weights that depend on the selection look like a scale factor in the numerator alone, but give other errors."""
    entries, total = typical_weights(tally)
    sums, squares = tally.sums[PRESELECTED], tally.squares[PRESELECTED]
    share = sums / np.where(tally.sums[ALL] != 0, tally.sums[ALL], np.inf)
    # The variance of the share, times N^2, if the weights are the same and if they are not.
    same, scaled = (squares - 2 * share * cross + share**2 * tally.squares[ALL] for cross in (squares, sums * total))
    is_unlike = np.abs(entries / total - 1) > 4 * np.sqrt(squares) / np.where(sums != 0, np.abs(sums), np.inf) + 1e-6
    if (is_unlike & ~has_own_weights(tally) & (np.abs(same - scaled) > _UNLIKE_VARIANCES * same)).any():
        yield (
            f"the histograms of {sample} have other typical weights for the selected than for the total. They are "
            "taken to be filled with the same weights; if the selected alone have a scale factor, the errors are off "
            "by over 10%. Count from ntuples, with `scale_factor`, or fill the unselected into the flow bins and give "
            "no total."
        )


def strays_in_flow_bins(selected: Histogram, strays: Array) -> Iterator[str]:
    if strays.any():
        yield f"{selected.name} has selected candidates in the flow bins of its truth axis. They are left out."


def nothing_unselected(selected: Histogram, unselected: Array) -> Iterator[str]:
    if not unselected.any():
        yield (
            f"{selected.name} has no unselected candidates in its flow bins, so each mode's efficiencies sum to 1. "
            "If that is not meant, give `generated`."
        )


def absent_labels(histogram: Histogram, where: str, absent: Sequence[str]) -> Iterator[str]:
    if absent and histogram.values.any():
        yield f"{where} has no bin labelled {listed(absent)}, so that counts as empty there."


def foreign_labels(where: str, labels: Sequence[str], section: str) -> Iterator[str]:
    if labels:
        yield (
            f"the labels on {where} ({listed(labels)}) match none of the {section}, so its bins are taken in "
            "order. Check `truth_axis` and the names."
        )
