"""Warnings about which files were counted."""

from collections.abc import Collection, Iterator

from taubr.errors import quote_names
from taubr.warnings.warning import CodedWarning


def skipped_file(sample: str, reason: str) -> Iterator[CodedWarning]:
    """Warn that a bad file was left out. `reason` is the message of the error that reading it raised."""
    yield CodedWarning(
        code="skipped_file",
        template="a file of {sample} was skipped: {reason}",
        shown={"sample": sample},
        quoted={"reason": reason},
    )


def near_duplicate_files(sample: str, path: str, other: str) -> Iterator[CodedWarning]:
    """Warn that two files of a sample have the same size and UUID, though not the same bytes."""
    yield CodedWarning(
        code="near_duplicate_files",
        template=(
            "{path} and {other} in {sample} have one size and UUID, but differ in some bytes. Both are counted: if one "
            "is a damaged or edited copy of the other, leave it out."
        ),
        shown={"path": path, "other": other, "sample": sample},
    )


def never_closed(path: str, entries: int) -> Iterator[CodedWarning]:
    """Warn that a file was never closed, so that it holds only the `entries` that were saved by then."""
    yield CodedWarning(
        code="unclosed_file",
        template=(
            "{path} was never closed. The {entries} entries that were saved are counted, and any later ones are lost. "
            "Check that the luminosity or `generated` is for those alone."
        ),
        shown={"path": path},
        measured={"entries": entries},
    )


def friend_branch_shadowed(sample: str, name: str, tree: str, friend: str) -> Iterator[CodedWarning]:
    """Warn that the branch `name` is read from a tree, though its friend has other values under that name."""
    yield CodedWarning(
        code="friend_branch_shadowed",
        template=(
            "in {sample}, {branch!r} has other values in the tree {tree!r} than in the friend {friend!r}. As in ROOT, "
            "the tree's are used. To choose, write NAME.BRANCH, where the two have different names."
        ),
        shown={"sample": sample, "branch": name, "tree": tree, "friend": friend},
    )


def other_files_counted(sample: str, names: Collection[str]) -> Iterator[CodedWarning]:
    """Warn if there are files, with these names, in which a sample's saved counts differ from the config."""
    if names:
        yield CodedWarning(
            code="other_files_counted",
            template="the counts of {sample} and the config's files differ in {files}.",
            shown={"sample": sample, "files": quote_names(sorted(names))},
        )
