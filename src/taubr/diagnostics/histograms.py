"""Warnings about histograms that stand in for events."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from taubr.counts.squares import effective, is_heavy, is_one_entry, is_whole, typical_weight, was_set
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import listed
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning

# Where adding 1 to a bin stops working, by the last letter of the class.
_SATURATION = {"F": 2**24, "C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1}
_DRIFT_SIGMAS = 0.5  # of the histogram's statistical error
_UNLIKE_SIGMAS = 5
_ERROR_CHANGE = 0.1
_LUMP_SPREAD = 10  # largest over smallest bin, beyond which single entries are not single events


def storage(selected: Histogram, denominator: Histogram | None) -> Iterator[CodedWarning]:
    yield from saturated(selected)
    if denominator:
        yield from saturated(denominator)
    if _lacks_squares(selected, denominator):
        yield CodedWarning.from_text(
            "storage",
            (
                f"{selected.name} is weighted or scaled but has no sums of squared weights, so its errors are wrong. "
                "Fill it event by event with Sumw2, or with Weight storage."
            ),
        )
    elif selected.maybe_weighted:
        yield CodedWarning.from_text(
            "storage",
            (
                f"{selected.name} has no sums of squared weights, and was filled with weights or computed from others. "
                "Its errors are right only if every weight was 1. Fill it with Weight storage."
            ),
        )


def _lacks_squares(selected: Histogram, denominator: Histogram | None) -> bool:
    values, filled = selected.values, selected.values != 0
    are_counts = is_whole(values).all() and (values >= 0).all()
    if selected.variances is None:
        # Weights of +-1 leave whole numbers, but show in ROOT's running sums or in the denominator's squares.
        is_signed = False
        if denominator and denominator.variances is not None:
            ratios = typical_weight(denominator.values, denominator.variances)
            is_signed = bool(
                ((ratios > 1.001) & (ratios < _LUMP_SPREAD) & (denominator.values > _LUMP_SPREAD * ratios)).any()
            )
        return bool(not are_counts or is_signed or selected.sum_w2 > selected.sum_w * 1.001 > 0)
    if are_counts or not filled.any():
        return False
    sums, squares = np.abs(values[filled]), selected.variances[filled]
    are_lumps = is_one_entry(sums, squares).all() and sums.max() > _LUMP_SPREAD * sums.min()
    # Squares that equal the contents are the Poisson errors of predicted data, but say nothing of an MC's size.
    are_set = was_set(sums, squares).all() if values.ndim == 2 else not squares.any()
    return bool(are_lumps or are_set)


def saturated(histogram: Histogram) -> Iterator[CodedWarning]:
    for part in filter(None, (histogram, histogram.total)):
        if (letter := part.kind[-1:]) not in _SATURATION:
            continue
        fills = np.abs(part.values)
        if letter == "F" and part.variances is not None and part.variances.any():
            # A float stalls after 2^24 fills whatever their weight, while its squares go on growing.
            fills = np.maximum(effective(fills, part.variances), part.entries * part.variances / part.variances.sum())
        if fills.max() >= _SATURATION[letter] * (1 - 1e-6):
            shown = "2^24 entries" if letter == "F" else _SATURATION[letter]
            yield CodedWarning.from_text(
                "saturated",
                (
                    f"{part.name} is a {part.kind} with a bin at or past {shown}, where it stops counting. "
                    f"Fill a {part.kind[:3]}D."
                ),
            )
        elif drift := _drift(part):
            yield CodedWarning.from_text(
                "saturated",
                (
                    f"{part.name} is a {part.kind} whose bins are {drift:.2%} off the weights that were filled, "
                    f"through rounding. Fill a {part.kind[:3]}D."
                ),
            )


def _drift(histogram: Histogram) -> float:
    """How far the bins are from ROOT's own sum of the weights, relatively. Zero if that does not matter."""
    values = histogram.values
    inner = values[(slice(1, -1),) * values.ndim]
    lost = min(abs(bins.sum() - histogram.sum_w) for bins in (inner, values))  # with StatOverflows, flow bins count
    # A fill rounds a float by 2^-24 at most. A larger gap has another cause, such as an axis range.
    possible = histogram.entries * np.abs(values).max() * 2.0**-24 if histogram.kind[-1] == "F" else np.inf
    matters = histogram.sum_w and _DRIFT_SIGMAS * np.sqrt(histogram.squares.sum()) < lost <= possible
    return float(lost / abs(histogram.sum_w)) if matters else 0


def unlike_weights(selected: Histogram, tally: Tally, is_open: Array) -> Iterator[CodedWarning]:
    """For the modes taken to have no scale factor, whose selected nevertheless weigh more or less than the rest."""
    n, squares, cross = (cells[:PRESELECTED].sum(axis=0) for cells in (tally.sums, tally.squares, tally.cross))
    eps = n / np.where(tally.sums[ALL] > 0, tally.sums[ALL], np.inf)
    with_factor = n * typical_weight(tally.sums[ALL], tally.squares[ALL])
    taken, other = (squares - 2 * eps * product + eps**2 * tally.squares[ALL] for product in (cross, with_factor))
    noise = squares * np.sqrt(np.maximum(1 - eps, 0.01) / np.maximum(effective(n, squares), 1))
    differ = np.abs(cross - with_factor) > _UNLIKE_SIGMAS * noise
    matters = np.abs(other - taken) > 2 * _ERROR_CHANGE * np.abs(taken)
    if (is_open & differ & matters & (other > 0)).any():
        yield CodedWarning.from_text(
            "unlike_weights",
            (
                f"the entries of {selected.name} are weighted unlike those of its denominator. The errors take that to "
                "come from the events' own weights, and are over 10% off if it is a scale factor. If it is, count from "
                "ntuples with `scale_factor`; if not, fill the unselected into the flow bins too."
            ),
        )


