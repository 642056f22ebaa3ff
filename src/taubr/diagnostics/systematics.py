"""Warnings about variations, and the shifts that they give."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from taubr.errors import listed
from taubr.inference.analysis import Solved
from taubr.inference.linear.least_squares import independent_rows
from taubr.inference.linear.propagation import propagate
from taubr.inference.systematics import SystematicEffect
from taubr.model.error_sources import MC_STAT, McStatistics
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, standard_deviations, transformed
from taubr.systematics.replicas import WeightReplicas
from taubr.systematics.up_and_down import UpAndDown
from taubr.warnings.warning import CodedWarning

_CLEAR_OF_NOISE = 3  # sigmas
_UNDERSTATED = 0.1  # of a variance
_OFF_CENTRE = 0.5  # of a ratio's error


def check_systematics(solved: Solved) -> Iterator[CodedWarning]:
    model, data, modes = solved.solution.model, solved.data, len(solved.solution.ratios)
    has_redundant_rows = len(solved.problem.rows) < len(model.selections)
    for effect in solved.systematics:
        for side, varied in model.systematics[effect.name].models.items():
            if effect.kind.variations[side].files:
                noise = _mc_noise(solved, effect, side)
                yield from shift_within_noise(f"{effect.name}.{side}", effect.changes[side][:modes], noise)
            if has_redundant_rows and not solved.fit and effect.kind.has_mc_errors:
                yield from broken_redundancy(f"{effect.name}.{side}", _rank(model, data), _rank(varied, data))
    errors = standard_deviations(solved.covariance)
    for effect in solved.systematics:
        changes = {side: change[:modes] for side, change in effect.changes.items()}
        if isinstance(effect.kind, WeightReplicas):
            yield from replicas_off_centre(effect.name, np.array(list(changes.values())), errors)
        elif isinstance(effect.kind, UpAndDown) and "down" in changes:
            yield from sides_moving_together(effect.name, model.modes, changes["up"], changes["down"], errors)


def _mc_noise(solved: Solved, effect: SystematicEffect, side: str) -> Floats:
    """Of the shift between the nominal MC and an independent sample."""
    if not solved.fit:
        varied_errors = propagate(effect.solutions[side], solved.data)
        return standard_deviations(solved.errors.sources[MC_STAT] + varied_errors.sources[MC_STAT])
    model, values = solved.solution.model, solved.solution.values
    varied = model.systematics[effect.name].models[side]
    of_counts = McStatistics(model).sample_covariance(values) + McStatistics(varied).sample_covariance(values)
    return standard_deviations(transformed(solved.errors.response, of_counts))


def _rank(model: Model, data: Observed) -> int:
    """Of the efficiencies with the data, which keeps every relation between the selections that holds for both."""
    return sum(
        len(independent_rows(period.efficiency.mean[:-1], data.covariance[span][:-1])) for period, span in model.spans()
    )


def shift_within_noise(variation: str, shift: Floats, noise: Floats) -> Iterator[CodedWarning]:
    if (np.abs(shift) <= _CLEAR_OF_NOISE * noise).all():
        yield CodedWarning.from_text(
            "shift_within_noise",
            (
                f"systematics.{variation}: the shift is smaller than three times its own MC noise in every "
                "mode, so it mostly measures the size of the samples. Use larger ones."
            ),
        )


def broken_redundancy(variation: str, nominal_rank: int, varied_rank: int) -> Iterator[CodedWarning]:
    if varied_rank > nominal_rank:
        yield CodedWarning.from_text(
            "broken_redundancy",
            (
                f"systematics.{variation} changes selections that follow from one another in ways that do not, "
                "so its shift depends on their order. Drop the redundant selections."
            ),
        )


def sides_moving_together(
    name: str, modes: Sequence[str], up: Floats, down: Floats, errors: Floats
) -> Iterator[CodedWarning]:
    """It matters if the larger side, in place of half their difference, would raise a total error by 5%."""
    missed = np.maximum(up**2, down**2) - (up - down) ** 2 / 4
    if together := listed(compress(modes, (up * down > 0) & (missed > _UNDERSTATED * errors**2 + 1e-24))):
        yield CodedWarning.from_text(
            "sides_moving_together",
            (
                f"systematics.{name}: up and down move {together} the same way, so half their difference "
                "understates the effect. Check the variations, or keep the larger one alone."
            ),
        )


def replicas_off_centre(name: str, shifts: Floats, errors: Floats) -> Iterator[CodedWarning]:
    """`shifts` has the shape (replicas, modes). Their spread leaves out any shift that they share."""
    noise = shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))
    # The spread of a few replicas is itself uncertain.
    allowed = np.maximum(_OFF_CENTRE * errors, (4 + 20 / (len(shifts) - 1)) * noise) + 1e-12
    if (np.abs(shifts.mean(axis=0)) > allowed).any():
        yield CodedWarning.from_text(
            "replicas_off_centre",
            (
                f"systematics.{name}: the replicas do not scatter about the nominal result. Each takes the place of the "
                "nominal weight or scale factor, so it must have all of that one's other factors."
            ),
        )
