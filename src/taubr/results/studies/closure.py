"""The outcome of a closure test, and its tables. `closure_halves` computes it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from taubr.results.measurement import PERCENT, percent_beside, with_error
from taubr.results.studies.display import Paragraph, html_with_warnings, paragraphs_as_text, text_with_warnings
from taubr.results.table import Table
from taubr.stats.covariance import Floats
from taubr.warnings.listed import ListedWarnings, coded_warnings, warning_fields


@dataclass(frozen=True, eq=False)
class ClosureCase:
    """One comparison in a closure test, for one set of true ratios. Ratios are fractions, not in percent.

    Attributes:
        name: `"as generated"` or `"reweighted"`. With periods, `", in PERIOD"` follows.
        truth: The ratios that the solved half of the MC really holds, shape (modes,).
        branching_ratios: The ratios that were solved for, shape (modes,).
        errors: Their errors from the MC statistics of both halves, shape (modes,).
        pulls: (branching_ratios - truth) / errors, shape (modes,).
        chi2: The chi-squared of those differences, with their correlations.
        ndf: Its degrees of freedom. They are one fewer than the modes if the ratios must sum to 1.
        p_value: The probability of a chi-squared at least this large.
    """

    name: str
    truth: Floats
    branching_ratios: Floats
    errors: Floats
    pulls: Floats
    chi2: float
    ndf: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Closure(ListedWarnings):
    """The outcome of a closure test, in which one half of the MC is solved with the efficiencies of the other.

    It prints as tables, in a terminal and in a notebook. It comes from `taubr.closure`; the constructor is not public.

    Attributes:
        modes: The names of the measured modes, in the order of every array in `cases`.
        cases: A `ClosureCase` for the MC as it was generated, and one with its modes reweighted. With periods, there
            are those two for each period.
        passed: Whether every case has a p-value of at least 0.001.
        knows_partner: Whether the test could take the event's other tau into account. If not, it cannot see the bias
            of a tag or a veto.
        warnings: The text of each warning from counting the MC. A failed test is not among them: see `passed`.
        warning_codes: The code of each warning, in the same order.
        accepted_codes: Those of `warning_codes` that the config's `accept` lists, each once.
    """

    modes: tuple[str, ...]
    cases: tuple[ClosureCase, ...]
    passed: bool
    knows_partner: bool = True

    def __str__(self) -> str:
        return paragraphs_as_text(self._paragraphs())

    def __repr__(self) -> str:
        return text_with_warnings(str(self), self)

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return html_with_warnings(self._paragraphs(), self)

    def _paragraphs(self) -> list[Paragraph]:
        """Return each case's table with its chi-squared, and then the verdict."""
        paragraphs: list[Paragraph] = []
        for case in self.cases:
            goodness = f"chi2/ndf = {case.chi2:.1f}/{case.ndf}, p = {case.p_value:.3g}"
            paragraphs.append([self._case_table(case), goodness])

        verdict = "The closure test passed." if self.passed else "The closure test FAILED."
        if not self.knows_partner:
            verdict += " The other tau is not known here, so it cannot see a tag or a veto."
        paragraphs.append([verdict])
        return paragraphs

    def _case_table(self, case: ClosureCase) -> Table:
        """Return the table of one case's solved and true ratios, in percent."""
        rows = []
        for index, mode in enumerate(self.modes):
            error = case.errors[index]
            solved = with_error(100 * case.branching_ratios[index], 100 * error, PERCENT)
            truth = percent_beside(case.truth[index], error)
            rows.append([mode, solved, truth, f"{case.pulls[index]:+.2f}"])
        return Table(f"Closure, ratios {case.name} (%)", ["mode", "solved", "true", "pull"], rows)


def combine_periods(closures: Mapping[str, Closure], accept: Collection[str]) -> Closure:
    """Return the closure tests of several periods as one, which passes if they all do.

    Args:
        closures: The test of each period, by the period's name.
        accept: The codes of the warnings that the config accepts.
    """
    cases = []
    warnings = []
    for period, closure in closures.items():
        cases += [replace(case, name=f"{case.name}, in {period}") for case in closure.cases]
        warnings += [warning.located(f"periods.{period}") for warning in coded_warnings(closure)]
    first_closure = next(iter(closures.values()))
    return Closure(
        modes=first_closure.modes,
        cases=tuple(cases),
        passed=all(closure.passed for closure in closures.values()),
        knows_partner=all(closure.knows_partner for closure in closures.values()),
        **warning_fields(warnings, accept),
    )
