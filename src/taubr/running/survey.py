"""Finding a config's files and checking them, before any event is read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from taubr.counting.files import FileCounter
from taubr.counts.counts import Counts
from taubr.counts.sources import Source
from taubr.diagnostics.files import near_copies
from taubr.diagnostics.histograms import unlabelled_sibling
from taubr.errors import BadFileError, TaubrError, located
from taubr.reading.histograms import Histogram
from taubr.reading.locations import FileIdentity, find_files, identify
from taubr.reading.rootfile import RootFile
from taubr.reading.storage import scheme_of
from taubr.redaction import shown
from taubr.running.tasks import excuse, skipped


def local_files(sources: list[Source], folder: Path) -> dict[str, list[str]]:
    """By sample, the files that are at hand. No server is asked."""
    found = {}
    for source in sources:
        if source.files and not any(map(scheme_of, source.files)):
            with suppress(TaubrError):
                found[str(source.recipe.key)] = find_files(source.files, folder)
    return found


@dataclass
class Surveyed:
    source: Source
    files: list[FileIdentity] = field(default_factory=list)
    skips: list[Counts] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about its list of files
    entries_per_byte: float = 0.0  # in the first file that has any
    branches: int = 0


class Survey:
    """Collects every error that it meets, and raises them together."""

    def __init__(
        self, sources: list[Source], folder: Path, skip_bad_files: bool = False, thorough: bool = False
    ) -> None:
        self._skip, self._thorough = skip_bad_files, thorough
        self._errors: list[str] = []
        self._replaced: set[tuple[str, str]] = set()
        self._axes: dict[str, tuple[Histogram, int]] = {}  # by sample, the selections' axis in its first file
        self.samples = [Surveyed(source) for source in sources]
        self.warnings: list[str] = []
        for sample in self.samples:
            with self._collecting():
                self._find(sample, folder)
                self._open(sample)
        if not self._errors:
            self._require_replacements_used()
        self.warnings += [warning for sample in self.samples for warning in sample.warnings]
        if self._errors:
            # A branch that several files lack is one mistake.
            alike: dict[str, list[str]] = {}
            for line in dict.fromkeys(line for error in self._errors for line in error.split("\n")):
                alike.setdefault(line.split(" in the tree ")[0], []).append(line)
            lines = [first + f" So too in {len(rest)} more file(s)." * bool(rest) for first, *rest in alike.values()]
            raise TaubrError("\n".join(lines[:50] + [f"and {len(lines) - 50} more"] * (len(lines) > 50)))

    def unlike_samples(self, selections: Sequence[str]) -> Iterator[str]:
        """Warnings that no single file's counting can give."""
        return unlabelled_sibling(list(self._axes.values()), selections, "selections")

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except TaubrError as error:
            self._errors.append(str(error))

    def _find(self, sample: Surveyed, folder: Path) -> None:
        source = sample.source
        key = f"systematics.{source.recipe.key.variation}" if source.recipe.key.variation else source.recipe.sample
        key = f"mc.{key}" if key.startswith("productions.") else key
        with located(f"{key}.files"):
            locations = find_files(source.files, folder)
        alike: dict[str, list[int]] = {}  # positions in the sample's files, by digest
        for location in locations:
            with self._collecting(), located(f"{key}.files"):
                try:
                    file = identify(location)
                except BadFileError as error:
                    sample.skips.append(skipped(source.recipe, location, excuse(source, error, self._skip)))
                    continue
                if file.is_root and file.digest in alike:
                    file = self._told_apart(sample, file, alike[file.digest])
                alike.setdefault(file.digest, []).append(len(sample.files))
                sample.files.append(file)

    def _told_apart(self, sample: Surveyed, file: FileIdentity, positions: list[int]) -> FileIdentity:
        """Files that agree in the sampled pieces are compared in full. A true copy is refused."""
        name, twice = shown(file.location), "so its events would be counted twice. Leave one out."
        if any(sample.files[position].location == file.location for position in positions):
            raise TaubrError(f"{name} is listed twice, {twice}")
        file = identify(file.location, whole=True)
        for position in positions:
            other = sample.files[position]
            if other.whole_digest is None:
                other = sample.files[position] = identify(other.location, whole=True)
            if other.whole_digest == file.whole_digest:
                raise TaubrError(f"{name} is the same file as {shown(other.location)}, {twice}")
        if file.has_uuid:
            sample.warnings += near_copies(str(sample.source.recipe.key), name, shown(other.location))
        return file

    def _open(self, sample: Surveyed) -> None:
        """The first file with events, so that a slip in the config shows at once; if thorough, all files."""
        for file in sample.files:
            with self._collecting():
                try:
                    self._inspect(sample, file)
                except BadFileError as error:
                    excuse(sample.source, error, self._skip)  # its task records the skip
            if not self._thorough and (sample.entries_per_byte or self._errors or sample.source.recipe.histograms):
                break

    def _inspect(self, sample: Surveyed, identity: FileIdentity) -> None:
        with RootFile(identity.location) as file:
            counter = FileCounter(sample.source.recipe, file)
            self.warnings += counter.warnings
            for axis in counter.selection_axes:
                self._axes.setdefault(sample.source.recipe.sample, axis)
            for tree, plans in counter.trees:
                sample.entries_per_byte = sample.entries_per_byte or tree.entries / identity.size
                sample.branches = sample.branches or tree.width
                self._replaced |= plans.replaced
                self.warnings += plans.warnings
                if self._thorough:  # one basket shows a branch's type and compression
                    with located(file.location):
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
