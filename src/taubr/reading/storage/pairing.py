"""Which file of a friend belongs to which of the sample's."""

import re
from collections.abc import Sequence
from itertools import takewhile

from taubr.errors import TaubrError
from taubr.reading.storage.locations import split_location
from taubr.redaction import shown

PLACEHOLDER = re.compile(r"(?<!\$)\{(folder|stem)\}")
_MEND = "Write a path that follows the file, as in '{folder}/{stem}_scores.root', or name all files in the same order."


def following(pattern: str, location: str) -> str:
    """
    >>> following("{folder}/scores/{stem}.root", "https://host/mc/part1.root?key=1")
    'https://host/mc/scores/part1.root?key=1'
    """
    folder, name, query = split_location(location)
    parts = {"folder": folder, "stem": re.sub(r"\.root$", "", name, flags=re.IGNORECASE)}
    keeps_query = pattern.startswith("{folder}") and "?" not in pattern
    return PLACEHOLDER.sub(lambda found: parts[found[1]], pattern) + query * keeps_query


def paired(own: Sequence[str], friends: Sequence[str], in_given_order: bool) -> list[int]:
    """For each of the sample's files, the position of its friend.

    Sorting would not do, as mc_1.root comes before mc_10.root, but mc_1_scores.root after mc_10_scores.root.
    """
    if len(own) != len(friends):
        raise TaubrError(f"the sample has {len(own)} file(s), and its friend has {len(friends)}. {_MEND}")
    keys, places = _distinctions(own), {key: place for place, key in enumerate(_distinctions(friends))}
    if len(places) == len(friends) and set(keys) == set(places):
        return [places[key] for key in keys]
    if not in_given_order:
        odd = next((location for location, key in zip(own, keys, strict=True) if key not in places), own[0])
        raise TaubrError(f"the names do not tell which file is the friend of {shown(odd)}. {_MEND}")
    return list(range(len(own)))


def _distinctions(locations: Sequence[str]) -> list[tuple[str, ...]]:
    """Each path's words and numbers, without those that all have at their start or end.

    >>> _distinctions(["out/mc_1_scores.root", "out/mc_010_scores.root"])
    [('1',), ('10',)]
    """
    paths = ["/".join(split_location(location)[:2]) for location in locations]
    words = [[word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", path)] for path in paths]
    for _ in ("start", "end"):
        shared = len(list(takewhile(lambda column: len(set(column)) == 1, zip(*words, strict=False))))
        words = [own[shared:][::-1] for own in words]
    return [tuple(own) for own in words]
