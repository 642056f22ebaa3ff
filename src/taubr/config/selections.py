"""Selections that are split into bins, and the selections that those become."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, TypeAdapter, ValidationInfo

from taubr import limits
from taubr.config.fields import Expression, Name, Number, Section, to_number

_Count = TypeVar("_Count")


class Bins(Section):
    """Bins of equal width. In their place may stand a list of edges, of which the outer ones may be infinite."""

    count: Annotated[int, Field(ge=1, le=limits.CONFIG_ITEMS)]
    """How many there are."""
    low: Number
    """The lower edge of the first. A bin holds its lower edge, and not its upper one."""
    high: Number
    """The upper edge of the last."""


def _edge(value: Any) -> float:
    word = str(value).strip().lower().replace(".", "")
    return float(word) if word.lstrip("+-") in ("inf", "infinity") else to_number(value)


def _edges(value: Any) -> tuple[float, ...]:
    if isinstance(value, dict):
        bins = Bins.model_validate(value)
        # Rounded, so that the edge that is printed as 0.3 is the 0.3 of a cut.
        edges = [float(f"{edge:.15g}") for edge in np.linspace(bins.low, bins.high, bins.count + 1)]
        edges = [0.0 if abs(edge) < 1e-14 * abs(bins.high - bins.low) else edge for edge in edges]
    elif isinstance(value, list):
        edges = list(map(_edge, value))
    else:
        raise ValueError("must be {count: N, low: A, high: B}, or a list of edges.")
    if len(edges) < 2 or any(low >= high for low, high in pairwise(edges)):
        raise ValueError("needs two or more edges, each above the one before it.")
    return tuple(edges)


Edges = Annotated[tuple[float, ...], PlainValidator(_edges, json_schema_input_type=Bins | list[float | str])]


class BinnedSelection(Section):
    """One selection for each bin, named as in `mu[1,1.2)`. Other keys name them all together, as `mu`."""

    cut: Expression | None = None
    """What every bin's candidates must pass."""
    of: Expression | None = None
    """The quantity that is binned. It is needed wherever events are counted."""
    bins: Edges
    """The bins. A candidate that is in none of them is not selected."""


class Bin(str):
    """The expression of one bin, which knows where it comes from. It is empty if there is nothing to count."""

    whole: str
    binned: BinnedSelection


def _selection(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return BinnedSelection.model_validate(value, context=info.context)
    return _PLAIN.validate_python(value)


def _with_bins_spelt_out(given: dict[str, Any]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for name, selection in given.items():
        own = _bins_of(name, selection) if isinstance(selection, BinnedSelection) else {name: selection}
        if repeated := sorted(set(own) & set(found)):
            raise ValueError(f"{repeated[0]!r} is both a selection and a bin of one. Rename it.")
        found |= own
    return found


def _bins_of(name: str, binned: BinnedSelection) -> dict[str, str | None]:
    digits = next(n for n in range(6, 18) if len({f"{edge:.{n}g}" for edge in binned.bins}) == len(binned.bins))
    found: dict[str, str | None] = {}
    for low, high in pairwise(binned.bins):
        text = Bin(f"({binned.cut or 'true'}) and {low!r} <= ({binned.of}) < {high!r}" if binned.of else "")
        text.whole, text.binned = name, binned
        found[f"{name}[{low:.{digits}g},{high:.{digits}g})"] = text
    return found


_PLAIN: TypeAdapter[str | None] = TypeAdapter(Expression | None, config={"defer_build": True})
AsWritten = dict[Name, Expression | BinnedSelection | None]
Selections = Annotated[
    dict[Name, Annotated[str | None, PlainValidator(_selection)]], AfterValidator(_with_bins_spelt_out)
]


def members(selections: Mapping[str, str | None]) -> dict[str, list[str]]:
    """For each selection as it was written, its bins; or itself alone."""
    found: dict[str, list[str]] = {}
    for name, text in selections.items():
        found.setdefault(text.whole if isinstance(text, Bin) else name, []).append(name)
    return found


def by_bin(selections: Mapping[str, str | None], counts: Mapping[str, list[_Count]]) -> dict[str, _Count]:
    """Counts that are given as a list for a binned selection, under the names of its bins."""
    names = members(selections)
    return {name: count for whole, given in counts.items() for name, count in zip(names[whole], given, strict=True)}
