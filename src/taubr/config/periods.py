"""Laying a period's keys over the rest of the config, which gives each period a whole config."""

from typing import Any

from taubr.config.document import KeyPath


def merge_period(shared: Any, period_keys: Any) -> Any:
    """Return a part of the config as it is for one period.

    Mappings merge key by key, and all else is replaced. A key with no value takes away the shared one.

    >>> merge_period({"mc": {"files": "a", "weight": "w", "cut": "x"}}, {"mc": {"files": "b", "cut": None}})
    {'mc': {'files': 'b', 'weight': 'w'}}

    Args:
        shared: The part as it is written outside `periods`.
        period_keys: The same part as the period writes it.
    """
    if not (isinstance(shared, dict) and isinstance(period_keys, dict)):
        return period_keys
    shared = _with_british_spelling(shared)
    period_keys = _with_british_spelling(period_keys)

    merged = dict(shared)
    for key, period_value in period_keys.items():
        shared_value = shared.get(key)
        # With no shared value to take away, the key stays: a selection may be a name without an expression.
        if period_value is None and shared_value is not None:
            del merged[key]
        else:
            merged[key] = merge_period(shared_value, period_value)
    return merged


def is_set_by_period(period_keys: Any, path: KeyPath) -> bool:
    """Return whether a period gives the value at `path` itself, and does not take it from the rest of the config.

    A value that is no mapping replaces all below its key:

    >>> is_set_by_period({"luminosity": 3.0}, ("luminosity", "error"))
    True
    >>> is_set_by_period({"mc": {"files": "a"}}, ("mc", "weight"))
    False
    """
    content = period_keys
    for key in path:
        if not isinstance(content, dict):
            return True
        content = _with_british_spelling(content)
        if key not in content:
            return False
        content = content[key]
    return True


def _with_british_spelling(content: dict[str, Any]) -> dict[str, Any]:
    """Return a mapping with its key `normalization` respelt. One with both spellings is the schema's to refuse."""
    if "normalisation" in content:
        return content
    respelt = {}
    for key, value in content.items():
        if key == "normalization":
            key = "normalisation"
        respelt[key] = value
    return respelt
