"""Deciding which file of a friend belongs to which file of the sample.

A friend is a tree with more branches for the same entries, such as a classifier's scores. The config names its files
either by a pattern that follows each of the sample's files, or by a list or glob of their own.
"""

import re
from collections.abc import Sequence

from taubr.errors import TaubrError
from taubr.reading.storage.locations import split_location
from taubr.redaction import redact_location

PLACEHOLDER = re.compile(r"(?<!\$)\{(folder|stem)\}")  # ${folder} is an environment variable
_WORD_OR_NUMBER = re.compile(r"\d+|[^\W\d_]+")
_REMEDY = (
    "Write a path that follows the file, as in '{folder}/{stem}_scores.root', or name all files in the same order."
)


def fill_placeholders(pattern: str, location: str) -> str:
    """Return a friend's pattern with {folder} and {stem} filled in from one of the sample's files.

    A pattern that starts in the file's folder also gets the file's query, which may hold the token for that server,
    unless the pattern has a query already.

    >>> fill_placeholders("{folder}/scores/{stem}.root", "https://host/mc/part1.root?key=1")
    'https://host/mc/scores/part1.root?key=1'
    """
    folder, name, query = split_location(location)
    stem = re.sub(r"\.root$", "", name, flags=re.IGNORECASE)
    values = {"folder": folder, "stem": stem}
    friend_location = PLACEHOLDER.sub(lambda placeholder: values[placeholder[1]], pattern)
    if pattern.startswith("{folder}") and "?" not in pattern:
        friend_location += query
    return friend_location


def match_friend_files(sample_files: Sequence[str], friend_files: Sequence[str], in_given_order: bool) -> list[int]:
    """Return, for each of the sample's files, the position of its friend in `friend_files`.

    Files are matched by the words and numbers that tell their paths apart. Sorting would not do, as mc_1.root comes
    before mc_10.root, but mc_1_scores.root after mc_10_scores.root.

    >>> match_friend_files(["mc_1.root", "mc_10.root"], ["mc_10_scores.root", "mc_1_scores.root"], False)
    [1, 0]

    Args:
        sample_files: The locations of the sample's files.
        friend_files: The locations of the friend's files.
        in_given_order: Whether the user spelt out both lists, so that their order can decide where the names do not.

    Raises:
        TaubrError: If the numbers of files differ, or neither the names nor the order decide.
    """
    if len(sample_files) != len(friend_files):
        raise TaubrError(
            f"the sample has {len(sample_files)} file(s), and its friend has {len(friend_files)}. {_REMEDY}"
        )

    sample_keys = _distinguishing_words(sample_files)
    friend_keys = _distinguishing_words(friend_files)
    friend_positions = {key: position for position, key in enumerate(friend_keys)}
    are_keys_unique = len(friend_positions) == len(friend_files)
    if are_keys_unique and set(sample_keys) == set(friend_keys):
        return [friend_positions[key] for key in sample_keys]
    if in_given_order:
        return list(range(len(sample_files)))

    unmatched_file = sample_files[0]  # stands for all, if the fault is that keys repeat
    for location, key in zip(sample_files, sample_keys, strict=True):
        if key not in friend_positions:
            unmatched_file = location
            break
    raise TaubrError(f"the names do not tell which file is the friend of {redact_location(unmatched_file)}. {_REMEDY}")


def _distinguishing_words(locations: Sequence[str]) -> list[tuple[str, ...]]:
    """Return each path's words and numbers, without leading zeros and without those that all have at either end.

    >>> _distinguishing_words(["out/mc_1_scores.root", "out/mc_010_scores.root"])
    [('1',), ('10',)]
    """
    word_lists = []
    for location in locations:
        folder, name, _ = split_location(location)
        words = _WORD_OR_NUMBER.findall(f"{folder}/{name}")
        word_lists.append([word.lstrip("0") for word in words])

    shared_at_start = _count_shared_first_words(word_lists)
    word_lists = [words[shared_at_start:] for words in word_lists]
    shared_at_end = _count_shared_first_words([words[::-1] for words in word_lists])
    return [tuple(words[: len(words) - shared_at_end]) for words in word_lists]


def _count_shared_first_words(word_lists: Sequence[Sequence[str]]) -> int:
    """Return how many words at the start are the same in all the lists."""
    shared = 0
    for words_at_position in zip(*word_lists, strict=False):
        if len(set(words_at_position)) > 1:
            break
        shared += 1
    return shared
