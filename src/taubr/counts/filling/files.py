"""Counting one share of one file: cutting its trees into chunks of whole events, or reading its histograms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.filling.chunks import ChunkCounter
from taubr.counts.filling.from_histograms.tallies import HistogramTally, cutflow_bin, data_tally, mc_tally
from taubr.counts.filling.plans import Plans
from taubr.counts.filling.tallying.events import find_event_starts, has_scattered_rows
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import Tally
from taubr.diagnostics.counting.events import scattered_rows, undeclared_tree_weight
from taubr.diagnostics.counting.files import friend_branch_shadowed, never_closed
from taubr.diagnostics.counting.histograms import numeric_bin_label, saturated
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.evaluation import Evaluation
from taubr.reading.histograms import Histogram, read_histogram
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import OpenInput
from taubr.warnings.warning import CodedWarning

# The number of rows that are read at first to find where an event ends. It doubles until the end is found, so any
# number would do.
_FIRST_WINDOW = 64


@dataclass
class FileTallies:
    """What one share of a file has given so far.

    Attributes:
        tallies: A tally for each variation and cross-check.
        entries: The number of entries of the sample's own tree that were counted.
        warnings: What counting found to warn of.
    """

    tallies: dict[TallyKey, Tally]
    entries: int = 0
    warnings: list[CodedWarning] = field(default_factory=list)

    def add(self, tallies: dict[TallyKey, Tally]) -> None:
        """Add each tally to the one with the same key."""
        for key, tally in tallies.items():
            self.tallies[key] = self.tallies[key] + tally


def open_trees(recipe: Recipe, opened: OpenInput) -> list[tuple[str | None, TreeWithFriends]]:
    """Return the sample's tree under the name None, and then each tree that `generated` names, under its name."""
    named = [generated["tree"] for _, _, generated in recipe.totals() if "tree" in generated]
    needed = {generated.get("tree") for _, _, generated in recipe.needed_totals()}
    other_names = tuple(dict.fromkeys(named))
    trees: list[tuple[str | None, TreeWithFriends]] = [(None, opened.events(besides=other_names))]
    trees += [(name, opened.other_tree(name)) for name in other_names if name in needed]
    return trees


