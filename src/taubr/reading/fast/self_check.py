"""Trying the fast reader on a small file with known contents, to see that uproot's internals are as it expects.

This goes by behaviour and not by version, so it notices a field that has changed its meaning as well as one that has
gone. `known.root` was written by ROOT, by `tests/reading/write_known_file.py`. It holds a TTree and an RNTuple of the
same 100 entries, in which entry i has a list `x` of i % 3 copies of the number i. It is laid out so that reading it
takes every step that relies on uproot's internals:

- The tree's `x` is counted by the earlier branch `n`, so building `x` alone has to follow a reference.
- `n` is compressed with LZ4, which is inflated by uproot.
- Each branch has one basket of its own, and one that is embedded in the tree's record.
- The RNTuple has two clusters, and a field `n` that is projected from `x`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from taubr.reading.fast.baskets import open_branch
from taubr.reading.fast.columns import open_field
from taubr.reading.fast.recovery import recover_keys
from taubr.reading.fast.tree_records import read_tree_header
from taubr.reading.storage.base import Storage
from taubr.reading.storage.opening import open_storage
from taubr.reading.trees.blocks import BlockReader

KNOWN_FILE = Path(__file__).with_name("known.root")
_ENTRIES = 100
_LENGTHS = np.arange(_ENTRIES) % 3
_VALUES = np.repeat(np.arange(_ENTRIES), _LENGTHS)


class UnexpectedUprootError(Exception):
    """The fast reader ran, but did not get what the known file holds."""


def check_against_known_file() -> None:
    """Read the known file with the fast reader, and raise an exception of any class unless all is as expected."""
    import uproot

    with open_storage(str(KNOWN_FILE)) as storage:
        directory = uproot.open(storage, use_threads=False, object_cache=None, array_cache=None)
        keys = recover_keys(directory.file, storage)
        _expect(sorted(keys) == ["ntuple", "tree"], "the recovered keys")
        _check_tree(keys["tree"], storage)
        _check_ntuple(keys["ntuple"].get(), storage)


def _check_tree(key: Any, storage: Storage) -> None:
    """Check building single branches, and decoding their baskets."""
    header = read_tree_header(key, storage)
    _expect(header.entries == _ENTRIES, "the tree's entries")
    counter_node, list_node = header.branches
    list_branch = list_node.uproot_branch()  # first, so that it has to bring in its counter
    counter_branch = counter_node.uproot_branch()

    # A branch that cannot be built alone is taken from the whole tree. That must be the exception, not the rule.
    _expect(len(list_branch.tree.branches) == 0, "a branch that is built alone")
    _expect(list_branch.index == 1, "a branch's index")
    _expect(list_branch.count_leaf.parent is counter_branch, "a branch's counter")
    _expect_known_lists(
        lengths_reader=open_branch("n", counter_branch, (), storage),
        lists_reader=open_branch("x", list_branch, (), storage),
    )
    # Objects and packed floats are left to uproot, which must therefore be able to read such a branch too.
    _expect(np.array_equal(counter_branch.array(library="np"), _LENGTHS), "uproot's reading of a single branch")


def _check_ntuple(ntuple: Any, storage: Storage) -> None:
    """Check finding an RNTuple's columns, and decoding their pages."""
    field_ids = {field.name: field.field_id for field in ntuple.fields}
    lengths_reader = open_field(ntuple, field_ids["n"], storage)
    lists_reader = open_field(ntuple, field_ids["x"], storage)
    if lengths_reader is None or lists_reader is None:
        raise UnexpectedUprootError("a plain field is not recognised")
    _expect_known_lists(lengths_reader=lengths_reader, lists_reader=lists_reader)


def _expect_known_lists(lengths_reader: BlockReader, lists_reader: BlockReader) -> None:
    """Check that readers of `n` and `x` give the known numbers."""
    lengths = lengths_reader.read(range(_ENTRIES))
    lists = lists_reader.read(range(_ENTRIES))
    _expect(np.array_equal(lengths.content, _LENGTHS), "the values of n")
    _expect(lists.counts is not None and np.array_equal(lists.counts, _LENGTHS), "the lengths of x")
    _expect(np.array_equal(lists.content, _VALUES), "the values of x")


def _expect(holds: bool, subject: str) -> None:
    """Raise an UnexpectedUprootError about the subject, unless the expectation holds."""
    if not holds:
        raise UnexpectedUprootError(f"the self-check failed on {subject}")
