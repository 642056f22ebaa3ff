"""A systematic that is given by the analysis at +1 sigma, and perhaps at -1 sigma."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from taubr.config.schema import Variation
from taubr.stats.covariance import Floats
from taubr.systematics.kind import SystematicKind


class UpAndDown(SystematicKind):
    """One correlated parameter, with the variation `up` and perhaps `down`."""

    key = "up"
    keys_beside = ("up", "down")
    is_one_parameter = True
    has_mc_errors = True

    @cached_property
    def variations(self) -> Mapping[str, Variation]:
        variations = {"up": self.section.up or Variation.model_construct()}
        if self.section.down:
            variations["down"] = self.section.down
        return variations

    def one_sigma(self, changes: Mapping[str, Floats]) -> Floats:
        """Return the one row (up - down) / 2, or the change under `up` where there is no `down`."""
        if "down" not in changes:
            return changes["up"][None]
        half_difference = (changes["up"] - changes["down"]) / 2
        return half_difference[None]

    def odd_and_even(self, changes: Mapping[str, Floats], nominal: Floats) -> tuple[Floats, Floats]:
        """Return odd = (up - down) / 2 and even = (up + down) / 2, so that alpha = +-1 gives each side exactly.

        Without a `down`, it is the mirror image of `up`, except that an empty template cannot fall.
        """
        up = changes["up"]
        mirrored = np.where(nominal == 0, 0, -up)
        down = changes.get("down", mirrored)
        return (up - down)[None] / 2, (up + down)[None] / 2
