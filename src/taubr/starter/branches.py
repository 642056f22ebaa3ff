"""A first look at a tree: which branches hold numbers, and what values they have in its first entries."""

import re
from contextlib import suppress

import numpy as np

from taubr.errors import TaubrError
from taubr.expressions.columns import Column
from taubr.reading.trees.tree import Tree
from taubr.starter.guessing import TRUTH_NAME

# How much is read. Both are judgements, which keep `taubr init` quick on a large file.
SAMPLED_ENTRIES = 100_000
_MAX_SAMPLED_BRANCHES = 100

# The C++ type of a number or of one list of numbers, such as float, int32_t[] or std::vector<double>.
_NUMERIC_TYPE = re.compile(r"(?:[\w:]+<)?(?:std::)?(?:u?int\d+_t|float|double|bool)(?:>|\[\d*\])?")


def numeric_branches(tree: Tree) -> list[str]:
    """Return the branches that a guess may use: those of the taus first, and then those named like a truth."""
    types = tree.types()
    branches = []
    for branch, type_name in types.items():
        can_be_quoted = "`" not in branch
        is_counter = branch.startswith("n") and branch[1:] in types  # such as nx, the length of x
        if _NUMERIC_TYPE.fullmatch(type_name) and can_be_quoted and not is_counter:
            branches.append(branch)
    return sorted(branches, key=lambda branch: (not branch.lower().startswith("tau"), not TRUTH_NAME.search(branch)))


def sample_branches(tree: Tree, branches: list[str]) -> dict[str, Column]:
    """Return the first entries of the first of these branches, leaving out any that cannot be read."""
    if tree.entries == 0:
        return {}
    read = tree.columns(range(min(tree.entries, SAMPLED_ENTRIES)))
    columns = {}
    for branch in branches[:_MAX_SAMPLED_BRANCHES]:
        with suppress(TaubrError):  # `taubr check` says why, if the branch is ever used
            columns[branch] = read(branch)
    return columns


def value_ranges(tree: Tree) -> dict[str, str]:
    """Return the text "LOW to HIGH" for each sampled branch that has a value other than NaN."""
    ranges = {}
    for branch, column in sample_branches(tree, numeric_branches(tree)).items():
        values = column.widened[~np.isnan(column.widened)]
        if len(values) > 0:
            ranges[branch] = f"{values.min():.6g} to {values.max():.6g}"
    return ranges


def has_two_per_entry(tree: Tree, branch: str) -> bool:
    """Return whether a branch is a list of two in every sampled entry."""
    column = sample_branches(tree, [branch]).get(branch)
    return column is not None and column.layout is not None and column.layout.width == 2