def heavy_total(name: str, totals: Array, squares: Array, tally: Tally, row: int) -> Iterator[CodedWarning]:
    """Beside candidates whose weights vary, lumps cannot be told from heavy events. `row` holds the candidates."""
    seen, seen_squares = tally.sums[row], tally.squares[row]
    candidates = effective(seen, seen_squares)
    matters = (totals != 0) & (effective(totals, squares) * 2 * _ERROR_CHANGE < candidates)
    if (is_heavy(totals, squares, seen, seen_squares) & ~is_whole(candidates) & matters).any():
        yield CodedWarning.from_text(
            "heavy_total",
            (
                f"the entries of {name} weigh far more than the candidates. They are either sums, one a job, or heavy "
                "events, and the errors depend on which. If they are sums, store them without squared weights."
            ),
        )


def unlabelled_sibling(
    axes: Sequence[tuple[Histogram, int]], names: Sequence[str], section: str
) -> Iterator[CodedWarning]:
    """Each is a histogram with its axis of the modes, or each of the selections."""
    for (labelled, axis), (bare, bare_axis) in permutations(axes, 2):
        labels = [label.strip() for _, label in sorted(labelled.labels[axis].items())]
        order = [label for label in labels if label in names]
        is_moved = order != [name for name in names if name in order]
        if is_moved and not bare.labels[bare_axis] and bare.values.any():
            yield CodedWarning.from_text(
                "unlabelled_sibling",
                (
                    f"{bare.name} has no labels, and its bins could follow `{section}` or the labels of {labelled.name} "
                    f"({listed(order)}). A wrong guess gives each another's count. Label both, or list `{section}` in the "
                    "order that they share."
                ),
            )


def repeated_labels(where: str, labels: Sequence[str], names: Sequence[str]) -> Iterator[CodedWarning]:
    if repeated := [name for name in names if labels.count(name) > 1]:
        yield CodedWarning.from_text(
            "repeated_labels",
            f"{where} has several bins labelled {listed(repeated)}, which are added up. Give each bin its own label.",
        )


def label_or_number(cutflow: Histogram, name: str) -> Iterator[CodedWarning]:
    labels, values = cutflow.labels[0], cutflow.values
    if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(values) - 2:
        for number, label in labels.items():
            if label == name and values[number] != values[int(name)]:
                yield CodedWarning.from_text(
                    "label_or_number",
                    (
                        f"bin {name} of {cutflow.name} is taken to be the one labelled {name!r}, whose number is "
                        f"{number}, and not bin number {name}. Give the bins labels that are not numbers."
                    ),
                )


def cutflow_as_total(total: Histogram, selections: Sequence[str]) -> Iterator[CodedWarning]:
    steps = total.values[1:-1][total.values[1:-1] != 0] if total.values.ndim == 1 else np.zeros(0)
    labels = list(total.labels[0].values())
    if labels and not set(labels) & set(selections) and len(steps) > 2 and (np.diff(steps) <= 0).all():
        yield CodedWarning.from_text(
            "cutflow_as_total",
            (
                f"{total.name} looks like a cutflow ({listed(labels)}), but all its bins are added up to give the total. "
                "If it is one, give the right bin's content as a number."
            ),
        )


def unmatched_in_flow_bins(selected: Histogram, strays: Array) -> Iterator[CodedWarning]:
    if strays.any():
        yield CodedWarning.from_text(
            "unmatched_in_flow_bins",
            f"{selected.name} has selected candidates in the flow bins of its truth axis. They are left out.",
        )


def nothing_unselected(selected: Histogram, unselected: Array) -> Iterator[CodedWarning]:
    if not unselected.any():
        yield CodedWarning.from_text(
            "nothing_unselected",
            (
                f"{selected.name} has no unselected candidates in its flow bins, so each mode's efficiencies sum to 1. "
                "If that is not meant, give `generated`."
            ),
        )


def absent_labels(histogram: Histogram, where: str, absent: Sequence[str]) -> Iterator[CodedWarning]:
    if absent and histogram.values.any():
        yield CodedWarning.from_text(
            "absent_labels", f"{where} has no bin labelled {listed(absent)}, so that counts as empty there."
        )


def foreign_labels(where: str, labels: Sequence[str], section: str) -> Iterator[CodedWarning]:
    if labels:
        yield CodedWarning.from_text(
            "foreign_labels",
            (
                f"the labels on {where} ({listed(labels)}) match none of the {section}, so its bins are taken in "
                "order. Check `truth_axis` and the names."
            ),
        )
