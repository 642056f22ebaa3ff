"""Warnings about histograms that stand in for events.

A histogram's arrays include its flow bins, so their positions are ROOT's bin numbers. Unless a comment says otherwise,
the thresholds here are judgements.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from taubr.counts.squares import effective_entries, is_heavy, is_one_entry, is_whole, typical_weight, was_set
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import quote_names
from taubr.expressions.columns import Array
from taubr.reading.histograms import Histogram
from taubr.warnings.warning import CodedWarning

# Where adding 1 to a bin stops working, by the last letter of the class: a float has 24 bits of mantissa, and the
# others are signed integers of 8, 16 and 32 bits.
_SATURATION = {"F": 2**24, "C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1}
_FLOAT_PRECISION = 2.0**-24  # the most that one fill rounds a float's bin, relative to its content
_ROUNDING = 1e-6  # a guard against the rounding of single precision
_CLEARLY_ABOVE_ONE = 1.001  # likewise, for a ratio of two long sums

_ROUNDING_SIGMAS = 0.5  # the rounding that matters, in units of the histogram's statistical error
_UNLIKE_WEIGHTS_SIGMAS = 5  # how clearly the selected entries must differ in weight from the rest
_LEAST_INEFFICIENCY = 0.01  # a floor on 1 - eps, so that the noise of that difference is not 0 at eps = 1
_VARIANCE_CHANGE = 0.2  # the change of a variance that matters, which is 10% of the error
_LUMP_FACTOR = 10  # an entry this many times heavier than another may be a sum of events, and not one event
_LEAST_ENTRIES = 10  # the effective entries that a bin needs to show that its weights are signed
_LEAST_CUTFLOW_STEPS = 3  # fewer bins than this often fall by chance
_MOST_BIN_DIGITS = 9  # no axis has more bins than that, and int() refuses very long text


def check_storage(selected: Histogram, denominator: Histogram | None) -> Iterator[CodedWarning]:
    """Warn if a histogram or its denominator has lost counts, or if the first lacks its sums of squared weights."""
    yield from saturated(selected)
    if denominator:
        yield from saturated(denominator)
    if _lacks_squared_weights(selected, denominator):
        yield CodedWarning(
            code="missing_sumw2",
            template=(
                "{histogram} is weighted or scaled but has no sums of squared weights, so its errors are wrong. "
                "Fill it event by event with Sumw2, or with Weight storage."
            ),
            shown={"histogram": selected.name},
        )
    elif selected.maybe_weighted:
        yield CodedWarning(
            code="maybe_weighted_histogram",
            template=(
                "{histogram} has no sums of squared weights, and was filled with weights or computed from others. "
                "Its errors are right only if every weight was 1. Fill it with Weight storage."
            ),
            shown={"histogram": selected.name},
        )


def _lacks_squared_weights(selected: Histogram, denominator: Histogram | None) -> bool:
    """Return whether a histogram is weighted, while its squared weights are absent or were not summed by event."""
    values = selected.values
    holds_counts = is_whole(values).all() and (values >= 0).all()
    if selected.variances is None:
        # Weights of +-1 leave whole numbers, but show in ROOT's running sums or in the denominator's squares.
        sums_show_weights = selected.sum_w > 0 and selected.sum_w2 > selected.sum_w * _CLEARLY_ABOVE_ONE
        return bool(not holds_counts or sums_show_weights or _has_signed_weights(denominator))

    is_filled = values != 0
    if holds_counts or not is_filled.any():
        return False
    sums = np.abs(values[is_filled])
    squares = selected.variances[is_filled]
    if is_one_entry(sums, squares).all() and sums.max() > _LUMP_FACTOR * sums.min():
        return True  # each bin was filled once, with its whole content as the weight
    # Squares that equal the contents are the Poisson errors of predicted data, but say nothing of an MC's size.
    is_mc = values.ndim == 2
    if is_mc:
        return bool(was_set(sums, squares).all())
    return not squares.any()


def _has_signed_weights(denominator: Histogram | None) -> bool:
    """Return whether some bin of over 10 effective entries has 1.001 < sum(w^2) / |sum(w)| < 10, as for w = +-1."""
    if denominator is None or denominator.variances is None:
        return False
    weights = typical_weight(denominator.values, denominator.variances)
    is_like_signed = (weights > _CLEARLY_ABOVE_ONE) & (weights < _LUMP_FACTOR)
    has_enough_entries = denominator.values > _LEAST_ENTRIES * weights
    return bool((is_like_signed & has_enough_entries).any())


def saturated(histogram: Histogram) -> Iterator[CodedWarning]:
    """Warn if a histogram of floats or integers, or either part of a TEfficiency, has lost counts."""
    yield from _lost_counts(histogram)
    if histogram.total:
        yield from _lost_counts(histogram.total)


def _lost_counts(histogram: Histogram) -> Iterator[CodedWarning]:
    """Warn if a bin has reached the limit of its type, or else if rounding has moved the bins noticeably."""
    bin_type = histogram.kind[-1:]
    if bin_type not in _SATURATION:
        return
    class_of_doubles = f"{histogram.kind[:3]}D"
    if _most_fills(histogram) >= _SATURATION[bin_type] * (1 - _ROUNDING):
        limit = "2^24 entries" if bin_type == "F" else str(_SATURATION[bin_type])
        yield CodedWarning(
            code="saturated_histogram",
            template="{histogram} is a {kind} with a bin at or past {limit}, where it stops counting. Fill a {better}.",
            shown={"histogram": histogram.name, "kind": histogram.kind, "limit": limit, "better": class_of_doubles},
        )
        return
    relative_loss = _relative_rounding_loss(histogram)
    if relative_loss:
        yield CodedWarning(
            code="rounded_histogram",
            template=(
                "{histogram} is a {kind} whose bins are {loss:.2%} off the weights that were filled, "
                "through rounding. Fill a {better}."
            ),
            shown={"histogram": histogram.name, "kind": histogram.kind, "better": class_of_doubles},
            measured={"loss": relative_loss},
        )


def _most_fills(histogram: Histogram) -> float:
    """Return the largest content of a bin; or, for weighted floats, an estimate of the most fills that one had."""
    contents = np.abs(histogram.values)
    variances = histogram.variances
    if not histogram.kind.endswith("F") or variances is None or not variances.any():
        return float(contents.max())
    # A float stalls after 2^24 fills whatever their weight, while its squares go on growing.
    fills_by_share_of_squares = histogram.entries * variances / variances.sum()
    return float(np.maximum(effective_entries(contents, variances), fills_by_share_of_squares).max())


def _relative_rounding_loss(histogram: Histogram) -> float:
    """Return |sum of the bins - sum(w)| / |sum(w)|, where sum(w) is ROOT's own sum in double precision.

    It is 0 if the gap is within half the statistical error sqrt(sum(w^2)), or is more than rounding can cause.
    """
    values = histogram.values
    inner_values = values[(slice(1, -1),) * values.ndim]
    # ROOT's sum leaves out the flow bins, unless StatOverflows was set.
    gap = min(abs(inner_values.sum() - histogram.sum_w), abs(values.sum() - histogram.sum_w))
    largest_possible_gap = np.inf
    if histogram.kind.endswith("F"):  # a larger gap has another cause, such as an axis range
        largest_possible_gap = histogram.entries * np.abs(values).max() * _FLOAT_PRECISION
    if histogram.sum_w and _ROUNDING_SIGMAS * np.sqrt(histogram.squares.sum()) < gap <= largest_possible_gap:
        return float(gap / abs(histogram.sum_w))
    return 0


def denominator_weights_differ(selected: Histogram, tally: Tally, is_open: Array) -> Iterator[CodedWarning]:
    """Warn if a mode's selected entries may have a scale factor that its denominator lacks.

    With n the sum of the selected weights, N that of all, and eps = n / N,

        N^2 var(eps) = var(n) - 2 eps cov(n, N) + eps^2 var(N).

    The tally takes the weights to be the events' own, which gives one cov(n, N). A scale factor would make it
    n var(N) / N. The warning needs the two to differ by 5 sigma, and var(eps) by 20%.

    Args:
        selected: The histogram of the selected candidates.
        tally: Its sums, with the denominator in the last row.
        is_open: Whether each mode was taken to have no scale factor for want of evidence, of shape (modes,).
    """
    selected_sums = tally.sums[:PRESELECTED].sum(axis=0)  # (modes,)
    selected_squares = tally.squares[:PRESELECTED].sum(axis=0)
    generated = tally.sums[ALL]
    generated_squares = tally.squares[ALL]
    efficiency = selected_sums / np.where(generated > 0, generated, np.inf)

    assumed_covariance = tally.cross[:PRESELECTED].sum(axis=0)
    covariance_with_factor = selected_sums * typical_weight(generated, generated_squares)
    selected_entries = np.maximum(effective_entries(selected_sums, selected_squares), 1)
    noise = selected_squares * np.sqrt(np.maximum(1 - efficiency, _LEAST_INEFFICIENCY) / selected_entries)
    is_significant = np.abs(assumed_covariance - covariance_with_factor) > _UNLIKE_WEIGHTS_SIGMAS * noise

    assumed_variance = selected_squares - 2 * efficiency * assumed_covariance + efficiency**2 * generated_squares
    variance_with_factor = (
        selected_squares - 2 * efficiency * covariance_with_factor + efficiency**2 * generated_squares
    )
    changes_error = np.abs(variance_with_factor - assumed_variance) > _VARIANCE_CHANGE * np.abs(assumed_variance)

    if (is_open & is_significant & changes_error & (variance_with_factor > 0)).any():
        yield CodedWarning(
            code="denominator_weights_differ",
            template=(
                "the entries of {histogram} are weighted unlike those of its denominator. The errors take that to "
                "come from the events' own weights, and are over 10% off if it is a scale factor. If it is, count from "
                "ntuples with `scale_factor`; if not, fill the unselected into the flow bins too."
            ),
            shown={"histogram": selected.name},
        )


def heavy_total(name: str, totals: Array, squares: Array, tally: Tally, row: int) -> Iterator[CodedWarning]:
    """Warn if a total's entries weigh far more than the candidates, and could be either sums or heavy events.

    Where all candidates weigh the same, heavy entries must be sums, and are treated so. Where their weights vary, that
    cannot be told. It matters if the total's relative variance, 1 / (its effective entries), is over 20% of that of
    the candidates.

    Args:
        name: What the message calls the total.
        totals: The total of each column of the tally, of shape (columns,).
        squares: The sums of the squares of its entries, of shape (columns,).
        tally: The sample's sums.
        row: The row of the tally that holds all its candidates.
    """
    candidate_sums = tally.sums[row]
    candidate_squares = tally.squares[row]
    effective_candidates = effective_entries(candidate_sums, candidate_squares)
    has_heavy_entries = is_heavy(totals, squares, candidate_sums, candidate_squares)
    weights_vary = ~is_whole(effective_candidates)
    changes_error = (totals != 0) & (effective_entries(totals, squares) * _VARIANCE_CHANGE < effective_candidates)
    if (has_heavy_entries & weights_vary & changes_error).any():
        yield CodedWarning(
            code="heavy_total_entries",
            template=(
                "the entries of {total} weigh far more than the candidates. They are either sums, one a job, or heavy "
                "events, and the errors depend on which. If they are sums, store them without squared weights."
            ),
            shown={"total": name},
        )


def ambiguous_bin_order(
    axes: Sequence[tuple[Histogram, int]], names: Sequence[str], section: str
) -> Iterator[CodedWarning]:
    """Warn of an axis without labels, if another histogram has the same names in an order that is not the config's.

    Args:
        axes: Histograms, each with the number of its axis of the modes; or each with that of the selections.
        names: The modes or the selections, in the config's order.
        section: "modes" or "selections".
    """
    for (labelled, labelled_axis), (unlabelled, unlabelled_axis) in permutations(axes, 2):
        if unlabelled.labels[unlabelled_axis] or not unlabelled.values.any():
            continue
        labels = [label.strip() for _, label in sorted(labelled.labels[labelled_axis].items())]
        histogram_order = [label for label in labels if label in names]
        config_order = [name for name in names if name in histogram_order]
        if histogram_order != config_order:
            yield CodedWarning(
                code="ambiguous_bin_order",
                template=(
                    "{unlabelled} has no labels, and its bins could follow `{section}` or the labels of {labelled} "
                    "({labels}). A wrong guess gives each another's count. Label both, or list `{section}` in the "
                    "order that they share."
                ),
                shown={
                    "unlabelled": unlabelled.name,
                    "labelled": labelled.name,
                    "section": section,
                    "labels": quote_names(histogram_order),
                },
            )


def repeated_labels(where: str, labels: Sequence[str], names: Sequence[str]) -> Iterator[CodedWarning]:
    """Warn if any of the modes or selections in `names` is the label of several bins of the axis `where`."""
    repeated = [name for name in names if labels.count(name) > 1]
    if repeated:
        yield CodedWarning(
            code="repeated_bin_labels",
            template="{axis} has several bins labelled {labels}, which are added up. Give each bin its own label.",
            shown={"axis": where, "labels": quote_names(repeated)},
        )


def numeric_bin_label(cutflow: Histogram, name: str) -> Iterator[CodedWarning]:
    """Warn if a bin's `name`, such as "1", is the label of one bin and the number of another with another content."""
    if not name.isdecimal() or len(name) > _MOST_BIN_DIGITS:
        return
    named_number = int(name)
    bin_count = len(cutflow.values) - 2
    if not 1 <= named_number <= bin_count:
        return
    for number, label in cutflow.labels[0].items():
        if label == name and cutflow.values[number] != cutflow.values[named_number]:
            yield CodedWarning(
                code="numeric_bin_label",
                template=(
                    "bin {name} of {histogram} is taken to be the one labelled {name!r}, whose number is "
                    "{number}, and not bin number {name}. Give the bins labels that are not numbers."
                ),
                shown={"name": name, "histogram": cutflow.name, "number": str(number)},
            )


