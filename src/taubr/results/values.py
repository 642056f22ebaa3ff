"""The numbers of a result. `Result` adds the ways to show them."""

from dataclasses import dataclass, field
from typing import Any

from taubr.counts.counts import Counts
from taubr.errors import nearest
from taubr.results.limit import Limit
from taubr.results.measurement import Measurement
from taubr.results.plot import Plot
from taubr.results.toys import Toys
from taubr.stats.covariance import Floats
from taubr.stats.paper import Determinant
from taubr.warnings.listed import ListedWarnings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Values(ListedWarnings):
    title: str
    modes: tuple[str, ...]
    fixed_modes: tuple[str, ...]
    selections: tuple[str, ...]
    labels: dict[str, str]
    branching_ratios: Floats
    errors: Floats
    errors_independent: Floats
    covariance: Floats
    correlation: Floats
    covariance_sources: dict[str, Floats]
    shifts: dict[str, Floats]
    variations: dict[str, dict[str, Floats]]
    fixed: dict[str, Measurement]
    references: dict[str, Measurement]
    sum_of_ratios: Measurement
    derived: dict[str, Measurement]
    derived_errors: dict[str, dict[str, float]]
    generated: Floats | None
    efficiency: Floats
    efficiency_errors: Floats
    efficiency_intervals: Floats
    inverse: Floats
    inverse_errors: Floats
    inverse_covariance: Floats | None
    data_counts: Floats | None
    background_counts: dict[str, Floats]
    decays: float | None
    fractions: Floats
    fractions_covariance: Floats
    determinant: Determinant
    reliable: bool

    chi2: float
    ndf: int
    p_value: float | None
    redundant_selections: tuple[str, ...]
    toys: Toys | None
    metadata: dict[str, Any]
    groups: dict[str, str] = field(default_factory=dict)
    nuisances: dict[str, Measurement] = field(default_factory=dict)
    periods: dict[str, dict[str, Any]] = field(default_factory=dict)
    compatibility: dict[str, Any] | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=dict)
    cutflow: dict[str, Any] | None = None
    plots: dict[str, dict[str, Plot]] = field(default_factory=dict)
    cross_checks: dict[str, dict[str, Any]] = field(default_factory=dict)
    workspace: dict[str, Any] | None = None
    counts: Counts | None  # None when blind, and when loaded from results.json, which does not hold them

    def __getitem__(self, name: str) -> Measurement:
        """A measured mode, a fixed mode or a derived quantity."""
        if name in self.modes:
            index = self.modes.index(name)
            return Measurement(float(self.branching_ratios[index]), float(self.errors[index]))
        others = self.fixed | self.derived
        if name not in others:
            raise KeyError(f"there is no mode {name!r}. {nearest(str(name), [*self.modes, *others])}")
        return others[name]
