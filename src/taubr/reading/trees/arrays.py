"""Turning awkward and numpy arrays into flat blocks, and reading arrays in memory as if they were a tree."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from taubr.errors import TaubrError, suggest_name
from taubr.expressions.columns import Column
from taubr.reading.trees.blocks import Block, SharedLayouts

NUMBER_KINDS = "biuf"  # numpy's codes for booleans, signed and unsigned integers, and floats


def refuse_deep_lists(name: str, dimensions: int) -> None:
    """Raise a TaubrError if one entry has more dimensions than a list of lists."""
    if dimensions > 2:
        raise TaubrError(f"{name!r} has {dimensions} dimensions, and at most two can be used. Store it with fewer.")


def has_members(form: Any, members: tuple[str, ...]) -> bool:
    """Return whether the objects of an awkward form have the first member, which has the second, and so on."""
    for member in members:
        while not form.is_record and hasattr(form, "content"):  # look inside lists and optional values
            form = form.content
        if not form.is_record or member not in form.fields:
            return False
        form = form.content(member)
    return True


def to_block(array: Any, name: str, members: tuple[str, ...] = ()) -> Block:
    """Return an array as a block. A missing number becomes NaN, and a missing list an empty one.

    Args:
        array: Anything that `awkward.Array` takes, or a numpy array of objects, with one row an entry.
        name: The name that the user wrote, for messages.
        members: The members to take from each object, from the outermost in.

    Raises:
        TaubrError: A member is absent, or what remains is not numbers in at most two dimensions.
    """
    import awkward as ak

    array = _to_awkward(array, name)

    for member in members:
        if member not in array.fields:
            raise TaubrError(f"there is no member {member!r} in {name!r}. {suggest_name(member, array.fields)}")
        array = array[member]
    if array.fields:
        raise TaubrError(f"{name!r} is an object. Name one of its members, as in {name}.{array.fields[0]}.")
    refuse_deep_lists(name, array.ndim - 1)

    counts_by_depth = []
    while array.ndim > 1:
        counts = ak.fill_none(ak.num(array, axis=1), 0)
        counts_by_depth.append(np.asarray(ak.to_numpy(counts)))
        array = ak.flatten(array, axis=1)

    content = ak.to_numpy(array)
    if content.dtype.kind not in NUMBER_KINDS:
        raise TaubrError(f"{name!r} does not hold numbers, and only numbers can be used.")
    if np.ma.is_masked(content):
        content = content.astype(np.float64).filled(np.nan)
    return Block(np.asarray(content), *counts_by_depth)


def _to_awkward(array: Any, name: str) -> Any:
    """Return an array as an awkward one, in which the numbers keep their type."""
    import awkward as ak

    if not isinstance(array, np.ndarray):
        return ak.Array(array)
    if array.dtype == object:
        return _objects_to_awkward(list(array), name)
    return ak.Array(array.astype(array.dtype.newbyteorder("="), copy=False))  # it takes only the machine's byte order


def _objects_to_awkward(rows: list[Any], name: str) -> Any:
    """Return the rows of a numpy array of objects as an awkward array.

    That is how uproot's `library="np"` gives a jagged branch: each row is an array, or for a list of lists, a sequence
    of arrays.

    Raises:
        TaubrError: The rows are not all numbers, or all lists of one depth.
    """
    import awkward as ak

    if rows and all(_is_list(row) for row in rows):
        filled_rows = [row for row in rows if len(row)]  # an empty array may be of another type than the others
        if all(isinstance(row, np.ndarray) and row.ndim == 1 for row in rows):
            elements = _to_awkward(np.concatenate(filled_rows or rows), name)
        else:
            elements = _objects_to_awkward(list(chain.from_iterable(filled_rows)), name)
        return ak.unflatten(elements, np.array([len(row) for row in rows]))

    if all(isinstance(row, Real | np.bool_) for row in rows):
        return ak.Array(np.array(rows))
    if all(row is None or isinstance(row, Real | np.bool_) for row in rows):
        return ak.Array(np.array(rows, float))  # None becomes NaN
    raise TaubrError(f"{name!r} must hold a number in every row, or a list of numbers in every row.")


def _is_list(row: Any) -> bool:
    """Return whether an object is an array or a sequence, such as uproot's STLVector, and not a text."""
    if isinstance(row, np.ndarray):
        return row.ndim > 0
    return isinstance(row, Sequence) and not isinstance(row, str | bytes)


class _FieldPath(NamedTuple):
    """A top-level field of the arrays, and the members to take from it."""

    field: str
    members: tuple[str, ...]


class ArraysInMemory:
    """An awkward record array, or a mapping of names to arrays, that is read as a tree would be.

    Attributes:
        entries: The number of rows.
        aliases: Always empty, as only a TTree has aliases.
    """

    def __init__(self, arrays: Any) -> None:
        self._fields: list[str]
        if isinstance(arrays, Mapping):
            self._fields = list(arrays)
            first_array = next(iter(arrays.values()), ())
            self.entries = len(first_array)
        elif getattr(arrays, "fields", None):
            self._fields = list(arrays.fields)
            self.entries = len(arrays)
        else:
            raise TaubrError("the events must be an awkward record array, or a dict of arrays by branch name.")
        self.aliases: dict[str, str] = {}
        self._arrays = arrays
        self._layouts = SharedLayouts()

    def _field_path(self, name: str) -> _FieldPath | None:
        """Return where the arrays hold a name, or None if they do not."""
        if name in self._fields:
            return _FieldPath(name, ())

        # coffea's NanoEvents holds Tau_pt as Tau.pt.
        for field, *members in (name.split("."), name.split("_", 1)):
            if field not in self._fields:
                continue
            layout = getattr(self._arrays[field], "layout", None)
            form = getattr(layout, "form", None)  # None unless it is an awkward array
            if form is not None and has_members(form, tuple(members)):
                return _FieldPath(field, tuple(members))
        return None

    def _counted_collection(self, name: str) -> Any:
        """Return the collection Tau for the name nTau, which NanoEvents leaves out. Return None for other names."""
        if not name.startswith("n") or name[1:] not in self._fields:
            return None
        collection = self._arrays[name[1:]]
        if getattr(collection, "fields", None) and collection.ndim == 2:
            return collection
        return None

    def find(self, name: str) -> Hashable:
        """Return a value that is the same for all the names of one array, or None if there is no such array."""
        path = self._field_path(name)
        if path is not None:
            return path
        if self._counted_collection(name) is not None:
            return name
        return None

    def has(self, name: str) -> bool:
        """Return whether the name can be read."""
        return self.find(name) is not None

    def missing_name_message(self, name: str) -> str:
        """Return the message for a name that the arrays do not have."""
        known_names = list(self._fields)
        for field in self._fields:
            members = getattr(self._arrays[field], "fields", ())
            known_names += [f"{field}.{member}" for member in members]
        return f"the arrays have no field {name!r}. {suggest_name(name, known_names)}"

    def read(self, name: str) -> Column:
        """Return all the rows of a name that the arrays have."""
        import awkward as ak

        path = self._field_path(name)
        if path is None:
            lengths = ak.num(self._counted_collection(name), axis=1)
            block = to_block(lengths, name)
        else:
            block = to_block(self._arrays[path.field], name, path.members)

        if len(block) != self.entries:
            raise TaubrError(f"{name!r} has {len(block)} rows and others have {self.entries}. Give equal lengths.")
        return self._layouts.column(block, name)