def cutflow_as_total(total: Histogram, selections: Sequence[str]) -> Iterator[CodedWarning]:
    """Warn if a total seems to be a cutflow: no label is a selection, and three or more filled bins never rise."""
    labels = list(total.labels[0].values())
    if total.values.ndim != 1 or not labels or any(label in selections for label in labels):
        return
    contents = total.values[1:-1]
    steps = contents[contents != 0]
    if len(steps) >= _LEAST_CUTFLOW_STEPS and (np.diff(steps) <= 0).all():
        yield CodedWarning(
            code="cutflow_as_total",
            template=(
                "{histogram} looks like a cutflow ({labels}), but all its bins are added up to give the total. "
                "If it is one, give the right bin's content as a number."
            ),
            shown={"histogram": total.name, "labels": quote_names(labels)},
        )


def unmatched_in_flow_bins(selected: Histogram, is_unmatched: Array) -> Iterator[CodedWarning]:
    """Warn if the flow bins of the truth axis hold selected candidates.

    Args:
        selected: The MC's histogram of modes against selections.
        is_unmatched: Whether each bin of the truth axis holds selected candidates and is of no mode. The caller has
            refused any such bin that is not a flow bin.
    """
    if is_unmatched.any():
        yield CodedWarning(
            code="unmatched_in_flow_bins",
            template="{histogram} has selected candidates in the flow bins of its truth axis. They are left out.",
            shown={"histogram": selected.name},
        )


