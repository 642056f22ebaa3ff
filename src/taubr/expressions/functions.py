"""The functions that an expression may call, under each of their spellings.

Each table maps a spelling, in lower case and without a namespace such as TMath::, to the name of an operation.
"""

from taubr.errors import TaubrError, suggest_name

_NAMESPACES = ("tmath::", "std::", "np.", "math.", "ak.")

# The operations of these two tables are numpy's functions of the same name.
NUMPY_ONE_ARGUMENT = {
    "sqrt": "sqrt",
    "exp": "exp",
    "log": "log",
    "log10": "log10",
    "log2": "log2",
    "floor": "floor",
    "ceil": "ceil",
    "sin": "sin",
    "cos": "cos",
    "tan": "tan",
    "sinh": "sinh",
    "cosh": "cosh",
    "tanh": "tanh",
    "asin": "arcsin",
    "arcsin": "arcsin",
    "acos": "arccos",
    "arccos": "arccos",
    "atan": "arctan",
    "arctan": "arctan",
    "asinh": "arcsinh",
    "arcsinh": "arcsinh",
    "acosh": "arccosh",
    "arccosh": "arccosh",
    "atanh": "arctanh",
    "arctanh": "arctanh",
    "sq": "square",
}
NUMPY_TWO_ARGUMENTS = {"atan2": "arctan2", "arctan2": "arctan2", "hypot": "hypot", "min": "minimum", "max": "maximum"}

# The number of arguments is part of the key, since max(x) runs over an event and max(x, y) compares two values.
_OPERATIONS_BY_ARGUMENT_COUNT: dict[int, dict[str, str]] = {
    0: {"pi": "pi"},
    1: {
        **NUMPY_ONE_ARGUMENT,
        "abs": "abs",
        "isnan": "isnan",
        "isfinite": "isfinite",
        "any": "any",
        "all": "all",
        "sum": "sum",
        "len": "len",
        "max": "max",
        "min": "min",
        "other": "other",
        # ROOT's spellings.
        "fabs": "abs",
        "finite": "isfinite",
        "sum$": "sum",
        "length$": "length",
        "max$": "max",
        "min$": "min",
    },
    2: {**NUMPY_TWO_ARGUMENTS, "pow": "pow", "power": "pow", "fmod": "%", "alt$": "alt"},
    3: {"where": "where"},
}


def find_operation(name: str, argument_count: int) -> str:
    """Return the operation that a call of a function stands for.

    >>> find_operation("TMath::ACos", 1), find_operation("max", 1), find_operation("max", 2)
    ('arccos', 'max', 'maximum')

    Raises:
        TaubrError: If there is no such function, or it takes another number of arguments.
    """
    spelling = name.lower()
    for namespace in _NAMESPACES:
        spelling = spelling.removeprefix(namespace)
    operations = _OPERATIONS_BY_ARGUMENT_COUNT.get(argument_count, {})
    if spelling in operations:
        return operations[spelling]

    allowed_counts = []
    known_spellings: list[str] = []
    for count, operations in _OPERATIONS_BY_ARGUMENT_COUNT.items():
        known_spellings.extend(operations)
        if spelling in operations:
            allowed_counts.append(str(count))
    if allowed_counts:
        raise TaubrError(f"{name} takes {' or '.join(allowed_counts)} argument(s), not {argument_count}.")
    if "." in spelling:
        raise TaubrError(unknown_method_message(name))
    raise TaubrError(f"there is no function {name!r}. {suggest_name(spelling, known_spellings)}")


def unknown_method_message(name: str) -> str:
    """Return the message that refuses a method and lists those that exist."""
    return (
        f"{name}() is a method, and the only ones are size(), and Pt(), Eta(), Phi(), M(), P(), E(), Px(), Py() and "
        "Pz() of a four-vector. Use stored members, as in p4.fP.fX."
    )
