"""How the named steps of the periods' preselections line up in one cutflow."""

from collections.abc import Sequence

from taubr.config.inspection import Steps
from taubr.counts.samples.samples import Samples


class CutflowSteps:
    """The steps of the cutflow of all periods.

    Attributes:
        names: Every step that any period has, in the order in which they first appear.
        required: By period, for "all" and each of those steps, how many of its own a candidate must have passed.
    """

    def __init__(self, periods: Sequence[Samples]) -> None:
        self.names: list[str] = []
        for period in periods:
            self.names += [step for step in _named_steps(period) if step not in self.names]
        self.required = {period.period: _steps_required(_named_steps(period), self.names) for period in periods}

    @property
    def alignment(self) -> str:
        """A text that changes whenever a column of the cutflow comes to mean other steps."""
        return repr(sorted(self.required.items()))


def _named_steps(period: Samples) -> list[str]:
    """Return the names of the steps of one period's preselection."""
    preselection = period.config.preselection
    return list(preselection.named) if isinstance(preselection, Steps) else []


def _steps_required(period_steps: Sequence[str], steps: Sequence[str]) -> list[int]:
    """Return for "all" and each of the cutflow's steps how many of one period's steps a candidate must have passed.

    Periods may have different steps. A step that this one lacks cuts nothing in it:

    >>> _steps_required(["trigger", "veto"], ["trigger", "acceptance", "veto"])
    [0, 1, 1, 2]
    """
    required = []
    for column in range(len(steps) + 1):
        applied = steps[:column]
        count = 0
        while count < len(period_steps) and period_steps[count] in applied:
            count += 1
        required.append(count)
    return required
