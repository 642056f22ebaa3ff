"""The section of the HistFactory workspace, which `taubr export --format pyhf` writes."""

from dataclasses import dataclass
from typing import Any

from taubr.results.inputs import Inputs
from taubr.results.section import Section
from taubr.results.sections.workspace.building import build_workspace
from taubr.results.sections.workspace.differences import list_differences
from taubr.results.sections.workspace.histfactory import HistFactoryWriter
from taubr.results.sections.workspace.layout import Layout
from taubr.results.sections.workspace.omissions import list_omissions, list_omissions_of_limits

_MOST_ELEMENTS = 20_000  # of the efficiency matrix: a judgement of where a workspace is too large to be of use


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkspaceValues:
    """The model in the form that pyhf reads.

    Attributes:
        workspace: A dict of the "histfactory" workspace, and of its "omissions", which say in words what that form
            cannot carry, and where its values or errors differ from the result's. None if blind, with `fractions`,
            or for a matrix of over 20,000 elements.
    """

    workspace: dict[str, Any] | None = None


class WorkspaceSection(Section):
    """The workspace. It holds the data's counts, so a blind result hides it."""

    name = "workspace"
    values_class = WorkspaceValues

    def compute(self, inputs: Inputs) -> WorkspaceValues:
        """Return the workspace, or none if blind, for `fractions`, which are no counts, or for a very large matrix."""
        model = inputs.model
        has_counts = not any(totals.config.fractions for totals in inputs.solved.problem.periods)
        if inputs.config.blind or not has_counts or model.rows * len(model.modes) > _MOST_ELEMENTS:
            return WorkspaceValues()

        layout = Layout.of(inputs)
        if len(layout.rows) == 0:  # nothing is expected anywhere
            return WorkspaceValues()
        own_fit = build_workspace(layout)
        omissions = list_omissions(layout, own_fit)
        omissions += list_differences(layout, own_fit, has_omissions=bool(omissions))
        omissions += list_omissions_of_limits(layout, own_fit)

        # Each measured mode is a measurement. Those with a limit come first, as pyhf takes the first.
        positions = sorted(model.measured, key=lambda position: position not in layout.sought)
        measured = {model.modes[position]: position for position in positions}
        histfactory = HistFactoryWriter(own_fit.workspace).write(measured)
        return WorkspaceValues(workspace={"histfactory": histfactory, "omissions": omissions})
