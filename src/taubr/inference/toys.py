"""Pseudo-experiments: every input is drawn from its Gaussian, and the equations are solved without linearising."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from taubr.inference.linear.propagation import as_if_independent
from taubr.inference.linear.solution import Solution
from taubr.model.error_sources import ErrorSource, error_sources, sample_covariances
from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats, MatrixCovariance, covariance_factor

_ELEMENTS_PER_BATCH = 1_000_000  # of the toys' efficiency matrices, which keeps each array under 10 MB


def draw_ratios(solution: Solution, data: Observed, shifts: Iterable[Floats], count: int, seed: int) -> Floats:
    """Return the measured modes' ratios in each toy, of shape (count, measured modes); NaN where one has no solution.

    A toy draws the efficiencies, the counts and the outside numbers, and solves the same equations. So a fit's weights
    are held. The corrections act linearly on the counts, and the systematics linearly on the ratios. So does the
    scatter of a fit's correction for dilution, which weights that are held cannot show.

    Args:
        solution: The nominal solution.
        data: Data for which its equations hold.
        shifts: The change of all modes' ratios for one sigma of each independent systematic, and of whatever else is
            to be added linearly, each of shape (modes,).
        count: The number of toys.
        seed: The seed of the random numbers.
    """
    model = solution.model
    modes = len(model.modes)
    rng = np.random.default_rng(seed)
    sources = [source for source in error_sources(model, data.covariance) if not source.is_solved_again]

    counts_factor = covariance_factor(_covariance_of_counts(solution, data, sources))  # (rows, draws)
    mc_covariances = [period.efficiency.covariance(solution.ratios) for period in model.periods]
    linked = _linked_samples(model, mc_covariances)
    systematic_shifts = np.array(list(shifts)).reshape(-1, modes)
    if solution.equations.dilution is not None:
        scatter = np.sum(list(solution.equations.dilution.scatter(solution.values).values()), axis=0)
        systematic_shifts = np.vstack([systematic_shifts, covariance_factor(scatter[:modes, :modes]).T])

    # A background's scale is drawn with the counts. The other parameters are drawn themselves.
    errors = np.zeros(len(model.parameters))
    for source in sources:
        if not source.is_in_fractions:
            errors[source.parameters] = source.parameter_errors
    of_decays = sorted({position for period in model.periods for position in period.decays.parameters})
    others = [position for position in np.flatnonzero(errors).tolist() if position not in model.fixed + of_decays]

    toys = np.empty((count, len(model.measured)))
    batch = max(1, _ELEMENTS_PER_BATCH // (model.rows * modes))
    for start in range(0, count, batch):
        size = min(batch, count - start)
        noise = _draw_efficiency_noise(model, mc_covariances, linked, rng, size)
        counts = data.counts + rng.standard_normal((size, counts_factor.shape[1])) @ counts_factor.T
        values = np.tile(solution.values, (size, 1))
        for positions in (model.fixed, of_decays, others):
            values[:, positions] += rng.standard_normal((size, len(positions))) * errors[positions]
        ratios = solution.equations.solve(values, counts, noise)[:, :modes]
        ratios += rng.standard_normal((size, len(systematic_shifts))) @ systematic_shifts
        toys[start : start + size] = ratios[:, model.measured]
    return toys


class _LinkedSample(NamedTuple):
    """An MC sample that has events in common with another.

    Attributes:
        variances: Those of its efficiencies, of shape (rows, columns).
        factor: Its d eps, flattened, is factor @ z. All linked samples have the same standard Gaussian z.
    """

    variances: Floats
    factor: Floats


def _linked_samples(model: Model, covariances: list[MatrixCovariance]) -> dict[str, _LinkedSample]:
    """Return each MC sample that has a link to another, by its name, given the covariance of each period's eps."""
    if not model.links.mc:
        return {}
    linked_names = {name for names in model.links.mc for name in names}
    by_name = {}
    elements = {}  # each sample's place among the elements of all
    size = 0
    for period, covariance in zip(model.periods, covariances, strict=True):
        if period.mc in linked_names and period.mc not in by_name:
            by_name[period.mc] = covariance
            elements[period.mc] = slice(size, size + period.efficiency.mean.size)
            size += period.efficiency.mean.size

    joint = np.zeros((size, size))
    for name, covariance in by_name.items():
        block = joint[elements[name], elements[name]]
        block[:] = covariance.tensor().reshape(block.shape)
    for (first, second), link in model.links.mc.items():
        block = joint[elements[first], elements[second]]
        block[:] = link.tensor(by_name[first], by_name[second]).reshape(block.shape)
        joint[elements[second], elements[first]] = block.T
    factor = covariance_factor(joint)
    return {name: _LinkedSample(by_name[name].variances().clip(0), factor[elements[name]]) for name in by_name}


def _draw_efficiency_noise(
    model: Model,
    covariances: list[MatrixCovariance],
    linked: dict[str, _LinkedSample],
    rng: np.random.Generator,
    size: int,
) -> list[Floats]:
    """Return draws of d eps for each period, each of shape (size, rows, columns).

    Periods that have the same MC get one draw, which each takes in proportion to its own errors. The `linked` samples
    are drawn together.
    """
    if len(covariances) == 1:
        return [covariances[0].deviations(rng, size)]
    drawn: dict[str, tuple[Floats, Floats]] = {}  # by MC sample: the draws, and the variances that they have
    if linked:
        draws_per_toy = next(iter(linked.values())).factor.shape[1]
        standard_draws = rng.standard_normal((size, draws_per_toy))
        for name, (variances, factor) in linked.items():
            drawn[name] = ((standard_draws @ factor.T).reshape(size, *variances.shape), variances)

    noise = {}
    # The period with most columns draws first, so that the others find all of theirs.
    widest_first = sorted(range(len(covariances)), key=lambda number: -model.periods[number].efficiency.mean.shape[1])
    for number in widest_first:
        sample = model.periods[number].mc
        variances = covariances[number].variances().clip(0)
        if sample not in drawn:
            drawn[sample] = (covariances[number].deviations(rng, size), variances)
        deviations, drawn_variances = drawn[sample]
        columns = variances.shape[1]
        drawn_variances = drawn_variances[:, :columns]
        error_ratios = np.sqrt(variances / np.where(drawn_variances > 0, drawn_variances, np.inf))
        noise[number] = deviations[..., :columns] * error_ratios
    return [noise[number] for number in range(len(covariances))]


def _covariance_of_counts(solution: Solution, data: Observed, sources: list[ErrorSource]) -> Floats:
    """Return the covariance, of shape (rows, rows), of all that toys draw in the counts.

    That is every source but for the efficiencies, and for the parameters that are drawn themselves.
    """
    model = solution.model
    values = solution.values
    _, jacobian = model.expected(values)

    in_fractions = [source for source in sources if source.is_in_fractions]
    covariance: Floats = np.sum(list(sample_covariances(in_fractions, values).values()), axis=0)
    for source in in_fractions:
        shifts = np.hstack([source.parameter_shifts(jacobian), source.count_shifts(values)])
        covariance += shifts @ shifts.T
    if model.diagonal_fractions:
        covariance = as_if_independent(solution, data, covariance)

    for source in sources:
        if source.is_in_fractions or source.is_in_efficiencies:
            continue
        shifts = source.count_shifts(values)
        covariance = covariance + shifts @ shifts.T
        of_sample = source.sample_covariance(values)
        if of_sample is not None:
            covariance = covariance + of_sample
    return covariance
