"""What `fraction` must satisfy: it needs a `cut`, and a given total that the cut cannot be applied to."""

from taubr.config.document import KeyPath
from taubr.config.samples import Background, Generated, Production
from taubr.config.schema import Config
from taubr.config.violations import Violations
from taubr.expressions.syntax import parse

_WITHOUT_CUT = "has no meaning without `cut`, of which it is the kept share. Add that, or remove this."
_WITHOUT_TOTAL = "has no meaning here, as the `cut` itself is applied to all that is counted as generated. Remove it."


def fraction_rules(config: Config) -> Violations:
    """Yield the violations in each `fraction`: that of `mc`, the productions' and the backgrounds'."""
    mc = config.mc
    # The cut and the totals of each sample for which `mc.fraction` holds.
    inheriting = []
    if mc.productions:
        inheriting.append((mc.cut, [mode.generated for mode in config.modes.values() if mode.files]))
    else:
        inheriting.append((mc.cut, [mode.generated for mode in config.modes.values()]))

    for name, production in mc.productions.items():
        path = ("mc", "productions", name)
        cut = mc.cut if production.cut is None else production.cut
        totals = _totals_of_production(config, production)
        if production.fraction is not None:
            yield from _sample_rules([(cut, totals)], (*path, "fraction"))
        elif mc.fraction is not None and any(map(_may_be_beyond_cut, totals)):
            inheriting.append((cut, totals))
            if cut is None or mc.cut not in (None, cut):
                yield path, "does not have the `cut` that `mc.fraction` is for. Give it its own `cut` and `fraction`."

    if mc.fraction is not None:
        if mc.cut is None and any(map(_may_be_beyond_cut, inheriting[0][1])):
            yield ("mc", "fraction"), _WITHOUT_CUT
        else:
            yield from _sample_rules(inheriting, ("mc", "fraction"))

    for name, background in config.backgrounds.items():
        if background.fraction is not None:
            yield from _background_rules(background, ("backgrounds", name, "fraction"))


def _totals_of_production(config: Config, production: Production) -> list[Generated | None]:
    """Return the `generated` of each mode that a production gives the efficiencies of."""
    totals = []
    for name, mode in config.modes.items():
        if not mode.files and production.forced in (None, name):
            totals.append(production.generated.get(name, mode.generated))
    return totals


def _sample_rules(samples: list[tuple[str | None, list[Generated | None]]], path: KeyPath) -> Violations:
    """Require that a `fraction` acts in one of the samples that it holds for, each given as its cut and its totals."""
    totals = []
    for cut, totals_of_sample in samples:
        if cut is not None:
            totals += totals_of_sample
    if all(cut is None for cut, _ in samples):
        yield path, _WITHOUT_CUT
    elif any(total is not None and total.uses_sample_tree and _has_cut_switched_off(total) for total in totals):
        yield path, "is not needed for a `generated` over the sample's own tree. Remove this, and that one's `cut`."
    elif not any(map(_may_be_beyond_cut, totals)):
        yield path, _WITHOUT_TOTAL


def _background_rules(background: Background, path: KeyPath) -> Violations:
    """Require that a background's `fraction` changes its size."""
    if background.cross_section is not None:
        yield from _sample_rules([(background.cut, [background.generated])], path)
    elif background.cut is None:
        yield path, _WITHOUT_CUT
    elif background.has_free_scale:
        yield path, "has no meaning beside `scale: free`. Remove it."


def _may_be_beyond_cut(generated: Generated | None) -> bool:
    """Return whether the sample's `cut` may not reach a total. Of another tree's plain branch, only the files tell."""
    if generated is None or generated.uses_sample_tree:
        return False
    if generated.expression is None:
        return True
    if generated.cut is not None:
        return _has_cut_switched_off(generated)
    return parse(generated.expression).kind == "name"


def _has_cut_switched_off(generated: Generated) -> bool:
    """Return whether a `generated` has a constant for its own `cut`, as in `cut: 1`."""
    return generated.cut is not None and not parse(generated.cut).names()
