"""What `periods` must satisfy: its own form, and what must hold between the periods' configs."""

from collections.abc import Mapping
from typing import Any

from taubr.config.document import KeyPath
from taubr.config.periods import is_set_by_period
from taubr.config.rules.analysis import enough_selections_rule
from taubr.config.schema import Config
from taubr.config.violations import Violations
from taubr.systematics.kind import SystematicKind
from taubr.systematics.registry import systematics_by_name

_KEYS_COMMON_TO_ALL_PERIODS = (
    "modes",
    "derived",
    "parameters",
    "title",
    "fit",
    "cross_checks",
    "blind",
    "accept",
    "periods",
)


def period_form_rules(keys_by_period: Any) -> Violations:
    """Require that `periods`, as it is written, can be laid over the rest of the config."""
    if not isinstance(keys_by_period, dict):
        yield ("periods",), "must be names with keys, as in {run1: {data: {files: run1.root}}}."
        return
    for name, period_keys in keys_by_period.items():
        path = ("periods", name)
        if "/" in name or not name.strip() or not name.isprintable():
            yield path, "a period's name cannot be blank, or hold / or control characters. Rename it."
        if not isinstance(period_keys, dict):
            yield path, "must be keys with values, such as its `data`."
            continue
        for key in _KEYS_COMMON_TO_ALL_PERIODS:
            if key in period_keys:
                yield (*path, key), "is the same for all periods. Move it to the top level."


def joint_period_rules(configs: Mapping[str, Config], keys_by_period: Mapping[str, Any]) -> Violations:
    """Require that periods that are each valid can be solved together.

    Args:
        configs: Each period's whole config, by name.
        keys_by_period: What each period sets itself, as it is written.
    """
    yield from enough_selections_rule(list(configs.values()))

    first_name, first_config = next(iter(configs.items()))
    earlier_systematics: dict[str, SystematicKind] = {}
    for name, config in configs.items():
        path = ("periods", name)
        if config.correlations != first_config.correlations:
            yield (*path, "correlations"), f"differs from that of {first_name!r}. Give it once, at the top level."

        # A systematic of one name is one source of error in all periods.
        for systematic_name, systematic in systematics_by_name(config).items():
            earlier = earlier_systematics.setdefault(systematic_name, systematic)
            if list(systematic.variations) != list(earlier.variations):
                message = "has other sides than in an earlier period. Match them, or rename it."
                yield (*path, "systematics", systematic_name), message
            if systematic.section.profile != earlier.section.profile:
                message = "has another `profile` than in an earlier period. Match them, or rename it."
                yield (*path, "systematics", systematic_name), message

        if config.mc.files != first_config.mc.files:
            yield from _generated_number_rule(config, (*path, "mc"), first_name)
        if name != first_name and _inherits_data_numbers(config, keys_by_period[name]):
            yield path, "has no data of its own, so the same data would count twice. Give it some."


def _generated_number_rule(config: Config, path: KeyPath, first_period: str) -> Violations:
    """Refuse a mode's `generated` number in a period whose MC is not that of the first, as all share the modes."""
    for name, mode in config.modes.items():
        if mode.generated and mode.generated.value and not mode.files:
            message = (
                f"has other files than {first_period!r}, so modes.{name}.generated cannot fit both. "
                "Take it from the files, or give it in each period's `mc.productions`."
            )
            yield path, message
            return


def _inherits_data_numbers(config: Config, period_keys: Any) -> bool:
    """Return whether a period's data are numbers that it takes from the top level."""
    if config.fractions:
        return not is_set_by_period(period_keys, ("fractions",))
    if config.data.counts:
        return not is_set_by_period(period_keys, ("data",))
    return False
