"""Finding a field of an RNTuple, and choosing how to read it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from taubr.reading.fast.outlines import SavedFriend
from taubr.reading.fast.pages import PageReader, is_plain
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.arrays import to_block
from taubr.reading.trees.blocks import Block, Need, Pieces, Reader, joined

_LEAF, _COLLECTION, _RECORD = range(3)  # a field's role
_PLAIN_COLLECTION = re.compile(r"$|std::vector<|ROOT::(VecOps::)?RVec<")


class RNTupleFields:
    weight, has_index = 1.0, False

    def __init__(self, file: RootFile, name: str) -> None:
        self._file, self._ntuple = file, file.get(name)
        self.entries, self.width = int(self._ntuple.num_entries), len(self._ntuple.fields)
        self.aliases: dict[str, str] = {}
        self.friends: list[SavedFriend] = []

    def names(self) -> list[str]:
        return list(self._walk(self._ntuple, ""))

    def _walk(self, parent: Any, prefix: str) -> Iterator[str]:
        for field in parent.fields:
            yield from self._walk(field, f"{prefix}{field.name}.") if field.fields else [prefix + field.name]

    def _locate(self, name: str) -> Any:
        field = self._ntuple
        for part in name.split("."):
            field = next((child for child in field.fields if child.name == part), None)
            if field is None:
                return None
        return field

    def find(self, name: str) -> str | None:
        return None if self._locate(name) is None else name

    def type_of(self, name: str) -> str:
        return str(self._locate(name).typename)

    def reader(self, name: str) -> Reader:
        field = self._locate(name)
        columns = self._plain_columns(field.field_id)
        return PageReader(self._ntuple, *columns, self._file.storage) if columns else _ClusterReader(name, field)

    @cached_property
    def _columns_of(self) -> dict[int, list[int]]:
        """By field. A projected field has those of the field that it shows."""
        found: dict[int, list[int]] = {}
        for number, column in enumerate(self._ntuple.column_records):
            found.setdefault(column.field_id, []).append(number)
        for alias in self._ntuple.alias_column_records:
            found.setdefault(alias.field_id, []).append(alias.physical_id)
        return found

    def _plain_columns(self, number: int) -> tuple[list[int], int | None] | None:
        """The columns of the lists that lead to the field's numbers, and of those. None unless all are plain."""
        records, path = self._ntuple.field_records, [number]
        while (parent := records[path[0]].parent_field_id) != path[0]:
            path.insert(0, parent)
        while records[path[-1]].struct_role == _COLLECTION:
            path.append(next(k for k, child in enumerate(records) if child.parent_field_id == path[-1] != k))
        lists = [k for k in path[:-1] if records[k].struct_role != _RECORD]
        columns = [self._columns_of.get(k, []) for k in (*lists, path[-1])]
        is_length = "RNTupleCardinality" in records[path[-1]].type_name
        if not (
            len(lists) <= 2
            and records[path[-1]].struct_role == _LEAF
            and all(
                records[k].struct_role == _COLLECTION and _PLAIN_COLLECTION.match(records[k].type_name) for k in lists
            )
            and all(len(own) == 1 for own in columns)
            and all(is_plain(self._ntuple, own[0], is_length or own is not columns[-1]) for own in columns)
        ):
            return None
        numbers = [own[0] for own in columns]
        return (numbers, None) if is_length else (numbers[:-1], numbers[-1])


class _ClusterReader:
    """uproot's reading, of one cluster at a time."""

    def __init__(self, name: str, field: Any) -> None:
        self._name, self._field = name, field
        edges = [0, *accumulate(cluster.num_entries for cluster in field.ntuple.cluster_summaries)]
        self._pieces = Pieces(edges, self._load)

    @property
    def edges(self) -> Sequence[int]:
        return self._pieces.edges

    def read(self, entries: range) -> Block:
        return joined(self._pieces.parts(entries))

    def needs(self, entries: range) -> Iterator[Need]:  # noqa: ARG002
        return iter(())

    def _load(self, first: int, stop: int) -> list[Block]:
        block = to_block(self._field.array(entry_start=self.edges[first], entry_stop=self.edges[stop]), self._name)
        # uproot gives an RNTuple's `char` as unsigned, where a TTree's is signed.
        is_char = re.search(r"(^|<)char(>|,|$)", self._field.typename)
        return [replace(block, content=block.content.astype(np.int8)) if is_char else block]
