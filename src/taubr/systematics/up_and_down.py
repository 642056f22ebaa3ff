"""A systematic that is given by the analysis at +1 sigma, at -1 sigma, or at both."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from taubr.config.schema import Variation
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


class UpAndDown(SystematicKind):
    """One correlated parameter, with the variations `up` and `down`. Either may be missing."""

    key = "up"
    keys_beside = ("up", "down")
    is_one_parameter = True
    has_mc_errors = True

    @cached_property
    def variations(self) -> Mapping[str, Variation]:
        sides = {"up": self.section.up, "down": self.section.down}
        return {side: variation for side, variation in sides.items() if variation is not None}

    def one_sigma(self, changes: Mapping[str, Floats]) -> Floats:
        """Return the one row (up - down) / 2. With one side alone that is up, or -down."""
        if "down" not in changes:
            return changes["up"][None]
        if "up" not in changes:
            return -changes["down"][None]
        half_difference = (changes["up"] - changes["down"]) / 2
        return half_difference[None]

    def odd_and_even(self, changes: Mapping[str, Floats], nominal: Floats) -> tuple[Floats, Floats]:
        """Return odd = (up - down) / 2 and even = (up + down) / 2, so that alpha = +-1 gives each side exactly.

        A side that is missing is the mirror image of the other, except that an empty template cannot fall.
        """
        given = changes["up"] if "up" in changes else changes["down"]
        mirrored = np.where(nominal == 0, 0, -given)
        up = changes.get("up", mirrored)
        down = changes.get("down", mirrored)
        return (up - down)[None] / 2, (up + down)[None] / 2
