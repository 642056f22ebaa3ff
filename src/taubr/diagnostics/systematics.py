"""Warnings about variations, and the shifts that they give."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from taubr.errors import listed
from taubr.stats.covariance import Floats

_CLEAR_OF_NOISE = 3  # sigmas
_UNDERSTATED = 0.1  # of a variance
_OFF_CENTRE = 0.5  # of a ratio's error


def shift_within_noise(variation: str, shift: Floats, noise: Floats) -> Iterator[str]:
    if (np.abs(shift) <= _CLEAR_OF_NOISE * noise).all():
        yield (
            f"systematics.{variation}: the shift is smaller than three times its own MC noise in every "
            "mode, so it mostly measures the size of the samples. Use larger ones."
        )


def broken_redundancy(variation: str, nominal_rank: int, varied_rank: int) -> Iterator[str]:
    if varied_rank > nominal_rank:
        yield (
            f"systematics.{variation} changes selections that follow from one another in ways that do not, "
            "so its shift depends on their order. Drop the redundant selections."
        )


def sides_moving_together(name: str, modes: Sequence[str], up: Floats, down: Floats, errors: Floats) -> Iterator[str]:
    """It matters if the larger side, in place of half their difference, would raise a total error by 5%."""
    missed = np.maximum(up**2, down**2) - (up - down) ** 2 / 4
    if together := listed(compress(modes, (up * down > 0) & (missed > _UNDERSTATED * errors**2 + 1e-24))):
        yield (
            f"systematics.{name}: up and down move {together} the same way, so half their difference "
            "understates the effect. Check the variations, or keep the larger one alone."
        )


def replicas_off_centre(name: str, shifts: Floats, errors: Floats) -> Iterator[str]:
    """`shifts` has the shape (replicas, modes). Their spread leaves out any shift that they share."""
    noise = shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))
    # The spread of a few replicas is itself uncertain.
    allowed = np.maximum(_OFF_CENTRE * errors, (4 + 20 / (len(shifts) - 1)) * noise) + 1e-12
    if (np.abs(shifts.mean(axis=0)) > allowed).any():
        yield (
            f"systematics.{name}: the replicas do not scatter about the nominal result. Each takes the place of the "
            "nominal weight or scale factor, so it must have all of that one's other factors."
        )