def nothing_unselected(selected: Histogram, unselected: Array) -> Iterator[CodedWarning]:
    """Warn if a histogram that is its own denominator holds only selected candidates.

    Args:
        selected: The MC's histogram of modes against selections.
        unselected: Its contents in the bins of no selection, of shape (such bins, modes).
    """
    if not unselected.any():
        yield CodedWarning(
            code="no_unselected_candidates",
            template=(
                "{histogram} has no unselected candidates in its flow bins, so each mode's efficiencies sum to 1. "
                "If that is not meant, give `generated`."
            ),
            shown={"histogram": selected.name},
        )


def missing_bin_labels(histogram: Histogram, where: str, absent: Sequence[str]) -> Iterator[CodedWarning]:
    """Warn if some modes or selections are `absent` from the labels of the axis `where`, unless all bins are empty."""
    if absent and histogram.values.any():
        yield CodedWarning(
            code="missing_bin_labels",
            template="{axis} has no bin labelled {labels}, so that counts as empty there.",
            shown={"axis": where, "labels": quote_names(absent)},
        )


def unknown_bin_labels(where: str, labels: Sequence[str], section: str) -> Iterator[CodedWarning]:
    """Warn if the axis `where` has labels, though its bins are taken in order as none is a name in `section`."""
    if labels:
        yield CodedWarning(
            code="unknown_bin_labels",
            template=(
                "the labels on {axis} ({labels}) match none of the {section}, so its bins are taken in "
                "order. Check `truth_axis` and the names."
            ),
            shown={"axis": where, "labels": quote_names(labels), "section": section},
        )
