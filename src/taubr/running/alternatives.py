"""The branches that Alt$ stands in for. Some file must have each, or else it is a slip in the name."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from taubr.counting.files import trees_of
from taubr.counting.plans import Plans
from taubr.counts.samples import Samples
from taubr.counts.sources import Source
from taubr.diagnostics.events import alternative_throughout
from taubr.errors import TaubrError
from taubr.reading.friends import TreeWithFriends
from taubr.reading.inputs import Input, OpenInput
from taubr.running.listing import THREADS, concurrently, entries_of


@dataclass
class _Sample:
    source: Source
    inputs: Sequence[Input]
    absent: dict[str, str] = field(default_factory=dict)  # the names that no file had so far, each with a key
    present: set[str] = field(default_factory=set)

    def seek(self, names: set[str]) -> None:
        """From the last file on, as later runs have more triggers."""
        files = list(reversed(self.inputs))
        for batch in [files[:1], *(files[start : start + THREADS] for start in range(1, len(files), THREADS))]:
            if names - self.present:
                self.present.update(*concurrently(partial(self._found_in, names - self.present), batch))

    def _found_in(self, names: set[str], found: Input) -> set[str]:
        with suppress(TaubrError), OpenInput(found) as opened:  # its task will say what is wrong with it
            return {name for _, tree in trees_of(self.source.recipe, opened) for name in names if tree.has(name)}
        return set()


class Alternatives:
    def __init__(self, period: Samples) -> None:
        self._period = period
        self._samples: dict[str, _Sample] = {}
        self._absences: dict[str, str] = {}

    def note(self, source: Source, inputs: Sequence[Input], tree: TreeWithFriends, plans: Plans) -> None:
        """Takes in one of the sample's trees."""
        sample = self._samples.setdefault(str(source.recipe.key), _Sample(source, inputs))
        for name, is_absent in plans.program.optional.items():
            if is_absent:
                sample.absent.setdefault(name, plans.optional[name])
                self._absences[name] = self._absences.get(name) or f"{plans.optional[name]}: {tree.absence(name)}"
            else:
                sample.present.add(name)

    def check(self) -> list[str]:
        """Gives warnings."""
        samples = self._samples.values()
        for sample in samples:
            sample.seek({name for name, key in sample.absent.items() if _selects(key)})
        unknown = set(self._absences).difference(*(sample.present for sample in samples))
        others = self._in_other_periods()
        for group in (samples, others):
            for sample in group if unknown else ():
                sample.seek(unknown)
                if not (unknown := unknown - sample.present):
                    break
        if unknown:
            why = "No other file has it either, and Alt$ stands in only for a branch that some file has."
            raise TaubrError("\n".join(f"{self._absences[name]} {why}" for name in sorted(unknown)))
        return [warning for sample in samples for warning in self._unlike(sample)]

    def _unlike(self, sample: _Sample) -> Iterator[str]:
        for name, key in sample.absent.items():
            other = next((title for title, other in self._samples.items() if name in other.present), None)
            if other and _selects(key) and name not in sample.present:
                yield from alternative_throughout(key, name, str(sample.source.recipe.key), other)

    def _in_other_periods(self) -> Iterator[_Sample]:
        for source in (source for source in self._period.sources_elsewhere if source.files):
            with suppress(TaubrError):  # that period's survey will say it
                entries = entries_of(source, self._period.loaded.folder)
                yield _Sample(source, [found for _, found in entries if isinstance(found, Input)])


def _selects(key: str) -> bool:
    return key.startswith(("preselection", "selections."))
