"""The outcome of a closure test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from taubr.results.measurement import PERCENT, percent_beside, with_error
from taubr.results.table import Table
from taubr.stats.covariance import Floats
from taubr.warnings.listed import ListedWarnings, coded_warnings, warning_fields


@dataclass(frozen=True, eq=False)
class ClosureCase:
    name: str
    truth: Floats
    branching_ratios: Floats
    errors: Floats
    pulls: Floats
    chi2: float
    ndf: int
    p_value: float


@dataclass(frozen=True, eq=False)
class Closure(ListedWarnings):
    modes: tuple[str, ...]
    cases: tuple[ClosureCase, ...]
    passed: bool

    knows_partner: bool = True

    @classmethod
    def of_periods(cls, periods: Mapping[str, "Closure"]) -> "Closure":
        parts = periods.items()
        return cls(
            next(iter(periods.values())).modes,
            tuple(replace(case, name=f"{case.name}, in {name}") for name, part in parts for case in part.cases),
            all(part.passed for _, part in parts),
            all(part.knows_partner for _, part in parts),
            **warning_fields(
                [warning.located(f"periods.{name}") for name, part in parts for warning in coded_warnings(part)],
                [code for _, part in parts for code in part.accepted_codes],
            ),
        )

    def __str__(self) -> str:
        parts = []
        for case in self.cases:
            rows = []
            for mode, truth, ratio, error, pull in zip(
                self.modes, case.truth, case.branching_ratios, case.errors, case.pulls, strict=True
            ):
                solved = with_error(100 * ratio, 100 * error, PERCENT)
                rows.append([mode, solved, percent_beside(truth, error), f"{pull:+.2f}"])
            table = Table(f"Closure, ratios {case.name} (%)", ["mode", "solved", "true", "pull"], rows)
            parts.append(f"{table.text()}\nchi2/ndf = {case.chi2:.1f}/{case.ndf}, p = {case.p_value:.3g}")
        untested = " The other tau is not known here, so it cannot see a tag or a veto." * (not self.knows_partner)
        return "\n\n".join([*parts, f"The closure test {'passed' if self.passed else 'FAILED'}.{untested}"])
