"""Counts: all that the pass over the files leaves. They add with +, and pickle."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from taubr.counts.tally import Tally
from taubr.errors import TaubrError, located
from taubr.warnings.warning import CodedWarning


class TallyKey(NamedTuple):
    sample: str  # mc, data, backgrounds.NAME, productions.NAME or modes.NAME
    variation: str = ""  # SYSTEMATIC.up or SYSTEMATIC.down
    # A cross-check. With no variation, the tally is a joint one: the check's selections and preselection, and then the
    # nominal rows, so that its products hold their covariance. Its slopes are those of the check's rows alone.
    check: str = ""

    @property
    def is_nominal(self) -> bool:
        return not (self.variation or self.check)

    @property
    def is_mc(self) -> bool:
        return self.sample == "mc" or self.sample.startswith(("modes.", "productions."))

    def __str__(self) -> str:
        return f"systematics.{self.variation} of {self.sample}" if self.variation else self.sample


@dataclass(frozen=True)
class InputFile:
    sample: str
    path: str
    size: int
    digest: str  # of parts of its content
    entries: int
    whole_digest: str | None = None  # of every byte, where `digest` might not tell it from another file
    friends: tuple[tuple[str, str], ...] = ()  # the path and the digest of each other file that its friends are in

    def may_be(self, other: "InputFile") -> bool:
        """For two files of one `digest`."""
        return not (self.whole_digest and other.whole_digest) or self.whole_digest == other.whole_digest


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Sums over events. Add those of different events with `+`, and turn the total into ratios with `taubr.solve`.

    Only `modes`, `selections` and addition are public.
    """

    modes: tuple[str, ...]
    selections: tuple[str, ...]
    tallies: Mapping[TallyKey, Tally] = field(default_factory=dict)
    # Digests of what each tally was counted with; empty for histograms handed over in Python.
    recipes: Mapping[TallyKey, str] = field(default_factory=dict)
    # N_j of modes that do not count it in their tree: the config's number, or None for the tally's `outside`.
    generated: Mapping[str, float | None] = field(default_factory=dict)
    inputs: tuple[InputFile, ...] = ()
    skipped: tuple[str, ...] = ()
    warnings: tuple[CodedWarning, ...] = ()
    jobs: tuple[tuple[int, int], ...] = ()  # the (K, N) of each `--job K/N` that is included
    has_format_1: bool = False  # some were read from a file of that format
    # With periods, these hold the tallies. The inputs, skips, warnings and jobs above are then those of them all.
    periods: Mapping[str, "Counts"] = field(default_factory=dict)

    @classmethod
    def of_periods(
        cls, modes: tuple[str, ...], selections: tuple[str, ...], periods: Mapping[str, "Counts"]
    ) -> "Counts":
        parts = periods.items()
        return cls(
            modes,
            selections,
            inputs=tuple(replace(file, sample=f"{name}/{file.sample}") for name, part in parts for file in part.inputs),
            skipped=tuple(dict.fromkeys(path for _, part in parts for path in part.skipped)),
            warnings=tuple(warning.located(f"periods.{name}") for name, part in parts for warning in part.warnings),
            jobs=tuple(dict.fromkeys(job for _, part in parts for job in part.jobs)),
            periods=periods,
        )

    def __add__(self, other: "Counts") -> "Counts":
        if not isinstance(other, Counts):
            return NotImplemented
        self._require_addable(other)
        if self.periods or other.periods:
            periods = dict(self.periods)
            for name, part in other.periods.items():
                with located(f"periods.{name}"):
                    periods[name] = periods[name] + part if name in periods else part
            return Counts.of_periods(self.modes, self.selections, periods)
        tallies = dict(self.tallies)
        for key, tally in other.tallies.items():
            tallies[key] = tallies[key] + tally if key in tallies else tally
        return Counts(
            self.modes,
            self.selections,
            tallies,
            {**self.recipes, **other.recipes},
            {**self.generated, **other.generated},
            self.inputs + other.inputs,
            self.skipped + other.skipped,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            self.jobs + other.jobs,
            self.has_format_1 or other.has_format_1,
        )

    def __radd__(self, other: int) -> "Counts":
        """So that sum() works."""
        return self if other == 0 else NotImplemented

    def _require_addable(self, other: "Counts") -> None:
        differing = [str(key) for key in self.recipes if other.recipes.get(key, self.recipes[key]) != self.recipes[key]]
        differing += [
            f"modes.{mode}.generated" for mode, n in self.generated.items() if other.generated.get(mode, n) != n
        ]
        if (self.modes, self.selections) != (other.modes, other.selections):
            differing.insert(0, "the modes or selections")
        if differing:
            raise TaubrError(
                f"these counts come from different configs: they differ in {differing[0]}. Count again with one."
            )
        seen: dict[tuple[str, str], list[InputFile]] = {}
        for file in self.inputs:
            seen.setdefault((file.sample, file.digest), []).append(file)
        for file in other.inputs:
            if twin := next(filter(file.may_be, seen.get((file.sample, file.digest), ())), None):
                also = "" if twin.path == file.path else f", also as {twin.path}"
                raise TaubrError(f"{file.path} would be counted twice in {file.sample}{also}. Leave one out.")
        if len({total for _, total in self.jobs + other.jobs}) > 1 or set(self.jobs) & set(other.jobs):
            raise TaubrError(
                "these counts repeat a job, or split the work in different ways. Give each --job K/N once."
            )

    def __repr__(self) -> str:
        samples = ", ".join(dict.fromkeys([*(key.sample for key in self.tallies), *self.periods]))
        return f"<Counts of {len(self.modes)} modes and {len(self.selections)} selections in {samples or 'no sample'}>"
