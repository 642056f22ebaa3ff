"""Keeping a name that taubr makes up apart from those that the user gave, which may be any text."""

from collections.abc import Container


def distinct_name(name: str, taken: Container[str]) -> str:
    """Return the name, with as many primes as it takes to differ from those that are taken.

    >>> distinct_name("no mode", ["e", "mu"]), distinct_name("no mode", ["e", "no mode"])
    ('no mode', "no mode'")
    """
    while name in taken:
        name += "'"
    return name
