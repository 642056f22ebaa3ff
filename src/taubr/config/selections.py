"""Selections, and how one that is split into bins becomes a selection for each bin.

The bins are spelt out as the config is validated. So `Config.selections` has one entry for each row of the efficiency
matrix, and most of the package need not know of bins.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter, ValidationInfo

from taubr import limits
from taubr.config.fields import Expression, Name, Number, Section, to_number

_Count = TypeVar("_Count")

# Guards against rounding in computed edges: the decimal digits that a double always keeps, and the share of the range
# below which an edge was meant to be 0.
_EDGE_DIGITS = 15
_ZERO_EDGE_TOLERANCE = 1e-14

# The digits of an edge in a bin's name run from the default of the format `g` to those that tell any two doubles apart.
_MIN_NAME_DIGITS = 6
_MAX_NAME_DIGITS = 17


class Bins(Section):
    """Bins of equal width. Or give a list of edges, whose ends may be infinite, as in `[0, 1, 3, inf]`."""

    count: Annotated[int, Field(ge=1, le=limits.CONFIG_ITEMS)]
    """The number of bins."""
    low: Number
    """The lower edge of the first bin. A bin holds its lower edge, and not its upper one."""
    high: Number
    """The upper edge of the last bin."""


def _to_edges(value: Any) -> tuple[float, ...]:
    """Return the rising edges of bins that are written as a `Bins` or as a list."""
    if isinstance(value, dict):
        edges = _equally_spaced_edges(Bins.model_validate(value))
    elif isinstance(value, list):
        edges = [_to_edge(item) for item in value]
    else:
        raise ValueError("must be {count: N, low: A, high: B}, or a list of edges.")
    if len(edges) < 2 or any(low >= high for low, high in pairwise(edges)):
        raise ValueError("needs two or more edges, each above the one before it.")
    return tuple(edges)


def _equally_spaced_edges(bins: Bins) -> list[float]:
    """Return the edges, rounded so that the one that is printed as 0.3 is the 0.3 of a cut.

    >>> _equally_spaced_edges(Bins(count=4, low=-0.1, high=0.3))
    [-0.1, 0.0, 0.1, 0.2, 0.3]
    """
    edges = []
    for computed_edge in np.linspace(bins.low, bins.high, bins.count + 1):
        edge = float(f"{computed_edge:.{_EDGE_DIGITS}g}")
        if abs(edge) < _ZERO_EDGE_TOLERANCE * abs(bins.high - bins.low):
            edge = 0.0
        edges.append(edge)
    return edges


def _to_edge(value: Any) -> float:
    """Return one edge of a list, which may be infinite."""
    word = str(value).strip().lower().replace(".", "")  # YAML's own spelling is .inf
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word)
    return to_number(value)


Edges = Annotated[tuple[float, ...], PlainValidator(_to_edges, json_schema_input_type=Bins | list[float | str])]


class BinnedSelection(Section):
    """One selection for each bin, named as in `mu[1,1.2)`. Elsewhere in the config, `mu` means all its bins."""

    cut: Expression | None = None
    """What every bin's candidates must pass."""
    of: Expression | None = None
    """The quantity that is binned. It is needed wherever events are counted."""
    bins: Edges
    """The bins. A candidate that is in none of them is not selected."""


class Bin(str):
    """The expression that selects one bin. It is empty if the selection has no `of`, and so nothing to count.

    Attributes:
        selection_name: The name of the selection that it is a bin of.
        binned: That selection as it was written.
    """

    selection_name: str
    binned: BinnedSelection


_OPTIONAL_EXPRESSION: TypeAdapter[str | None] = TypeAdapter(Expression | None, config={"defer_build": True})


def _to_selection(value: Any, info: ValidationInfo) -> Any:
    """Return a BinnedSelection, an expression or None. A pydantic union would give an error for each of the forms."""
    if isinstance(value, dict):
        return BinnedSelection.model_validate(value, context=info.context)
    return _OPTIONAL_EXPRESSION.validate_python(value)


def _expand_binned_selections(written_selections: dict[str, Any]) -> dict[str, str | None]:
    """Return the selections by name, with each binned one replaced by its bins."""
    selections: dict[str, str | None] = {}
    for name, selection in written_selections.items():
        if isinstance(selection, BinnedSelection):
            added_selections = _selections_for_bins(name, selection)
        else:
            added_selections = {name: selection}
        repeated_names = added_selections.keys() & selections.keys()
        if repeated_names:
            raise ValueError(f"{min(repeated_names)!r} is both a selection and a bin of one. Rename it.")
        selections.update(added_selections)
    return selections


def _selections_for_bins(name: str, binned: BinnedSelection) -> dict[str, str | None]:
    """Return each bin's expression, by the bin's name.

    >>> _selections_for_bins("mu", BinnedSelection(cut="is_mu", of="p", bins=[1, 1.2]))
    {'mu[1,1.2)': '(is_mu) and 1.0 <= (p) < 1.2'}
    """
    digits = _digits_to_tell_apart(binned.bins)
    cut = binned.cut or "true"
    selections: dict[str, str | None] = {}
    for low, high in pairwise(binned.bins):
        text = f"({cut}) and {low!r} <= ({binned.of}) < {high!r}" if binned.of else ""
        expression = Bin(text)
        expression.selection_name = name
        expression.binned = binned
        selections[f"{name}[{low:.{digits}g},{high:.{digits}g})"] = expression
    return selections


def _digits_to_tell_apart(edges: Sequence[float]) -> int:
    """Return the fewest significant digits, from 6 on, with which no two edges are printed alike."""
    for digits in range(_MIN_NAME_DIGITS, _MAX_NAME_DIGITS):
        printed_edges = {f"{edge:.{digits}g}" for edge in edges}
        if len(printed_edges) == len(edges):
            return digits
    return _MAX_NAME_DIGITS


WrittenSelections = dict[Name, Expression | BinnedSelection | None]  # for the JSON Schema
Selections = Annotated[
    dict[Name, Annotated[str | None, PlainValidator(_to_selection)]], AfterValidator(_expand_binned_selections)
]


def rows_by_selection(selections: Mapping[str, str | None]) -> dict[str, list[str]]:
    """Return the names of the rows that each written selection has: those of its bins, or else its own.

    For example, {"e": ["e"], "mu": ["mu[0,1)", "mu[1,2)"]}.
    """
    row_names: dict[str, list[str]] = {}
    for name, expression in selections.items():
        written_name = expression.selection_name if isinstance(expression, Bin) else name
        row_names.setdefault(written_name, []).append(name)
    return row_names


def counts_by_row(selections: Mapping[str, str | None], counts: Mapping[str, list[_Count]]) -> dict[str, _Count]:
    """Return the config's `counts` by the name of each row.

    Args:
        selections: The config's selections, with their bins spelt out.
        counts: For some of the written selections, a list with one count for each bin.
    """
    row_names = rows_by_selection(selections)
    counts_by_row: dict[str, _Count] = {}
    for written_name, bin_counts in counts.items():
        counts_by_row.update(zip(row_names[written_name], bin_counts, strict=True))
    return counts_by_row
