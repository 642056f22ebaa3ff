"""Counting one share of a file for several periods at once, to measure what their tallies have in common.

Each period's own tallies come from `files`. This pass evaluates only their nominal expressions and cross-checks, and
reads each branch once. For each sample it makes the sparse matrix X, whose row e is what event e of a chunk adds to
the flattened tally. The cross products of two samples are then X^T Y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from taubr.counts.filling.chunks import ChunkCounter, ChunkItems
from taubr.counts.filling.files import identifier_branches, open_trees, ranges_of_whole_events
from taubr.counts.filling.plans import Plans
from taubr.counts.filling.tallying.events import event_numbers
from taubr.counts.filling.tallying.plots import count_steps_passed, enters_cutflow
from taubr.counts.overlaps import CrossProducts, Layout, OverlapKey, Overlaps, RepeatKey, Sparse, sparse_matrix
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Recipe
from taubr.errors import prefix_errors
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import Input, OpenInput


@dataclass(frozen=True)
class Reader:
    """One period's sample that reads the file.

    Attributes:
        period: The period's name.
        recipe: The sample's recipe, without variations and plots.
        input: The file, with the tree and the friends that this sample takes.
        earlier: The positions among the file's readers of those that it is compared with. Their periods sort earlier.
        required_steps: For each column of the cutflow, how many of the recipe's steps must be passed.
        cutflow: What `RepeatKey.cutflow` is for those columns.
    """

    period: str
    recipe: Recipe
    input: Input
    earlier: tuple[int, ...]
    required_steps: tuple[int, ...]
    cutflow: str


class _OpenReader(NamedTuple):
    """A reader with its tree, its plans (None for an empty tree), and the factor that the tree puts on each weight."""

    reader: Reader
    tree: TreeWithFriends
    plans: Plans | None
    tree_weight: float


class _EventMatrix(NamedTuple):
    """X, of shape (events, layout.cells), as the product by_code @ incidence. A code stands for several cells."""

    layout: Layout
    by_code: Sparse
    incidence: Sparse


class _CutflowSide(NamedTuple):
    """One side's candidates. Each array has the shape (candidates,).

    Attributes:
        rows: Each one's row in the chunk.
        columns: Its column in the tally.
        weights: Its plain weight.
        reach: The number of the cutflow's columns that it is counted in, which are the first ones.
    """

    rows: Array
    columns: Array
    weights: Array
    reach: Array


class _ReaderChunk(NamedTuple):
    """What one reader makes of a chunk.

    Attributes:
        matrices: X under each cross-check, and the nominal one under "".
        has_mode: Whether each event adds to each N_j, of shape (events, columns).
        cutflow: Its candidates, if the preselection has named steps.
    """

    matrices: dict[str, _EventMatrix]
    has_mode: Array
    cutflow: list[_CutflowSide]


class SharedFileCounter:
    """Counts what the readers of one file have in common.

    Args:
        readers: The samples that read the file.
        opened: The open files of each.

    Attributes:
        overlaps: By period, what has been counted so far.
        entries: The number of entries that have been read.
    """

    def __init__(self, readers: Sequence[Reader], opened: Sequence[OpenInput]) -> None:
        self._location = opened[0].file.location
        self._readers = [_open_reader(reader, files) for reader, files in zip(readers, opened, strict=True)]
        self.overlaps = {reader.period: Overlaps() for reader in readers}
        self.entries = 0

    def count(self, part: int, parts: int, chunk_entries: int) -> None:
        """Count one of the file's nearly equal shares. The arguments are those of `FileCounter.count`."""
        for positions in self._readers_of_the_same_events():
            readers = {position: self._readers[position] for position in positions}
            if part == 0:
                self._note_file(readers)
            with prefix_errors(self._location), np.errstate(over="ignore", invalid="ignore"):
                for evaluations in _shared_chunks(list(readers.values()), part, parts, chunk_entries):
                    self._count_chunk(readers, evaluations)

    def _readers_of_the_same_events(self) -> list[list[int]]:
        """Return the groups of readers that have one tree, and tie its rows into events alike.

        Nothing says which entries of two trees belong together, so those get no cross products.
        """
        groups: dict[object, list[int]] = {}
        for position, opened in enumerate(self._readers):
            groups.setdefault((opened.tree.tree.name, opened.reader.recipe.event_id), []).append(position)
        return [positions for positions in groups.values() if len(positions) > 1]

    def _note_file(self, readers: dict[int, _OpenReader]) -> None:
        """Count the file itself in the cross products of each two readers, even if they share none of its events."""
        for opened in readers.values():
            later = opened.reader
            for earlier in (readers[position].reader for position in later.earlier if position in readers):
                for check in ["", *later.recipe.checks]:
                    layouts = _layout(earlier.recipe, check), _layout(later.recipe, check)
                    self._add_products(earlier, later, check, CrossProducts(*layouts, Products.none(), files=1))

    def _count_chunk(self, readers: dict[int, _OpenReader], evaluations: list[Evaluation]) -> None:
        """Add one chunk's cross products and repeats, given its evaluation for each reader."""
        self.entries += len(evaluations[0].entries)
        chunks = {}
        for position, opened in readers.items():
            chunks[position] = _read_chunk(opened, evaluations.pop(0))  # which frees each reader's values in turn

        for position, opened in readers.items():
            later = opened.reader
            earlier_positions = [earlier for earlier in later.earlier if earlier in readers]
            for earlier in earlier_positions:
                for check, matrix in chunks[position].matrices.items():
                    products = _cross_products(chunks[earlier].matrices[check], matrix)
                    self._add_products(readers[earlier].reader, later, check, products)
            if earlier_positions:
                repeats = _repeats(later, chunks[position], [chunks[earlier] for earlier in earlier_positions])
                self.overlaps[later.period] += Overlaps(repeats=repeats)

    def _add_products(self, earlier: Reader, later: Reader, check: str, products: CrossProducts) -> None:
        """Add to the cross products of two readers."""
        key = OverlapKey(earlier.recipe.sample, later.period, later.recipe.sample, check)
        self.overlaps[earlier.period] += Overlaps(products={key: products})


