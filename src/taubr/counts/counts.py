"""`Counts`: all that the pass over the files leaves, and all that solving needs of them."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from taubr.counts.origins import UNKNOWN_ORIGIN, TallyOrigin
from taubr.counts.overlaps import Overlaps
from taubr.counts.tally import Tally
from taubr.errors import TaubrError, prefix_errors
from taubr.warnings.warning import CodedWarning


class TallyKey(NamedTuple):
    """Which tally is meant. Its properties are the one place that takes a sample's name apart.

    Attributes:
        sample: "mc", "data", "backgrounds.NAME", "productions.NAME", or "modes.NAME" for a mode with its own files.
        variation: One variation of a systematic, such as "SYSTEMATIC.up". Empty for the nominal analysis.
        check: A cross-check, or one value of a scan. With no variation, the tally is then a joint one. It has the
            check's selections and preselection, and then the nominal rows, so that its products hold their covariance.
            Its correction derivatives are those of the check's rows alone.
    """

    sample: str
    variation: str = ""
    check: str = ""

    @property
    def is_nominal(self) -> bool:
        """Whether neither a systematic nor a cross-check alters the analysis."""
        return not (self.variation or self.check)

    @property
    def is_production(self) -> bool:
        """Whether the sample is one of `mc.productions`."""
        return self.sample.startswith("productions.")

    @property
    def is_mode_sample(self) -> bool:
        """Whether the sample is the MC of modes that have their own `files`."""
        return self.sample.startswith("modes.")

    @property
    def is_mc(self) -> bool:
        """Whether the sample gives efficiencies. A simulated background does not."""
        return self.sample == "mc" or self.is_production or self.is_mode_sample

    @property
    def role(self) -> str:
        """What the sample is used as: "mc" for all that give efficiencies, and otherwise its own name."""
        return "mc" if self.is_mc else self.sample

    @property
    def short_name(self) -> str:
        """The NAME of a background, production or mode, as its section of the config has it. Empty for the others."""
        return self.sample.partition(".")[2]

    def __str__(self) -> str:
        return f"systematics.{self.variation} of {self.sample}" if self.variation else self.sample


@dataclass(frozen=True)
class InputFile:
    """A file that was counted. It is kept for the record, and so that no file is counted twice.

    Attributes:
        sample: The sample that it was counted for.
        path: Its path or URL, without secrets.
        size: Its size in bytes.
        digest: A hash of parts of its content.
        entries: The number of entries that were read.
        whole_digest: A hash of every byte, where `digest` might not tell it from another file.
        friends: The path and the digest of each other file that its friend trees are in.
    """

    sample: str
    path: str
    size: int
    digest: str
    entries: int
    whole_digest: str | None = None
    friends: tuple[tuple[str, str], ...] = ()

    def may_be(self, other: "InputFile") -> bool:
        """Return whether a file of the same `digest` may be this one. Only their whole digests can tell them apart."""
        if self.whole_digest and other.whole_digest:
            return self.whole_digest == other.whole_digest
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """The sums over events that an analysis needs, with their covariance.

    `taubr.count`, `taubr.fill`, `taubr.from_histograms` and `taubr.load_counts` return them, and `taubr.solve` turns
    them into branching ratios. They hold no events, so they are small. They pickle, and `taubr.save_counts` writes
    them to a file.

    Counts of different events add, with `+` or `sum`, in any order. The total is what one pass over all those events
    would have given, up to rounding. The terms may be different samples, or chunks, files or jobs of one sample::

        counts = taubr.fill(config, mc_events, "mc") + taubr.fill(config, data_events, "data")
        result = taubr.solve(config, counts)

    Addition returns new counts. It raises `TaubrError` if the terms were counted with different modes, selections,
    expressions or tables, or if both hold the same file or the same `--job`. Arrays in memory have no such identity,
    so nothing notices if they are filled twice. A variation that was counted for only some of a sample's events is
    left out of the sum, so `solve` refuses a config that needs it.

    Only `modes`, `selections` and addition are public. The other fields may change in any release.

    Attributes:
        modes: The names of all modes, the fixed ones too, in the config's order.
        selections: The names of the selections, in the config's order. A binned selection has one for each bin. With
            periods, each period's selections are listed in turn, as "PERIOD/NAME".
    """

    modes: tuple[str, ...]
    selections: tuple[str, ...]
    # The sums of each sample, under each variation and cross-check.
    tallies: Mapping[TallyKey, Tally] = field(default_factory=dict)
    # The digest of the recipe that each tally was counted with. It is "" for histograms handed over in Python.
    recipes: Mapping[TallyKey, str] = field(default_factory=dict)
    # N_j of the modes that do not count it in their tree: the config's number, or None for the tally's `outside`.
    generated: Mapping[str, float | None] = field(default_factory=dict)
    # The files that were counted, and the paths of those that were skipped as unreadable.
    inputs: tuple[InputFile, ...] = ()
    skipped: tuple[str, ...] = ()
    # Those that arose while counting.
    warnings: tuple[CodedWarning, ...] = ()
    # The (K, N) of each `--job K/N` that is included.
    jobs: tuple[tuple[int, int], ...] = ()
    # Whether some of the counts were read from a file of format 1.
    has_format_1: bool = False
    # For one period, what its samples have in common with those of others.
    overlaps: Overlaps = field(default_factory=Overlaps)
    # With periods, these hold the tallies. The inputs, skips, warnings and jobs above are then those of them all.
    periods: Mapping[str, "Counts"] = field(default_factory=dict)
    # What the digests do not say of each tally. Ask `origin` for it, as a tally may have no entry.
    origins: Mapping[TallyKey, TallyOrigin] = field(default_factory=dict)

    def origin(self, key: TallyKey) -> TallyOrigin:
        """Return how a tally was counted, as far as that is known. This is not public."""
        return self.origins.get(key, UNKNOWN_ORIGIN)

    def with_only(self, keys: Container[TallyKey]) -> "Counts":
        """Return the counts without any tally but these. This is not public."""
        return replace(
            self,
            tallies={key: tally for key, tally in self.tallies.items() if key in keys},
            recipes={key: digest for key, digest in self.recipes.items() if key in keys},
            origins={key: origin for key, origin in self.origins.items() if key in keys},
        )

    @classmethod
    def of_periods(
        cls, modes: tuple[str, ...], selections: tuple[str, ...], periods: Mapping[str, "Counts"]
    ) -> "Counts":
        """Return the counts of an analysis with periods, from those of each period by its name. This is not public."""
        inputs: list[InputFile] = []
        skipped: list[str] = []
        warnings: list[CodedWarning] = []
        jobs: list[tuple[int, int]] = []
        for name, counts in periods.items():
            inputs += [replace(file, sample=f"{name}/{file.sample}") for file in counts.inputs]
            skipped += counts.skipped
            warnings += [warning.located(f"periods.{name}") for warning in counts.warnings]
            jobs += counts.jobs
        return cls(
            modes=modes,
            selections=selections,
            inputs=tuple(inputs),
            skipped=tuple(dict.fromkeys(skipped)),
            warnings=tuple(warnings),
            jobs=tuple(dict.fromkeys(jobs)),
            periods=periods,
        )

    def __add__(self, other: "Counts") -> "Counts":
        """Return the counts of the events of both.

        Raises:
            TaubrError: They come from different configs, or both hold the same file or job.
        """
        if not isinstance(other, Counts):
            return NotImplemented
        self._require_same_config(other)
        self._require_different_files(other)
        self._require_different_jobs(other)

        if self.periods or other.periods:
            periods = dict(self.periods)
            for name, counts in other.periods.items():
                with prefix_errors(f"periods.{name}"):
                    periods[name] = periods[name] + counts if name in periods else counts
            return Counts.of_periods(self.modes, self.selections, periods)

        tallies = dict(self.tallies)
        for key, tally in other.tallies.items():
            tallies[key] = tallies[key] + tally if key in tallies else tally
        origins = dict(self.origins)
        for key, origin in other.origins.items():
            origins[key] = self.origin(key) + origin
        total = Counts(
            modes=self.modes,
            selections=self.selections,
            tallies=tallies,
            recipes={**self.recipes, **other.recipes},
            generated={**self.generated, **other.generated},
            inputs=self.inputs + other.inputs,
            skipped=self.skipped + other.skipped,
            warnings=tuple(dict.fromkeys(self.warnings + other.warnings)),
            jobs=self.jobs + other.jobs,
            overlaps=self.overlaps + other.overlaps,
            has_format_1=self.has_format_1 or other.has_format_1,
            origins=origins,
        )
        incomplete = self._variations_missing_from(other) | other._variations_missing_from(self)
        return total.with_only(tallies.keys() - incomplete) if incomplete else total

    def _variations_missing_from(self, other: "Counts") -> set[TallyKey]:
        """Return the variations that these counts have, and the others lack though they hold events of that sample."""
        missing = set()
        for key in self.tallies.keys() - other.tallies.keys():
            shares_nominal_events = self.origin(key).has_own_files is False
            if shares_nominal_events and TallyKey(key.sample) in other.tallies:
                missing.add(key)
        return missing

    def __radd__(self, other: int) -> "Counts":
        """Return these counts for 0 + counts, which is how `sum` starts."""
        return self if other == 0 else NotImplemented

    def _require_same_config(self, other: "Counts") -> None:
        """Refuse counts that disagree with these on anything that both have."""
        differences = []
        if self.modes != other.modes or self.selections != other.selections:
            differences.append("the modes or selections")
        for key, digest in self.recipes.items():
            if key in other.recipes and other.recipes[key] != digest:
                differences.append(str(key))
        for key, origin in self.origins.items():
            if origin.differs_in_own_files(other.origin(key).has_own_files):
                differences.append(f"systematics.{key.variation}.files")
        for mode, generated in self.generated.items():
            if mode in other.generated and other.generated[mode] != generated:
                differences.append(f"modes.{mode}.generated")
        if differences:
            raise TaubrError(
                f"these counts come from different configs: they differ in {differences[0]}. Count again with one."
            )

    def _require_different_files(self, other: "Counts") -> None:
        """Refuse counts that have one of these counts' files in the same sample, under whatever path."""
        files_by_identity: dict[tuple[str, str], list[InputFile]] = {}
        for file in self.inputs:
            files_by_identity.setdefault((file.sample, file.digest), []).append(file)
        for file in other.inputs:
            for counted in files_by_identity.get((file.sample, file.digest), []):
                if file.may_be(counted):
                    also = "" if counted.path == file.path else f", also as {counted.path}"
                    raise TaubrError(f"{file.path} would be counted twice in {file.sample}{also}. Leave one out.")

    def _require_different_jobs(self, other: "Counts") -> None:
        """Refuse counts whose jobs may have read the same files as the jobs of these."""
        numbers_of_jobs = {n_jobs for _, n_jobs in self.jobs + other.jobs}
        repeated_jobs = set(self.jobs) & set(other.jobs)
        if len(numbers_of_jobs) > 1 or repeated_jobs:
            raise TaubrError(
                "these counts repeat a job, or split the work in different ways. Give each --job K/N once."
            )

    def __repr__(self) -> str:
        names = [key.sample for key in self.tallies] + list(self.periods)
        samples = ", ".join(dict.fromkeys(names)) if names else "no sample"
        return f"<Counts of {len(self.modes)} modes and {len(self.selections)} selections in {samples}>"
