"""The functions that an expression may call, under each of their spellings."""

from taubr.errors import TaubrError, nearest

# By lower-case name, after any TMath::, std::, np., math. or ak. prefix. The values name numpy functions.
ONE_ARGUMENT = {
    **{name: name for name in ("sqrt", "exp", "log", "log10", "log2", "floor", "ceil")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: "arc" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh") for prefix in ("a", "arc")
    },
    "sq": "square",
}
TWO_ARGUMENTS = {"atan2": "arctan2", "arctan2": "arctan2", "hypot": "hypot", "min": "minimum", "max": "maximum"}

_OPERATIONS: dict[int, dict[str, str]] = {
    0: {"pi": "pi"},
    1: {
        **ONE_ARGUMENT,
        **{name: name for name in ("abs", "isnan", "isfinite", "any", "all", "sum", "len", "max", "min", "other")},
        **{"fabs": "abs", "finite": "isfinite", "sum$": "sum", "length$": "length", "max$": "max", "min$": "min"},  # noqa: PIE800
    },
    2: {**TWO_ARGUMENTS, "pow": "pow", "power": "pow", "fmod": "%", "alt$": "alt"},
    3: {"where": "where"},
}


def unknown_method(name: str) -> str:
    return (
        f"{name}() is a method, and the only ones are size(), and Pt(), Eta(), Phi(), M(), P(), E(), Px(), Py() and "
        "Pz() of a four-vector. Use stored members, as in p4.fP.fX."
    )


def find_function(name: str, argument_count: int) -> str:
    """The operation that a call stands for."""
    key = name.lower()
    for prefix in ("tmath::", "std::", "np.", "math.", "ak."):
        key = key.removeprefix(prefix)
    if key in _OPERATIONS.get(argument_count, {}):
        return _OPERATIONS[argument_count][key]
    counts = [str(count) for count, names in _OPERATIONS.items() if key in names]
    if counts:
        raise TaubrError(f"{name} takes {' or '.join(counts)} argument(s), not {argument_count}.")
    if "." in key:
        raise TaubrError(unknown_method(name))
    known = [known for names in _OPERATIONS.values() for known in names]
    raise TaubrError(f"there is no function {name!r}. {nearest(key, known)}")
