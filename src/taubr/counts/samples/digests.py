"""The digest that ties a tally to what it was counted with.

Counts files hold these digests, so the quoted names here are part of the file format: never rename one.
"""

import hashlib
import json
from typing import Any

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Change, ModeRule, Recipe


def digests_of(recipe: Recipe) -> dict[TallyKey, str]:
    """What must agree for tallies to be added, or to be solved with a config."""
    shared = {
        "sample": recipe.sample,
        "modes": recipe.modes,
        "selections": recipe.selections,
        "rules": tuple(map(_stored_rule, recipe.rules)),
        "histograms": recipe.histograms,
        "tree": recipe.tree,
        "friends": recipe.friends,
        "defines": recipe.defines,
        "overrides_sides": recipe.overrides_sides,
        "event_id": recipe.event_id,
        "cut": recipe.cut,
        "preselection": recipe.preselection,
        "weight": recipe.weight,
        "scale_factor": recipe.scale_factor,
        "preselection_scale_factor": recipe.preselection_scale_factor,
        "tree_weight": recipe.tree_weight,
        "ignore_unmatched": recipe.ignore_unmatched,
        "other_names": recipe.other_names,
        "forced": recipe.forced,
        "generated": recipe.generated,
        "corrections": {
            name: [c.table.digest, list(c.axes.values()), c.where] for name, c in recipe.corrections.items()
        },
        "half": recipe.half,
        "steps": tuple(recipe.steps.values()),
        "plots": {name: [plot.expression, plot.edges, plot.views] for name, plot in recipe.plots.items()},
        "checks": {name: [check.preselection, check.defines] for name, check in recipe.checks.items()},
    }
    by_variation = {name: _digest([shared, _stored_change(change)]) for name, change in recipe.changes.items()}
    return {key: by_variation[key.variation] for key in recipe.keys}


def _stored_rule(rule: ModeRule) -> dict[str, Any]:
    return {
        "name": rule.name,
        "counted": rule.counted,
        "truth": rule.truth,
        "takes_rest": rule.takes_rest,
        "generated": rule.generated,
    }


def _stored_change(change: Change) -> dict[str, Any]:
    return {
        "weight": change.weight,
        "scale_factor": change.scale_factor,
        "preselection_scale_factor": change.preselection_scale_factor,
        "replacements": change.replacements,
    }


def _digest(content: Any) -> str:
    # Unset values are left out, so that a later release can add keys and still accept today's counts files.
    def essence(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: essence(item) for key, item in value.items() if item not in (None, False, {}, ())}
        if isinstance(value, list | tuple):
            return [essence(item) for item in value]
        return " ".join(value.split()) if isinstance(value, str) else value

    return hashlib.sha256(json.dumps(essence(content), sort_keys=True).encode()).hexdigest()[:32]
