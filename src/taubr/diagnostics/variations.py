"""Warnings about variations that change a sample's overall weight, which they seldom mean to.

A variation's `weight` and scale factors take the place of the nominal ones. So one that leaves out a factor of those,
or that was written for another sample, scales the whole sample. The sums show that, however it came about.
"""

from collections.abc import Iterator

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe, is_skimmed
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.diagnostics.solved_period import NOTICEABLE, SolvedPeriod
from taubr.errors import listed
from taubr.systematics.replicas import WeightReplicas
from taubr.warnings.warning import CodedWarning

_BY_ACCIDENT = 0.02  # the least relative change that is taken for one
_IF_NAMED = 0.25  # and that for a background which `samples` names, as it is then meant to change
_SPREAD = 0.3  # how far a sound variation may move single weights, which sets the noise of their sum
_EVERY, _SELECTED = slice(ALL, None), slice(PRESELECTED)


def check_variations(evidence: SolvedPeriod) -> Iterator[CodedWarning]:
    for name, systematic in evidence.totals.samples.systematics.items():
        keys = [f"{name}.{side}" for side, variation in systematic.variations.items() if not variation.files]
        if isinstance(
            systematic, WeightReplicas
        ):  # their spread does not depend on what they share, and their mean has its own check
            continue
        for recipe in evidence.totals.samples.recipes.values():
            if varied := [key for key in keys if key in recipe.changes]:
                checks = (_rigid_totals, _dropped_scale_factor) if recipe.rules else (_rescaled_background,)
                yield from (warning for check in checks for warning in check(evidence, name, recipe, varied))


def _factor(nominal: Tally, varied: Tally, rows: slice) -> float:
    return float(varied.sums[rows].sum() / (nominal.sums[rows].sum() or np.nan))


def _noise(tally: Tally, rows: slice) -> float:
    return float(4 * _SPREAD * np.sqrt(tally.squares[rows].sum()) / (abs(tally.sums[rows].sum()) or np.nan))


def _rigid_totals(evidence: SolvedPeriod, name: str, recipe: Recipe, keys: list[str]) -> Iterator[CodedWarning]:
    """Where N_j is given, or has its own weight, it does not follow the variation."""
    tallies = evidence.totals.counts.tallies
    nominal = tallies[TallyKey(recipe.sample)]
    given = [rule for rule in recipe.rules if rule.generated and ({"source", "weight"} & set(rule.generated))]
    if not given and all(np.array_equal(tallies[recipe.key_under(key)].outside[0], nominal.outside[0]) for key in keys):
        given = [rule for rule in recipe.rules if is_skimmed(rule)]  # as with sums over a tree of runs
    # The last row holds the candidates, unless a `generated` expression over the same tree has filled it.
    rows = _EVERY if all("weight" not in (rule.generated or {}) for rule in given) else slice(PRESELECTED, ALL)
    changes = [recipe.changes[key] for key in keys]
    if given and (rows == _EVERY or any(change.weight for change in changes)):
        factor = max((_factor(nominal, tallies[recipe.key_under(key)], rows) for key in keys), key=lambda f: abs(f - 1))
        if abs(factor - 1) > _BY_ACCIDENT + _noise(nominal, rows):
            yield CodedWarning.from_text(
                "rigid_totals",
                (
                    f"systematics.{name} multiplies the MC's weights by {factor:.3g} but cannot change the given N_j of "
                    f"{listed(rule.name for rule in given)}, so it moves their overall efficiency. A variation's `weight` "
                    "takes the place of the nominal one: keep its factors, and its sum before the skim."
                ),
            )


def _dropped_scale_factor(evidence: SolvedPeriod, name: str, recipe: Recipe, keys: list[str]) -> Iterator[CodedWarning]:
    """A varied scale factor that is far nearer to 1 than to the nominal one was probably meant to multiply that."""
    tallies = evidence.totals.counts.tallies
    nominal = tallies[TallyKey(recipe.sample)]
    mean = nominal.squares[_SELECTED].sum() / (nominal.cross[_SELECTED].sum() or np.nan)
    for key in keys:
        change = recipe.changes[key]
        replaced = (change.scale_factor, change.preselection_scale_factor)
        if any(text and text.strip() not in ("1", "1.0") for text in replaced) and not change.replacements:
            varied = tallies[recipe.key_under(key)]
            ratio = _factor(nominal, varied, _SELECTED) / _factor(nominal, varied, _EVERY)
            if abs(ratio - 1) > _BY_ACCIDENT and abs(mean * ratio - 1) < abs(ratio - 1) / 4:
                yield CodedWarning.from_text(
                    "dropped_scale_factor",
                    (
                        f"systematics.{name}: {key.rpartition('.')[2]} changes the MC's mean scale factor from {mean:.3g} "
                        f"to {mean * ratio:.4g}. A variation takes the place of the nominal factor and does not multiply "
                        "it: write the product."
                    ),
                )


def _rescaled_background(evidence: SolvedPeriod, name: str, recipe: Recipe, keys: list[str]) -> Iterator[CodedWarning]:
    totals, background = evidence.totals, recipe.sample.removeprefix("backgrounds.")
    nominal, varied = totals.background(background), [totals.background(background, key) for key in keys]
    is_named, changes = bool(totals.config.systematics[name].samples), [recipe.changes[key] for key in keys]
    # Two sides that are meant lie either side of the nominal, and a scale factor that is meant moves the MC alike.
    rows, in_mc = _EVERY, 1.0
    if any(change.scale_factor or change.preselection_scale_factor for change in changes):
        rows = _SELECTED
        if totals.mc is not None:
            mc = [totals.mc_under(key) for key in keys]
            in_mc = float(np.mean([_factor(totals.mc, t, rows) / _factor(totals.mc, t, _EVERY) for t in mc]))
    # Where `generated` sums the same weights, the scale takes back what they gain.
    follows = [nominal.outside[0, 0] / tally.outside[0, 0] if tally.outside[0, 0] else 1 for tally in varied]
    factor = float(np.mean([_factor(nominal, tally, rows) * back for tally, back in zip(varied, follows, strict=True)]))
    part = evidence.period.backgrounds[background]
    is_noticeable = (
        evidence.in_sigmas((factor - 1) * part.scale.at(evidence.solution.values) * part.unscaled.counts) > NOTICEABLE
    )
    if not is_named and recipe.weight not in (None, totals.config.mc.weight) and any(c.weight for c in changes):
        yield CodedWarning.from_text(
            "rescaled_background",
            (
                f"systematics.{name} also takes the place of {recipe.sample}.weight, which differs from "
                "mc.weight. Say where it applies with `samples`."
            ),
        )
    elif is_noticeable and abs(factor / in_mc - 1) > (_IF_NAMED if is_named else _BY_ACCIDENT) + _noise(nominal, rows):
        yield CodedWarning.from_text(
            "rescaled_background",
            (
                f"systematics.{name} multiplies the whole of {recipe.sample} by {factor:.3g}. A variation's weights take "
                "the place of that sample's own. Say where it applies with `samples`, or use `background_factor` if it is "
                "meant."
            ),
        )
