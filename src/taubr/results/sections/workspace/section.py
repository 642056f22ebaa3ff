"""The section of the HistFactory workspace, which `taubr export --format pyhf` writes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from taubr.model.templates import Templates
from taubr.results.inputs import Inputs
from taubr.results.section import Section
from taubr.results.sections.workspace.histfactory import HistFactoryWriter
from taubr.results.sections.workspace.omissions import list_omissions

_MOST_ELEMENTS = 20_000  # of the efficiency matrix: a judgement of where a workspace is too large to be of use


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkspaceValues:
    """The model in the form that pyhf reads.

    Attributes:
        workspace: A dict of the "histfactory" workspace, and of its "omissions", which say in words what that form
            cannot carry. None if blind, with `fractions`, or for a matrix of over 20,000 elements.
    """

    workspace: dict[str, Any] | None = None


class WorkspaceSection(Section):
    """The workspace. It holds the data's counts, so a blind result hides it."""

    name = "workspace"
    values_class = WorkspaceValues

    def compute(self, inputs: Inputs) -> WorkspaceValues:
        """Return the workspace, or none for `fractions`, which are no counts, or for a very large matrix."""
        solved = inputs.solved
        model = inputs.model
        has_counts = not any(totals.config.fractions for totals in solved.problem.periods)
        if not has_counts or model.rows * len(model.modes) > _MOST_ELEMENTS:
            return WorkspaceValues()

        if solved.fit:
            templates = solved.fit.likelihood.templates
            is_fitted = np.array(solved.fit.likelihood.rows.names, bool)  # the rows that have a name
        else:
            templates = Templates.of(model, inputs.parameter_values, np.eye(model.rows))
            is_fitted = np.isin(np.arange(model.rows), solved.problem.rows)

        # pyhf cannot fit a bin whose mean is 0 or less whatever its parameters.
        non_negative = replace(templates, nominal=templates.nominal.clip(0))
        has_mean = non_negative.nominal.any(axis=1)
        omissions = list_omissions(solved, templates, is_fitted=is_fitted, has_mean=has_mean)
        histfactory = HistFactoryWriter(inputs, non_negative).workspace(is_fitted & has_mean)
        return WorkspaceValues(workspace={"histfactory": histfactory, "omissions": omissions})
