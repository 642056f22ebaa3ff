"""The branches that Alt$ stands in for. Some file must have each, or else it is a slip in the name."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

from taubr.counts.filling.files import trees_of
from taubr.counts.filling.plans import Plans
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.events import alternative_throughout
from taubr.errors import TaubrError
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.running.listing import THREADS, concurrently, entries_of
from taubr.warnings.warning import CodedWarning


@dataclass
class _Sample:
    source: SampleFiles
    inputs: Sequence[Input]
    absent: dict[str, str] = field(default_factory=dict)  # the names that no file had so far, each with a key
    present: dict[str, bool] = field(default_factory=dict)  # the names that some file has, and whether as collections

    def seek(self, names: set[str]) -> None:
        """From the last file on, as later runs have more triggers."""
        files = list(reversed(self.inputs))
        for batch in [files[:1], *(files[start : start + THREADS] for start in range(1, len(files), THREADS))]:
            if sought := names.difference(self.present):
                for found in concurrently(partial(self._found_in, sought), batch):
                    self.present |= found

    def _found_in(self, names: set[str], found: Input) -> dict[str, bool]:
        with suppress(TaubrError), OpenInput(found) as opened:  # its task will say what is wrong with it
            trees = [tree for _, tree in trees_of(self.source.recipe, opened) if tree.entries]
            return {name: _is_list(tree, name) for tree in trees for name in names if tree.has(name)}
        return {}


class Alternatives:
    def __init__(self, period: Samples) -> None:
        self._period = period
        self.lists: tuple[str, ...] = ()  # the names that are collections, once `check` has found them
        self._samples: dict[str, _Sample] = {}
        self._absences: dict[str, str] = {}

    def note(self, source: SampleFiles, inputs: Sequence[Input], tree: TreeWithFriends, plans: Plans) -> None:
        """Takes in one of the sample's trees."""
        sample = self._samples.setdefault(str(source.recipe.key), _Sample(source, inputs))
        for name, is_absent in plans.program.optional.items():
            if is_absent:
                sample.absent.setdefault(name, plans.optional[name])
                self._absences[name] = self._absences.get(name) or f"{plans.optional[name]}: {tree.absence(name)}"
            elif name not in sample.present and tree.has(name):
                sample.present[name] = _is_list(tree, name)

    def check(self) -> list[CodedWarning]:
        """Gives warnings."""
        samples = self._samples.values()
        for sample in samples:
            sample.seek({name for name, key in sample.absent.items() if _selects(key)})
        known = {name: is_list for sample in samples for name, is_list in sample.present.items()}
        unasked = chain(samples, self._in_other_periods())
        while (unknown := set(self._absences).difference(known)) and (other := next(unasked, None)):
            other.seek(unknown)
            known |= other.present
        self.lists = tuple(sorted(name for name, is_list in known.items() if is_list))
        if unknown:
            why = "No other file has it either, and Alt$ stands in only for a branch that some file has."
            raise TaubrError("\n".join(f"{self._absences[name]} {why}" for name in sorted(unknown)))
        return [warning for sample in samples for warning in self._unlike(sample)]

    def _unlike(self, sample: _Sample) -> Iterator[CodedWarning]:
        for name, key in sample.absent.items():
            other = next((title for title, other in self._samples.items() if name in other.present), None)
            if other and _selects(key) and name not in sample.present:
                yield from alternative_throughout(key, name, str(sample.source.recipe.key), other)

    def _in_other_periods(self) -> Iterator[_Sample]:
        for source in (source for source in self._period.files_of_other_periods if source.files):
            with suppress(TaubrError):  # that period's survey will say it
                entries = entries_of(source, self._period.loaded.folder)
                yield _Sample(source, [found for _, found in entries if isinstance(found, Input)])


def _is_list(tree: TreeWithFriends, name: str) -> bool:
    return tree.columns(range(1))(name).layout is not None


def _selects(key: str) -> bool:
    return key.startswith(("preselection", "selections."))
