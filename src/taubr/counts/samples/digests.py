"""The digest that ties a tally to what it was counted with.

Tallies add only if their digests agree, and are solved only with a config that gives the same ones. What goes into a
digest is declared beside each field in `recipes`. Counts files hold the digests, so this is part of the file format.
"""

import hashlib
import json
from typing import Any

from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.stored_fields import stored_form

_HEX_DIGITS = 32  # of the SHA-256 that are kept


def recipe_digests(recipe: Recipe) -> dict[TallyKey, str]:
    """Return the digest of each of the recipe's tallies.

    A digest covers the recipe and the tally's own variation, and no other variation. So editing one systematic leaves
    the nominal counts and those of the other systematics valid.
    """
    stored_recipe = stored_form(recipe)
    by_variation = {}
    for variation, change in recipe.changes.items():
        by_variation[variation] = _digest([stored_recipe, stored_form(change)])
    return {key: by_variation[key.variation] for key in recipe.keys}


def pair_rules_digest(recipe: Recipe) -> str:
    """Return the digest of the rules that tell the other tau's mode, on which only the sums by pair depend."""
    return _digest(stored_form(recipe.pair_rules))


def _digest(stored: Any) -> str:
    """Return the digest of plain JSON data."""
    text = json.dumps(stored, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]
