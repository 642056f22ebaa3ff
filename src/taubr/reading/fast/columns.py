"""Finding the columns that hold a field of an RNTuple, and whether `pages` can decode them.

A field is stored as columns: one of numbers, and one of indices for each level of lists around those. The records that
describe them are uproot's own, undocumented objects.
"""

import re
from typing import Any

from taubr.reading.fast.pages import INDEX_TYPES, NUMBER_TYPES, PageReader
from taubr.reading.storage.base import Storage
from taubr.reading.trees.blocks import BlockReader

# A field's structural role, from the RNTuple specification.
_LEAF = 0
_COLLECTION = 1
_RECORD = 2
_PLAIN_COLLECTION = re.compile(r"$|std::vector<|ROOT::(VecOps::)?RVec<")  # an untyped collection has no type name


def open_field(ntuple: Any, field_id: int, storage: Storage) -> BlockReader | None:
    """Return a reader of a field that is plain numbers in at most two levels of lists, or else None."""
    records = ntuple.field_records
    *enclosing_ids, innermost_id = _path_to_numbers(records, field_id)
    list_ids = [other for other in enclosing_ids if records[other].struct_role != _RECORD]
    if len(list_ids) > 2 or records[innermost_id].struct_role != _LEAF:
        return None
    if not all(_is_plain_collection(records[list_id]) for list_id in list_ids):
        return None

    # A cardinality field, such as nTau, has no numbers of its own. It is the lengths in a column of indices.
    is_cardinality = "RNTupleCardinality" in records[innermost_id].type_name
    index_ids = [*list_ids, innermost_id] if is_cardinality else list_ids
    index_columns = []
    for index_id in index_ids:
        index_column = _plain_column(ntuple, index_id, INDEX_TYPES)
        if index_column is None:
            return None
        index_columns.append(index_column)
    if is_cardinality:
        return PageReader(ntuple, index_columns, number_column=None, storage=storage)

    number_column = _plain_column(ntuple, innermost_id, NUMBER_TYPES)
    if number_column is None:
        return None
    return PageReader(ntuple, index_columns, number_column=number_column, storage=storage)


def _path_to_numbers(records: Any, field_id: int) -> list[int]:
    """Return the ids of the fields from the top level down to this one, and on into the elements of its lists."""
    path = [field_id]
    while records[path[0]].parent_field_id != path[0]:  # a top-level field is its own parent
        path.insert(0, records[path[0]].parent_field_id)
    while records[path[-1]].struct_role == _COLLECTION:
        path.append(_element_field(records, path[-1]))
    return path


def _element_field(records: Any, collection_id: int) -> int:
    """Return the id of the field that holds a collection's elements."""
    for field_id, record in enumerate(records):
        if record.parent_field_id == collection_id and field_id != collection_id:
            return field_id
    raise ValueError("a collection has no elements")


def _is_plain_collection(record: Any) -> bool:
    """Return whether a field is a vector, an RVec or an untyped collection."""
    return record.struct_role == _COLLECTION and _PLAIN_COLLECTION.match(record.type_name) is not None


def _plain_column(ntuple: Any, field_id: int, known_types: dict[int, str]) -> int | None:
    """Return the number of a field's only column, or None if the field is left to uproot.

    That is so for packed floats and other unknown types, and for columns that were added late or have several forms.
    """
    columns = [number for number, record in enumerate(ntuple.column_records) if record.field_id == field_id]
    # A projected field has the columns of the field that it shows.
    columns += [alias.physical_id for alias in ntuple.alias_column_records if alias.field_id == field_id]
    if len(columns) != 1:
        return None

    column: int = columns[0]
    record = ntuple.column_records[column]
    if record.type not in known_types or record.first_element_index:
        return None
    for cluster_columns in ntuple.page_link_list:
        if column >= len(cluster_columns) or cluster_columns[column].suppressed:
            return None
    return column
