"""Counting N_j with a `generated` expression, where the true decays are not the candidates themselves."""

from dataclasses import dataclass

import numpy as np

from taubr.counts.filling.compiling.terms import GeneratedTerms
from taubr.counts.filling.tallying.candidates import not_finite_error
from taubr.counts.filling.tallying.items import Items, find_items
from taubr.counts.filling.tallying.outer_products import Contribution
from taubr.counts.tally import ALL, Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation


@dataclass(frozen=True)
class GeneratedDecays:
    """What one mode's `generated` expression counts in a chunk. Its N_j is the sum of counts * weights.

    Attributes:
        items: What the expression runs over.
        kept: The positions among those of the items that hold a decay and pass the cut, of shape (kept,).
        counts: The number of decays in each of them, of shape (kept,).
        weights: The weight of each, of shape (kept,).
        dropped: The positions of the items that hold a decay and fail the cut.
    """

    items: Items
    kept: Array
    counts: Array
    weights: Array
    dropped: Array


def find_generated(terms: GeneratedTerms, evaluation: Evaluation, kept_rows: Array | None) -> GeneratedDecays:
    """Return the decays that a `generated` expression counts in a chunk.

    Args:
        terms: The expression, with its cut and weight.
        evaluation: The chunk.
        kept_rows: Which rows a closure test counts, or None for all.

    Raises:
        TaubrError: If a count or a weight is not finite, or if what should be sums of weights are single decays.
    """
    items = find_items([terms.count], evaluation)
    counts = items.doubles(terms.count, evaluation)
    is_kept = counts != 0
    if terms.must_be_sums and _look_like_single_decays(counts):
        raise TaubrError(
            f"{terms.count.key} counts single decays, in a tree that lacks the branches of the sample's `cut` or "
            "`weight`. Give `generated` its own `cut` and `weight`, 1 for none. If the sample's `cut` keeps a "
            "random share that this then lacks, give that share as `fraction`."
        )
    dropped = np.zeros(0, np.intp)
    if terms.cut is not None:
        passes_cut = items.passes(terms.cut, evaluation)
        dropped = np.flatnonzero(is_kept & ~passes_cut)
        is_kept &= passes_cut
    if kept_rows is not None:
        is_kept &= items.spread(kept_rows)

    kept = np.flatnonzero(is_kept)
    counts = counts[kept]
    weights = items.doubles(terms.weight, evaluation)[kept]
    for term, values in ((terms.count, counts), (terms.weight, weights)):
        if term is not None and not np.isfinite(values).all():
            first_not_finite = np.argmin(np.isfinite(values))
            raise not_finite_error(term, items, int(kept[first_not_finite]))
    return GeneratedDecays(items=items, kept=kept, counts=counts, weights=weights, dropped=dropped)


def _look_like_single_decays(counts: Array) -> bool:
    """Return whether there are more than two numbers, all of them 0, 1 or 2, and not all 0."""
    return len(counts) > 2 and bool(np.isin(counts, (0, 1, 2)).all() and counts.any())


def add_generated(tally: Tally, *, columns: Array, counts: Array, weights: Array, events: Array) -> Contribution:
    """Add generated decays to the tally's last row, in place.

    An item with c decays of weight w adds c w to N_j, and |c| w^2 to its sum of squares, which is over single decays.
    That the c decays come together is left to the outer products, which gain (c w)^2.

    Args:
        tally: The tally to fill.
        columns: The column of each item. This and the next three have the shape (items,).
        counts: The number of decays in each item.
        weights: The weight of each item.
        events: The event of each item, in ascending order.

    Returns:
        What the sum of the outer products is to be made from.
    """
    n_rows, n_columns = tally.sums.shape
    amounts = counts * weights
    tally.sums[ALL] += np.bincount(columns, amounts, n_columns)
    tally.squares[ALL] += np.bincount(columns, np.abs(counts) * weights**2, n_columns)

    # There is one code for each column that occurs, and it enters the last row alone.
    code_columns = np.flatnonzero(np.bincount(columns, minlength=1))
    code_rows = np.zeros((len(code_columns), n_rows), bool)
    code_rows[:, ALL] = True
    codes = np.searchsorted(code_columns, columns)
    return Contribution(
        codes=codes,
        weights=amounts,
        grouping=events,
        columns=code_columns,
        rows=code_rows,
        squares=np.bincount(codes, np.square(amounts)),
    )
