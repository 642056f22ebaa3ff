"""What the rules across a config's keys share. Each rule yields (key path, message) for every breach."""

from collections.abc import Iterator

from taubr.config.document import KeyPath
from taubr.config.fields import Section
from taubr.errors import listed

Violations = Iterator[tuple[KeyPath, str]]
WEIGHTS = ("weight", "scale_factor", "preselection_scale_factor")
OF_EVENTS = {"tree", "friends", "cut", "tree_weight", "define", *WEIGHTS}


def exactly_one(section: Section, path: KeyPath, *keys: str) -> Violations:
    if len(section.model_fields_set & set(keys)) != 1:
        yield path, f"needs exactly one of {listed(keys)}."


def without_effect(section: Section, path: KeyPath, keys: set[str], beside: str) -> Violations:
    for key in sorted(section.model_fields_set & keys):
        yield (*path, key), f"has no meaning {beside}. Remove it."