class FileCounter:
    """Counts one file of a sample. Making one checks the file's trees, branches and histograms, and reads no events.

    Attributes:
        trees: Each tree that has entries to count, with its plans.
        warnings: What can be said of the file without reading its events.
        selection_axes: For a sample of histograms, that of the selected candidates, with its axis of selections.
    """

    def __init__(self, recipe: Recipe, opened: OpenInput) -> None:
        self._recipe = recipe
        self._file = opened.file
        self._tree_weight = 1.0
        self.trees: list[tuple[TreeWithFriends, Plans]] = []
        self.warnings: list[CodedWarning] = []
        self.selection_axes: list[tuple[Histogram, int]] = []
        if recipe.histograms:
            self._from_histograms = self._read_histograms()
        else:
            self._plan_trees(opened)
            self._from_histograms = self._read_cutflows()

    def count(self, part: int, parts: int, chunk_entries: int) -> FileTallies:
        """Return the tallies of one of the file's nearly equal shares. Those of all shares add up to the file's.

        Args:
            part: Which share to count, from 0. The first also takes what belongs to the file as a whole.
            parts: The number of shares.
            chunk_entries: About how many rows are evaluated at once.
        """
        counted = FileTallies(self._recipe.empty_tallies())
        if part == 0:
            counted.add({key: self._from_histograms.tally for key in counted.tallies if not key.check})
            counted.warnings += self.warnings
            counted.warnings += self._from_histograms.warnings

        for tree, plans in self.trees:
            counted.warnings += plans.warnings
            with prefix_errors(self._file.location):
                if part == 0:
                    counted.warnings += self._check_whole_tree(tree, plans, chunk_entries)
                share = tree.entry_share(plans.branches, part, parts)
                self._count_share(counted, tree, plans, share=share, chunk_entries=chunk_entries)

        if self._tree_weight != 1:
            counted.tallies = {key: tally.scaled(self._tree_weight) for key, tally in counted.tallies.items()}
        return counted

    def _count_share(
        self, counted: FileTallies, tree: TreeWithFriends, plans: Plans, *, share: range, chunk_entries: int
    ) -> None:
        """Add a share of one tree's entries to what has been counted, a chunk at a time."""
        for evaluation in _chunks(tree, plans, branches=plans.branches, share=share, chunk_entries=chunk_entries):
            # A sum of tallies loses its pairs for good once one chunk has none.
            has_pairs = any(tally.pairs is not None for tally in counted.tallies.values())
            counter = ChunkCounter(self._recipe, plans, evaluation, with_pairs=has_pairs)
            counted.add(counter.count())
            counted.warnings += counter.warnings
            if not plans.other_tree:
                counted.entries += len(evaluation.entries)

    def _plan_trees(self, opened: OpenInput) -> None:
        """Compile the recipe against each of the file's trees, and note the weight of the sample's own."""
        recipe = self._recipe
        trees = open_trees(recipe, opened)
        _, events = trees[0]
        self.warnings += undeclared_tree_weight(recipe.sample, events.tree.weight, recipe.tree_weight)
        if recipe.tree_weight:
            # This weighs all that the file counts, other trees and cutflows too, so that N_j follows n_ij.
            self._tree_weight = events.tree.weight
        if not self._file.was_closed:
            self.warnings += never_closed(self._file.location, events.entries)

        for name, tree in trees:
            if tree.entries:  # an empty tree may have no branches
                other = (name, tree) if name else None
                self.trees.append((tree, Plans(recipe, events, other)))

    def _check_whole_tree(self, tree: TreeWithFriends, plans: Plans, chunk_entries: int) -> Iterator[CodedWarning]:
        """Yield the warnings that concern a whole tree: of friends' hidden branches, and of scattered events."""
        sample = self._recipe.sample
        for branch, used_tree, prefix in tree.hidden_branches(plans.branches):
            yield from friend_branch_shadowed(sample, branch, used_tree.name, prefix)
        if plans.event_id:  # the scattered rows of an event may lie in different shares
            identifiers = identifier_branches(plans)
            chunks = _chunks(tree, plans, branches=identifiers, share=range(tree.entries), chunk_entries=chunk_entries)
            yield from scattered_rows(sample, has_scattered_rows(plans.event_id, chunks))

    def _read_cutflows(self) -> HistogramTally:
        """Return a tally that holds only those N_j which `generated` takes from a bin of a histogram."""
        tally = self._recipe.empty_tally()
        warnings: list[CodedWarning] = []
        needed_totals = self._recipe.needed_totals()
        for total in self._recipe.totals():
            column, key, generated = total
            if "histogram" not in generated:
                continue
            try:
                with prefix_errors(key):
                    histogram = read_histogram(self._file, generated["histogram"])
                    cutflow = histogram if histogram.total is None else histogram.total
                    tally.outside[:, column] = cutflow_bin(cutflow, generated["bin"])
            except TaubrError:
                if total in needed_totals:
                    raise
                continue  # in signal MC, another mode's total only helps to tell what the forced one's counts
            warnings += saturated(histogram)
            warnings += numeric_bin_label(cutflow, generated["bin"])
        return HistogramTally(tally, warnings)

    def _read_histograms(self) -> HistogramTally:
        """Return the tally of a sample that is given as histograms."""
        recipe = self._recipe
        settings = recipe.histograms
        assert settings is not None
        selected = read_histogram(self._file, settings["selected"])
        denominator_name = settings["generated"] if settings.get("generated") else settings.get("total")
        denominator = None
        if isinstance(denominator_name, str):
            denominator = read_histogram(self._file, denominator_name)
        selection_axis = 1 if settings.get("truth_axis") == "x" else 0
        self.selection_axes.append((selected, selection_axis))

        if not recipe.rules:
            return data_tally(selected, denominator, list(recipe.selections))
        return mc_tally(
            selected,
            denominator,
            truth_axis=settings["truth_axis"],
            modes=recipe.modes,
            selections=list(recipe.selections),
            ignore_unmatched=recipe.ignore_unmatched,
        )


def identifier_branches(plans: Plans) -> list[str]:
    """Return the branches that `event_id` reads."""
    return plans.program.branches(*[term.step for term in plans.event_id])


def _chunks(
    tree: TreeWithFriends, plans: Plans, *, branches: Sequence[str], share: range, chunk_entries: int
) -> Iterator[Evaluation]:
    """Yield the chunks of a share of the entries, ready to be evaluated, with these branches fetched ahead."""
    ranges = ranges_of_whole_events(tree, plans, share=share, chunk_entries=chunk_entries)
    for entries in tree.iterate_chunks(ranges, share, branches, identifier_branches(plans)):
        yield Evaluation(plans.program, tree.columns(entries), entries)


def ranges_of_whole_events(tree: TreeWithFriends, plans: Plans, *, share: range, chunk_entries: int) -> Iterator[range]:
    """Yield ranges of entries that split no event. An event belongs to the share in which it starts."""
    start = _next_event_start(tree, plans, share.start)
    share_stop = _next_event_start(tree, plans, share.stop)
    while start < share_stop:
        stop = share_stop
        if start + chunk_entries < share_stop:
            stop = _next_event_start(tree, plans, start + chunk_entries)
        yield range(start, stop)
        start = stop


def _next_event_start(tree: TreeWithFriends, plans: Plans, entry: int) -> int:
    """Return the first entry from `entry` on that begins an event, or the end of the tree."""
    if not plans.event_id:
        return entry
    window = _FIRST_WINDOW
    while 0 < entry < tree.entries:
        # The row before is read too, since a row begins an event if it differs from that one.
        entries = range(entry - 1, min(entry + window, tree.entries))
        evaluation = Evaluation(plans.program, tree.columns(entries), entries)
        is_start = find_event_starts(plans.event_id, evaluation)[1:]
        if is_start.any():
            return entry + int(np.argmax(is_start))
        entry = entries.stop
        window *= 2
    return entry
