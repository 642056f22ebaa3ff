"""Warnings about variations, and the shifts that they give."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.samples import Samples
from taubr.errors import listed
from taubr.stats.covariance import Floats

_CLEAR_OF_NOISE = 3  # sigmas


def weight_variations(samples: Samples) -> Iterator[str]:
    config = samples.config
    rigid = [
        name
        for name, mode in config.modes.items()
        if mode.generated and (mode.generated.expression is None or mode.generated.weight)
    ]
    for name, systematic in config.systematics.items():
        keys = [f"{name}.{side}" for side, variation in systematic.sides.items() if variation.weight]
        varied = {source.recipe.sample for source in samples.sources if set(keys) & set(source.recipe.changes)}
        if rigid and any(TallyKey(sample).is_mc for sample in varied):
            yield (
                f"systematics.{name} changes the weights but cannot change the given N_j of {listed(rigid)}, so it "
                "also moves their overall efficiency. That is right only if it keeps the sum of the weights."
            )
        for background, section in config.backgrounds.items():
            if (
                f"backgrounds.{background}" in varied
                and section.weight not in (None, config.mc.weight)
                and not systematic.samples
            ):
                yield (
                    f"systematics.{name} also takes the place of backgrounds.{background}.weight, which differs from "
                    "mc.weight. Say where it applies with `samples`."
                )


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


def sides_moving_together(
    name: str, modes: Sequence[str], up: Floats, down: Floats, statistical: Floats
) -> Iterator[str]:
    # A mode that is hardly moved at first order is moved the same way at second order, which does no harm.
    largest = max(np.abs(up).max(), np.abs(down).max())
    matters = np.minimum(np.abs(up), np.abs(down)) > np.maximum(np.minimum(0.05 * largest, 0.1 * statistical), 1e-12)
    if together := listed(compress(modes, matters & (up * down > 0))):
        yield (
            f"systematics.{name}: up and down move {together} the same way, so half their difference "
            "understates the effect. Check the variations, or keep the larger one alone."
        )
