"""Checking a config against its files, before any event is read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from taubr.counts.counts import Counts
from taubr.counts.filling.files import FileCounter
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.histograms import unlabelled_sibling
from taubr.errors import BadFileError, TaubrError, located
from taubr.reading.histograms import Histogram
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.running.alternatives import Alternatives
from taubr.running.listing import entries_of, told_apart
from taubr.running.tasks import excuse, skipped
from taubr.warnings.warning import CodedWarning


@dataclass
class Surveyed:
    source: SampleFiles
    inputs: list[Input] = field(default_factory=list)
    skips: list[Counts] = field(default_factory=list)
    entries_per_byte: float = 0.0  # in the first file that has any
    branches: int = 0


class Survey:
    """Collects every error that it meets, and raises them together."""

    def __init__(
        self, period: Samples, sources: list[SampleFiles], skip_bad_files: bool = False, thorough: bool = False
    ) -> None:
        self._skip, self._thorough, self._folder = skip_bad_files, thorough, period.loaded.folder
        self._errors: list[str] = []
        self._of_files: list[CodedWarning] = []  # warnings about several files together
        self._replaced: set[tuple[str, str]] = set()
        self._axes: dict[str, tuple[Histogram, int]] = {}  # by sample, the selections' axis in its first file
        self.alternatives = Alternatives(period)
        self.samples = [Surveyed(source) for source in sources]
        self.warnings: list[CodedWarning] = []
        for sample in self.samples:
            with self._collecting():
                self._find(sample)
                self._open(sample)
        if not self._errors:
            self._require_replacements_used()
            with self._collecting():
                self._of_files += self.alternatives.check()
        self.warnings += self._of_files
        if self._errors:
            # A branch that several files lack is one mistake.
            alike: dict[str, list[str]] = {}
            for line in dict.fromkeys(line for error in self._errors for line in error.split("\n")):
                alike.setdefault(line.split(" in the tree ")[0], []).append(line)
            lines = [first + f" So too in {len(rest)} more file(s)." * bool(rest) for first, *rest in alike.values()]
            raise TaubrError("\n".join(lines[:50] + [f"and {len(lines) - 50} more"] * (len(lines) > 50)))

    def across_files(self, selections: Sequence[str]) -> tuple[CodedWarning, ...]:
        """Warnings that no single file's counting can give."""
        return (*unlabelled_sibling(list(self._axes.values()), selections, "selections"), *self._of_files)

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except TaubrError as error:
            self._errors.append(str(error))

    def _find(self, sample: Surveyed) -> None:
        source, key = sample.source, f"{sample.source.section}.files"
        for location, found in entries_of(source, self._folder):
            if isinstance(found, Input):
                sample.inputs.append(found)
                continue
            with self._collecting(), located(key):
                sample.skips.append(skipped(source.recipe, location, excuse(source, found, self._skip)))
        with self._collecting(), located(key):
            self._of_files += told_apart(str(source.recipe.key), sample.inputs)

    def _open(self, sample: Surveyed) -> None:
        """The first file with events, so that a slip in the config shows at once; if thorough, all files."""
        for found in sample.inputs:
            with self._collecting():
                try:
                    self._inspect(sample, found)
                except BadFileError as error:
                    excuse(sample.source, error, self._skip)  # its task records the skip
            if not self._thorough and (sample.entries_per_byte or self._errors or sample.source.recipe.histograms):
                break

    def _inspect(self, sample: Surveyed, found: Input) -> None:
        with OpenInput(found) as opened:
            counter = FileCounter(sample.source.recipe, opened)
            self.warnings += counter.warnings
            for axis in counter.selection_axes:
                self._axes.setdefault(sample.source.recipe.sample, axis)
            for tree, plans in counter.trees:
                sample.entries_per_byte = sample.entries_per_byte or tree.entries / found.file.size
                sample.branches = sample.branches or tree.tree.width
                self._replaced |= plans.replaced
                self.alternatives.note(sample.source, sample.inputs, tree, plans)
                self.warnings += plans.warnings
                if self._thorough:  # one basket shows a branch's type and compression
                    with located(opened.file.location):
                        for name in plans.branches:
                            tree.columns(range(1))(name)

    def _require_replacements_used(self) -> None:
        wanted = {
            (variation, name)
            for sample in self.samples
            for variation, change in sample.source.recipe.changes.items()
            for name in change.replacements
            if sample.entries_per_byte and (sample.source.recipe.rules or not self.warnings)
        }
        self._errors += [
            f"systematics.{variation}.replace: no expression of the simulation uses {name!r}, so replacing it changes "
            "nothing. Check the name."
            for variation, name in sorted(wanted - self._replaced)
        ]
