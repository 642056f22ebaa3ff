"""The names that run along the axes of a result's vectors and matrices."""

from dataclasses import dataclass

from taubr.results.binned import Axis
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.section import Section


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NameValues:
    """What the analysis, its modes and its selections are called. All are in the config's order.

    Attributes:
        title: The config's title.
        modes: The names of the measured modes.
        fixed_modes: The names of the modes whose ratios the config gives.
        selections: The names of the selections. With periods they are "PERIOD/NAME", one period after the other.
        labels: By mode, the label for figures and LaTeX, where the config gives one.
    """

    title: str
    modes: tuple[str, ...]
    fixed_modes: tuple[str, ...]
    selections: tuple[str, ...]
    labels: dict[str, str]


class NamesSection(Section):
    """The names, which blinding leaves as they are."""

    name = "names"
    values_class = NameValues

    def compute(self, inputs: Inputs) -> NameValues:
        """Return the names that the config gives."""
        config = inputs.config
        return NameValues(
            title=config.title,
            modes=tuple(config.measured_modes),
            fixed_modes=tuple(inputs.samples.loaded.outside_ratios.fixed),
            selections=inputs.samples.selections,
            labels={name: mode.label for name, mode in config.modes.items() if mode.label},
        )

    def blind(self, values: NameValues, _blinding: Blinding) -> NameValues:
        """Return the names unchanged."""
        return values


def all_modes(result: NameValues) -> tuple[str, ...]:
    """Return the measured modes and then the fixed ones, which is the order of the efficiency matrix's columns."""
    return result.modes + result.fixed_modes


def mode_axis(result: NameValues) -> Axis:
    """Return the measured modes as the axis of a table or a histogram."""
    return ("mode", result.modes)


def mode_pair_axes(result: NameValues) -> tuple[Axis, Axis]:
    """Return the axes of a histogram of the measured modes against themselves."""
    return mode_axis(result), ("other_mode", result.modes)


def selection_axis(result: NameValues) -> Axis:
    """Return the selections as the axis of a table or a histogram."""
    return ("selection", result.selections)
