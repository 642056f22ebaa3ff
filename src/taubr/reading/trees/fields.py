"""Finding a field of an RNTuple, and choosing how to read it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from taubr.reading.rootfile import RootFile
from taubr.reading.trees.arrays import to_block
from taubr.reading.trees.blocks import Block, BlockReader, NeededBytes, Pieces, join_blocks


class RNTupleFields:
    """The fields of one RNTuple, by their dotted names.

    Attributes:
        entries: The number of entries.
        top_level_fields: The number of fields that are not inside another.
    """

    def __init__(self, file: RootFile, name: str) -> None:
        self._file = file
        self._ntuple = file.get(name)
        self.entries = int(self._ntuple.num_entries)
        self.top_level_fields = len(self._ntuple.fields)

    def names(self) -> list[str]:
        """Return the dotted name of each field that has no subfields."""
        return list(_innermost_names(self._ntuple, prefix=""))

    def _field(self, name: str) -> Any:
        """Return uproot's field with this dotted name, or None."""
        field = self._ntuple
        for step in name.split("."):
            field = next((child for child in field.fields if child.name == step), None)
            if field is None:
                return None
        return field

    def find(self, name: str) -> str | None:
        """Return the name if there is such a field, or else None. Unlike a branch, a field has only one name."""
        return None if self._field(name) is None else name

    def type_name(self, name: str) -> str:
        """Return the C++ type of a field that exists."""
        return str(self._field(name).typename)

    def reader(self, name: str) -> BlockReader:
        """Return a reader of a field that exists."""
        field = self._field(name)
        if self._file.fast_reader is not None:
            page_reader = self._file.fast_reader.open_field(self._ntuple, field.field_id, self._file.storage)
            if page_reader is not None:
                return page_reader
        return _ClusterReader(name, field)


def _innermost_names(parent: Any, prefix: str) -> Iterator[str]:
    """Yield the dotted names of the fields below `parent` that have no subfields."""
    for field in parent.fields:
        if field.fields:
            yield from _innermost_names(field, prefix=f"{prefix}{field.name}.")
        else:
            yield prefix + field.name


class _ClusterReader:
    """Reads a field with uproot's `RField.array`, in whole clusters."""

    def __init__(self, name: str, field: Any) -> None:
        self._name = name
        self._field = field
        cluster_entries = [cluster.num_entries for cluster in field.ntuple.cluster_summaries]
        self._pieces = Pieces([0, *accumulate(cluster_entries)], self._load)

    @property
    def edges(self) -> Sequence[int]:
        """The first entry of each cluster, followed by the number of entries."""
        return self._pieces.edges

    def read(self, entries: range) -> Block:
        """Return these entries."""
        return join_blocks(self._pieces.blocks(entries))

    def needed_bytes(self, entries: range) -> Iterator[NeededBytes]:  # noqa: ARG002
        """Yield nothing, as uproot does not say which bytes it will read."""
        return iter(())

    def _load(self, first: int, stop: int) -> list[Block]:
        """Return the entries of the clusters from number `first` up to `stop`."""
        array = self._field.array(entry_start=self.edges[first], entry_stop=self.edges[stop])
        block = to_block(array, self._name)
        # uproot gives an RNTuple's `char` as unsigned, where a TTree's is signed.
        if re.search(r"(^|<)char(>|,|$)", self._field.typename):
            block = replace(block, content=block.content.astype(np.int8))
        return [block]
