"""Counting one part of one file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.filling.binned import cutflow_bin, data_tally, mc_tally
from taubr.counts.filling.chunks import Chunk
from taubr.counts.filling.events import has_scattered_rows, starts_of
from taubr.counts.filling.plans import Plans
from taubr.counts.samples.recipes import Recipe
from taubr.counts.tally import Tally
from taubr.diagnostics.events import scattered_rows, undeclared_tree_weight
from taubr.diagnostics.files import hidden_by_tree, never_closed
from taubr.diagnostics.histograms import label_or_number, saturated
from taubr.errors import located
from taubr.expressions.evaluation import Evaluation
from taubr.reading.histograms import Histogram, read_histogram
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import OpenInput
from taubr.warnings.warning import CodedWarning


@dataclass
class Found:
    tallies: dict[TallyKey, Tally]
    entries: int = 0
    warnings: list[CodedWarning] = field(default_factory=list)

    def add(self, tallies: dict[TallyKey, Tally]) -> None:
        self.tallies |= {key: self.tallies[key] + tally for key, tally in tallies.items()}


def trees_of(recipe: Recipe, opened: OpenInput) -> list[tuple[str | None, TreeWithFriends]]:
    """The sample's tree, and by name those that `generated` names."""
    others = tuple(dict.fromkeys(generated["tree"] for *_, generated in recipe.totals() if "tree" in generated))
    return [(None, opened.events(besides=others)), *((name, opened.other_tree(name)) for name in others)]


class FileCounter:
    """Making one checks the file's trees, branches and histograms, and reads no events."""

    def __init__(self, recipe: Recipe, opened: OpenInput) -> None:
        self._recipe, self._file = recipe, opened.file
        self.trees: list[tuple[TreeWithFriends, Plans]] = []
        self.warnings: list[CodedWarning] = []
        self.selection_axes: list[tuple[Histogram, int]] = []
        self._weight = 1.0
        if not recipe.histograms:
            trees = trees_of(recipe, opened)
            events = trees[0][1]
            # Its weight is that of all that the file counts, so that N_j follows n_ij.
            self.warnings += undeclared_tree_weight(recipe.sample, events.tree.weight, recipe.tree_weight)
            self._weight = events.tree.weight if recipe.tree_weight else 1.0
            self.warnings += () if self._file.was_closed else never_closed(self._file.location, events.entries)
            for name, tree in trees:
                if tree.entries:  # an empty tree may have no branches
                    self.trees.append((tree, Plans(recipe, events, (name, tree) if name else None)))
        self._binned = self._read_histograms() if recipe.histograms else self._read_cutflows()

    def count(self, part: int, parts: int, chunk_entries: int) -> Found:
        found = Found(self._recipe.empty_tallies())
        if part == 0:
            found.add({key: self._binned[0] for key in found.tallies if not key.check})
            found.warnings += self.warnings + self._binned[1]
        for tree, plans in self.trees:
            found.warnings += plans.warnings
            with located(self._file.location):
                if part == 0:
                    found.warnings += self._of_whole_tree(tree, plans, chunk_entries)
                share = tree.share(plans.branches, part, parts)
                for entries in _chunks(tree, plans, plans.branches, share, chunk_entries):
                    evaluation = Evaluation(plans.program, tree.columns(entries), entries)
                    chunk = Chunk(self._recipe, plans, evaluation, any(tally.pairs for tally in found.tallies.values()))
                    found.add(chunk.tallies())
                    found.warnings += chunk.warnings
                    found.entries += 0 if plans.other_tree else len(entries)
        if self._weight != 1:
            found.tallies = {name: tally.scaled(self._weight) for name, tally in found.tallies.items()}
        return found

    def _of_whole_tree(self, tree: TreeWithFriends, plans: Plans, chunk_entries: int) -> Iterator[CodedWarning]:
        for name, used, prefix in tree.hidden(plans.branches):
            yield from hidden_by_tree(self._recipe.sample, name, used.name, prefix)
        if plans.event_id:  # an event's rows may lie in different parts
            whole = _chunks(tree, plans, _identifiers(plans), range(tree.entries), chunk_entries)
            evaluations = (Evaluation(plans.program, tree.columns(entries), entries) for entries in whole)
            yield from scattered_rows(self._recipe.sample, has_scattered_rows(plans.event_id, evaluations))

    def _read_cutflows(self) -> tuple[Tally, list[CodedWarning]]:
        tally, warnings = self._recipe.empty_tally(), list[CodedWarning]()
        for column, key, generated in self._recipe.totals():
            if "histogram" in generated:
                with located(key):
                    histogram = read_histogram(self._file, generated["histogram"])
                    tally.outside[:, column] = cutflow_bin(histogram.total or histogram, generated["bin"])
                warnings += saturated(histogram)
                warnings += label_or_number(histogram.total or histogram, generated["bin"])
        return tally, warnings

    def _read_histograms(self) -> tuple[Tally, list[CodedWarning]]:
        recipe = self._recipe
        assert recipe.histograms is not None
        keys, selections = recipe.histograms, list(recipe.selections)
        denominator = keys.get("generated") or keys.get("total")
        selected = read_histogram(self._file, keys["selected"])
        total = read_histogram(self._file, denominator) if isinstance(denominator, str) else None
        self.selection_axes.append((selected, int(keys.get("truth_axis") == "x")))
        if not recipe.rules:
            return data_tally(selected, total, selections)
        return mc_tally(selected, total, keys["truth_axis"], recipe.modes, selections, recipe.ignore_unmatched)


def _identifiers(plans: Plans) -> list[str]:
    return plans.program.branches(*(term.step for term in plans.event_id))


def _chunks(tree: TreeWithFriends, plans: Plans, names: Sequence[str], share: range, size: int) -> Iterator[range]:
    return tree.through(_whole_events(tree, plans, share, size), share, names, _identifiers(plans))


def _whole_events(tree: TreeWithFriends, plans: Plans, share: range, size: int) -> Iterator[range]:
    """Ranges of whole events. An event belongs to the share in which it starts."""
    start, stop = (_next_event(tree, plans, entry) for entry in (share.start, share.stop))
    while start < stop:
        end = _next_event(tree, plans, start + size) if start + size < stop else stop
        yield range(start, end)
        start = end


def _next_event(tree: TreeWithFriends, plans: Plans, entry: int) -> int:
    """The first entry from `entry` on that begins an event."""
    window = 64
    while plans.event_id and 0 < entry < tree.entries:
        entries = range(entry - 1, min(entry + window, tree.entries))
        starts = starts_of(plans.event_id, Evaluation(plans.program, tree.columns(entries), entries))[1:]
        if starts.any():
            return entry + int(np.argmax(starts))
        entry, window = entries.stop, 2 * window
    return entry