def _open_reader(reader: Reader, opened: OpenInput) -> _OpenReader:
    """Return a reader with its recipe compiled against its tree."""
    _, tree = open_trees(reader.recipe, opened)[0]
    plans = Plans(reader.recipe, tree) if tree.entries else None  # an empty tree may have no branches
    return _OpenReader(reader, tree, plans, tree.tree.weight if reader.recipe.tree_weight else 1.0)


def _layout(recipe: Recipe, check: str) -> Layout:
    """Return the layout of a sample's nominal tally, or of its joint tally under a cross-check."""
    n_selections = len(recipe.selections)
    n_rows = 2 * n_selections + 3 if check else n_selections + 2
    n_columns = len(recipe.modes) + 1 if recipe.rules else 1
    return Layout(n_rows, n_columns, n_columns if recipe.splits_by_partner else 1)


def _shared_chunks(readers: list[_OpenReader], part: int, parts: int, chunk_entries: int) -> Iterator[list[Evaluation]]:
    """Yield each chunk of one share of the file, as an evaluation for each reader."""
    first = readers[0]
    if first.plans is None:
        return
    share = first.tree.entry_share(first.plans.branches, part, parts)
    ranges = list(ranges_of_whole_events(first.tree, first.plans, share=share, chunk_entries=chunk_entries))

    # Readers that have the same friends too take their branches through the tree of the first of them.
    trees: dict[Input, TreeWithFriends] = {}
    branches: dict[Input, list[str]] = {}
    programs = []
    for opened in readers:
        assert opened.plans is not None
        trees.setdefault(opened.reader.input, opened.tree)
        branches.setdefault(opened.reader.input, []).extend(opened.plans.branches)
        programs.append((opened.reader.input, opened.plans.program))
    identifiers = identifier_branches(first.plans)
    passes = [
        tree.iterate_chunks(ranges, share, list(dict.fromkeys(branches[key])), identifiers)
        for key, tree in trees.items()
    ]

    for entries, *_ in zip(*passes, strict=True):
        read = {key: cache(tree.columns(entries)) for key, tree in trees.items()}
        yield [Evaluation(program, read[key], entries) for key, program in programs]


def _read_chunk(opened: _OpenReader, evaluation: Evaluation) -> _ReaderChunk:
    """Return what one reader makes of a chunk."""
    assert opened.plans is not None
    recipe = opened.reader.recipe
    items_by_check = ChunkCounter(recipe, opened.plans, evaluation).nominal_items()

    matrices = {}
    for check, items in items_by_check.items():
        layout = _layout(recipe, check)
        if not items.is_by_pair:
            layout = layout._replace(partners=1)
        matrices[check] = _event_matrix(items, layout, len(evaluation.entries), opened.tree_weight)

    cutflow = []
    if recipe.steps:
        sides = opened.plans.by_variation[""].sides
        for side, candidates in zip(sides, items_by_check[""].sides, strict=True):
            classified = candidates.classified
            steps_passed = count_steps_passed(side.cutflow_steps, classified.items, evaluation)
            reach = np.searchsorted(opened.reader.required_steps, steps_passed, side="right")
            cutflow.append(
                _CutflowSide(
                    rows=classified.items.rows,
                    columns=classified.columns[classified.codes],
                    weights=candidates.with_one_weight_each().plain_weights * opened.tree_weight,
                    reach=reach * enters_cutflow(classified)[classified.codes],
                )
            )
    return _ReaderChunk(matrices, _totals_by_event(matrices[""]) != 0, cutflow)


