"""What the rules across a config's keys share.

A rule is a generator. For each violation it yields the key's path and a message, so that all are reported together.
"""

from collections.abc import Iterator

from taubr.config.document import KeyPath
from taubr.config.fields import Section
from taubr.errors import quote_names

# The message continues the key's name, as in (("modes", "pi"), "needs a `truth` expression or its own `files`.").
Violation = tuple[KeyPath, str]
Violations = Iterator[Violation]

# The keys of a sample that hold a weight, and all those that have a meaning only where events are read from a tree.
WEIGHTS = ("weight", "scale_factor", "preselection_scale_factor")
EVENT_KEYS = {"tree", "friends", "cut", "tree_weight", "define", *WEIGHTS}


def exactly_one(section: Section, path: KeyPath, *keys: str) -> Violations:
    """Refuse a section, at `path`, that gives none or several of the keys."""
    given_keys = section.model_fields_set & set(keys)
    if len(given_keys) != 1:
        yield path, f"needs exactly one of {quote_names(keys)}."


def without_effect(
    section: Section, path: KeyPath, keys: set[str], beside: str, remedy: str = "Remove it."
) -> Violations:
    """Refuse each of the keys that a section gives, because it would be ignored.

    Args:
        section: The part of the config to look in.
        path: That section's place.
        keys: The keys that would have no effect.
        beside: Why they have none, as words that follow "has no meaning", such as "without `counts`".
        remedy: What to do. Where the key asks for something that the result needs, removing it would give a wrong
            number, so this must say where else it goes.
    """
    given_keys = section.model_fields_set & keys
    for key in sorted(given_keys):
        yield (*path, key), f"has no meaning {beside}. {remedy}"
