"""The cutflow of every sample."""

from typing import Any

import numpy as np

from taubr.config.inspection import Steps
from taubr.counts.histograms import CUTFLOW
from taubr.inference.analysis import Solved
from taubr.results.making.histograms import by_mode, dense, stored
from taubr.stats.covariance import Floats


def cutflow(solved: Solved) -> dict[str, Any] | None:
    """Plain sums of weights, over all periods. Productions have their scale, and shared samples count once."""
    periods = list(zip(solved.problem.periods, solved.solution.model.periods, strict=True))
    named = [getattr(totals.config.preselection, "named", {}) for totals, _ in periods]
    if not any(isinstance(totals.config.preselection, Steps) and totals.samples.recipes for totals, _ in periods):
        return None
    steps, sums = list(dict.fromkeys(step for own in named for step in own)), dict[tuple[str, str], Floats]()
    for (totals, period), own in zip(periods, named, strict=True):
        passed = [
            next((k for k, step in enumerate(own) if step not in steps[:n]), len(own)) for n in range(len(steps) + 1)
        ]
        for sample, recipe in totals.samples.recipes.items():
            section, _, name = ("mc", "", "") if recipe.rules else sample.partition(".")
            origin = period.mc if recipe.rules else period.backgrounds[name].sample if name else totals.samples.period
            if recipe.steps and origin == totals.samples.period:
                table = dense(stored(totals, recipe, CUTFLOW), len(own) + 1, 1)[0, 0]
                table = by_mode(table, len(recipe.modes) + 1 if recipe.rules else 1) * totals.scale_of(recipe)
                for line, levels in zip(recipe.modes if recipe.rules else [name], table, strict=False):
                    sums[section, line] = sums.get((section, line), 0) + np.cumsum(levels[::-1])[::-1][passed]
    parts = {kind: {name: part for (k, name), part in sums.items() if k == kind} for kind in ("mc", "backgrounds")}
    return {"steps": ["all", *steps], "data": sums.get(("data", "")), **parts}
