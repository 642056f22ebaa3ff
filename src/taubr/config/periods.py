"""Laying each period over the rest of the config, and what the periods must satisfy together."""

from collections.abc import Mapping
from typing import Any

from taubr.config.document import KeyPath
from taubr.config.rules.analysis import enough_selections
from taubr.config.schema import Config
from taubr.config.violations import Violations
from taubr.systematics.registry import systematics_of

_SHARED = ("modes", "derived", "parameters", "title", "fit", "cross_checks", "blind", "periods")


def malformed(periods: Any) -> Violations:
    if not isinstance(periods, dict):
        yield ("periods",), "must be names with keys, as in {run1: {data: {files: run1.root}}}."
        return
    for name, keys in periods.items():
        if "/" in name or not name.strip() or not name.isprintable():
            yield ("periods", name), "a period's name cannot be blank, or hold / or control characters. Rename it."
        if not isinstance(keys, dict):
            yield ("periods", name), "must be keys with values, such as its `data`."
            continue
        for key in _SHARED:
            if key in keys:
                yield ("periods", name, key), "is the same for all periods. Move it to the top level."


def laid_over(base: Any, own: Any) -> Any:
    """Mappings merge key by key, and all else is replaced. A key with no value takes away the one below it.

    >>> laid_over({"mc": {"files": "a", "weight": "w", "cut": "x"}}, {"mc": {"files": "b", "cut": None}})
    {'mc': {'files': 'b', 'weight': 'w'}}
    """
    if not (isinstance(base, dict) and isinstance(own, dict)):
        return own
    base, own = _respelt(base), _respelt(own)
    merged = base | {key: laid_over(base.get(key), value) for key, value in own.items()}
    return {key: value for key, value in merged.items() if value is not None or base.get(key) is None}


def _respelt(content: dict[str, Any]) -> dict[str, Any]:
    return {
        "normalisation" if key == "normalization" and "normalisation" not in content else key: value
        for key, value in content.items()
    }


def sets(own: Any, path: KeyPath) -> bool:
    """Whether a period's own keys give this one."""
    for key in path:
        if not isinstance(own, dict):
            break
        if key not in (own := _respelt(own)):
            return False
        own = own[key]
    return True


def period_rules(configs: Mapping[str, Config], own: Mapping[str, Any]) -> Violations:
    yield from enough_selections(list(configs.values()))
    first, base = next(iter(configs.items()))
    sides: dict[str, list[str]] = {}
    for name, config in configs.items():
        path = ("periods", name)
        if config.correlations != base.correlations:
            yield (*path, "correlations"), f"differs from that of {first!r}. Give it once, at the top level."
        for key, systematic in systematics_of(config).items():
            if sides.setdefault(key, list(systematic.variations)) != list(systematic.variations):
                yield (
                    (*path, "systematics", key),
                    "has other sides than in an earlier period. Match them, or rename it.",
                )
        numbers = [
            mode
            for mode, given in config.modes.items()
            if given.generated and given.generated.value and not given.files
        ]
        if numbers and config.mc.files != base.mc.files:
            mend = "Take it from the files, or give it in each period's `mc.productions`."
            yield (
                (*path, "mc"),
                f"has other files than {first!r}, so modes.{numbers[0]}.generated cannot fit both. {mend}",
            )
        if (
            name != first
            and (config.fractions or config.data.counts)
            and not sets(own[name], ("fractions" if config.fractions else "data",))
        ):
            yield path, "has no data of its own, so the same data would count twice. Give it some."