def _event_matrix(items: ChunkItems, layout: Layout, n_events: int, tree_weight: float) -> _EventMatrix:
    """Return X. `n_events` may be more than the chunk has, which only adds empty rows."""
    events = []
    codes = []
    weights = []
    entering_codes = []
    cells = []
    first_code = 0  # the contributions' codes are numbered one after another
    for contribution in items.contributions:
        kept = np.flatnonzero(np.asarray(contribution.rows.any(axis=1))[contribution.codes])
        item_weights = contribution.weights if contribution.has_one_weight_each else np.repeat(contribution.weights, 2)
        events.append(event_numbers(contribution.grouping, len(contribution.codes))[kept])
        codes.append(contribution.codes[kept].astype(np.intp) + first_code)
        weights.append(item_weights[kept])

        code, row = np.nonzero(contribution.rows)
        entering_codes.append(code + first_code)
        cells.append(row * layout.columns * layout.partners + contribution.columns[code])
        first_code += len(contribution.columns)

    by_code = sparse_matrix(
        np.concatenate(events), np.concatenate(codes), np.concatenate(weights), shape=(n_events, first_code)
    )
    all_cells = np.concatenate(cells)
    factors = np.full(len(all_cells), tree_weight)
    incidence = sparse_matrix(np.concatenate(entering_codes), all_cells, factors, shape=(first_code, layout.cells))
    return _EventMatrix(layout, by_code, incidence)


def _cross_products(first: _EventMatrix, second: _EventMatrix) -> CrossProducts:
    """Return X^T Y. The sum over the events is taken between codes, which are far fewer than their cells."""
    by_code_pair = first.by_code.T @ second.by_code
    by_cell_pair = (first.incidence.T @ by_code_pair @ second.incidence).tocoo()
    entries = (by_cell_pair.row, by_cell_pair.col, by_cell_pair.data)
    return CrossProducts.from_entries(first.layout, second.layout, entries)


def _repeats(reader: Reader, chunk: _ReaderChunk, earlier: list[_ReaderChunk]) -> dict[RepeatKey, Array]:
    """Return the sums of what a reader counts in a chunk and an earlier one counts too."""
    recipe = reader.recipe
    repeats = {}
    if recipe.rules:
        totals = _totals_by_event(chunk.matrices[""])
        is_repeated = np.zeros(totals.shape, bool)
        for other in earlier:
            is_repeated |= other.has_mode
        repeats[RepeatKey(recipe.sample)] = (totals * is_repeated).sum(axis=0, keepdims=True)
    if chunk.cutflow:
        repeats[RepeatKey(recipe.sample, reader.cutflow)] = _repeated_cutflow(reader, chunk, earlier)
    return repeats


def _totals_by_event(matrix: _EventMatrix) -> Array:
    """Return what each event adds to N_j, of shape (events, columns)."""
    layout = matrix.layout
    row_cells = np.arange(layout.columns * layout.partners)
    first_total_cell = layout.cells - len(row_cells)
    ones = np.ones(len(row_cells))
    to_totals = sparse_matrix(
        first_total_cell + row_cells, row_cells // layout.partners, ones, shape=(layout.cells, layout.columns)
    )
    return np.asarray(matrix.by_code @ (matrix.incidence @ to_totals).toarray())


def _repeated_cutflow(reader: Reader, chunk: _ReaderChunk, earlier: list[_ReaderChunk]) -> Array:
    """Return the weights of the candidates that are in a column of an earlier reader's cutflow too.

    The shape is (the cutflow's columns, the tally's columns).
    """
    n_steps = len(reader.required_steps)
    n_columns = chunk.matrices[""].layout.columns
    n_rows = chunk.matrices[""].by_code.shape[0]
    by_reach = np.zeros((n_steps + 1, n_columns))
    for position, side in enumerate(chunk.cutflow):
        earlier_reach = np.zeros(len(side.reach), np.intp)
        for other in earlier:
            if _have_the_same_candidates(chunk.cutflow, other.cutflow):
                other_reach = other.cutflow[position].reach
            else:
                other_reach = _reach_by_row(other.cutflow, n_rows)[side.rows]
            earlier_reach = np.maximum(earlier_reach, other_reach)
        bins = np.minimum(side.reach, earlier_reach) * n_columns + side.columns
        by_reach += np.bincount(bins, side.weights, by_reach.size).reshape(by_reach.shape)
    reaching_at_least = np.cumsum(by_reach[::-1], axis=0)[::-1]
    return reaching_at_least[1:]


def _have_the_same_candidates(first: list[_CutflowSide], second: list[_CutflowSide]) -> bool:
    """Return whether two readers' candidates can be matched one by one."""
    if len(first) != len(second):
        return False
    return all(np.array_equal(one.rows, another.rows) for one, another in zip(first, second, strict=True))


def _reach_by_row(sides: list[_CutflowSide], n_rows: int) -> Array:
    """Return the furthest that any candidate of each row gets in the cutflow."""
    reach = np.zeros(n_rows, np.intp)
    for side in sides:
        np.maximum.at(reach, side.rows, side.reach)
    return reach
