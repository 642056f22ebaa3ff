"""Warnings about the noise that a systematic's shift has from the finite samples behind it.

The thresholds are judgements.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.counts.products import Indices
from taubr.diagnostics.solved.period import NOTICEABLE_SIGMAS
from taubr.errors import quote_names
from taubr.inference.analysis import Solved
from taubr.inference.systematics import SystematicEffect
from taubr.model.error_sources import CorrectionError, ErrorSource, SystematicError, error_sources, sample_covariances
from taubr.model.event_scatter import scatter_under_replicas, scatter_under_table
from taubr.model.model import Model
from taubr.model.shift_noise import Combination, ShiftNoise, shift_noise
from taubr.model.significant_shifts import row_layout
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations
from taubr.warnings.warning import CodedWarning

_STANDS_OUT_SIGMAS = 2  # of its noise, for a shift from other files
# Of a ratio's variance from all else. A true shift of twice this noise gives pulls of width 1.15, and none 0.85.
_MOST_NOISE_VARIANCE = 0.7
_NOTICEABLE_VARIANCE = 0.21  # of a ratio's variance, which is 10% of its error
_NEGLIGIBLE_ERROR = 1e-12  # a guard against rounding, where a ratio has no error

# For the roughness of a shift along a binned selection:
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])  # which a smooth shape hardly has
_FEWEST_BINS = 10  # with fewer, the events' changes would have to scatter by over 10% to matter
_MEDIAN_OF_GAUSSIAN = 0.6745  # the median of |z|, in sigmas
_MOST_SCATTER = 3  # of single events' changes, over the shift's relative size, where the counts do not tell it


def noise_of_ratios(solved: Solved, noise: ShiftNoise, combination: Combination) -> Floats:
    """Return the noise of the ratios' change under a combination of a systematic's sides, of shape (modes,).

    It is the noise of the counts through the fit's response, under either fit.
    """
    return standard_deviations(propagate_covariance(solved.errors.response, noise.of_counts(combination).of_change))


def shift_within_mc_noise(solved: Solved, effect: SystematicEffect) -> Iterator[CodedWarning]:
    """Warn if other files shift a ratio by under twice the noise, and that noise alone would add 30% to its error.

    That error is then largely a random number, and may be 15% or more too small or too large.
    """
    variations = effect.kind.variations
    if not any(variation.files for variation in variations.values()):
        return
    unit_changes = dict(zip(variations, np.eye(len(variations)), strict=True))
    (coefficients,) = effect.kind.one_sigma(unit_changes)
    model = solved.solution.model
    combination = dict(zip(variations, coefficients, strict=True))
    noise = noise_of_ratios(solved, shift_noise(model, effect.name, solved.solution.values), combination)

    shifts = effect.shifts[0, : len(model.modes)]
    other_variances = (solved.covariance.diagonal() - shifts**2).clip(0)
    matters = noise**2 > _MOST_NOISE_VARIANCE * other_variances + _NEGLIGIBLE_ERROR**2
    is_noise = matters & (np.abs(shifts) < _STANDS_OUT_SIGMAS * noise)
    if is_noise.any():
        yield CodedWarning(
            code="shift_within_mc_noise",
            template=(
                "systematics.{name}: the shift of {modes} is smaller than twice its own MC noise, so its error mostly "
                "measures the size of the samples. Use larger ones."
            ),
            shown={"name": effect.name, "modes": quote_names(compress(model.modes, is_noise))},
        )


def _can_constrain(solved: Solved) -> bool:
    """Return whether the fit has the systematics in its weights, and selections to spare for constraining them."""
    model = solved.solution.model
    has_them_in_weights = solved.fit is not None or len(model.periods) > 1
    return has_them_in_weights and len(model.selections) > len(model.measured)


def _count_variances(solved: Solved) -> tuple[Floats, Floats]:
    """Return the variances of the rows from the MC and the backgrounds, and those with the data's added."""
    model = solved.solution.model
    covariances = sample_covariances(error_sources(model), solved.solution.values)
    simulated = np.sum([covariance.diagonal() for covariance in covariances.values()], axis=0).clip(0)
    total = simulated + solved.data_as_solved.covariance.diagonal()
    return simulated, np.where(total > 0, total, np.inf)


def noise_not_counted(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if the counts lack the noise of a shift that the fit may constrain, and that is large enough to matter.

    It cannot matter if its changes of all the selections, in units of their errors, add up in quadrature to under 1/4.
    """
    if not _can_constrain(solved):
        return
    model = solved.solution.model
    values = solved.solution.values
    estimated = []
    for name, systematic in model.systematics.items():
        is_judged_by_noise = systematic.kind.is_one_parameter and systematic.kind.section.profile
        if is_judged_by_noise and shift_noise(model, name, values).is_estimated:
            estimated.append(name)
    if not estimated:
        return

    selections = list(model.selections)
    _, variances = _count_variances(solved)
    nominal_counts, _ = model.expected(values)
    names = []
    for name in estimated:
        varied_counts = np.array([varied.expected(values)[0] for varied in model.systematics[name].models.values()])
        squared_sigmas = ((varied_counts - nominal_counts) ** 2 / variances)[:, selections].sum(axis=1)
        if squared_sigmas.max() > NOTICEABLE_SIGMAS**2:
            names.append(name)
    if names:
        yield CodedWarning(
            code="shift_noise_not_counted",
            template=(
                "the counts lack the noise of the systematic {names}, so the fit takes it to be as high as it can be. "
                "It may then constrain less than in a fresh run, and give larger errors. Count again."
            ),
            shown={"names": quote_names(names)},
        )


def constrained_on_noise(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if the noise of replicas or of a table, which are profiled whole, makes an error 10% too small.

    For each ratio, take the combination of the source's parameters that moves it. If that moves it by s, and its noise
    gives the fit the information I on it, then the variance lacks s^2 ((1 + I)^2 - 1).
    """
    model = solved.solution.model
    sources = [source for source in error_sources(model) if _is_profiled_whole(source)]
    selections = _binned_selections(model)
    if not (sources and selections and _can_constrain(solved)):
        return
    expected, _ = model.expected(solved.solution.values)
    simulated_variances, variances = _count_variances(solved)

    for source in sources:
        count_shifts = source.count_shifts(solved.solution.values)  # (rows, causes)
        ratio_shifts = solved.errors.response @ count_shifts  # (modes, causes)
        most_scatter = _most_scatter(source, solved.solution.values)
        modes = []
        for mode in model.measured:
            size = np.linalg.norm(ratio_shifts[mode])
            if size <= _NEGLIGIBLE_ERROR:
                continue
            shift = count_shifts @ ratio_shifts[mode] / size
            information = 0.0
            for rows in selections:
                scatter = _scatter_of_events(shift[rows], expected[rows], simulated_variances[rows], most_scatter)
                information += scatter**2 * (simulated_variances[rows] / variances[rows]).sum()
            if size**2 * ((1 + information) ** 2 - 1) > _NOTICEABLE_VARIANCE * solved.covariance[mode, mode]:
                modes.append(model.modes[mode])
        if modes:
            yield CodedWarning(
                code="constrained_on_noise",
                template=(
                    "the fit constrains {source} on the MC's noise from bin to bin, so the error of {modes} is too "
                    "small. Use fewer bins. Replicas may also be given `profile: false`."
                ),
                shown={"source": source.name, "modes": quote_names(modes)},
            )


def _is_profiled_whole(source: ErrorSource) -> bool:
    """Return whether a source is a table or replicas, whose noise is not counted, and a fit may constrain it."""
    if isinstance(source, SystematicError):
        kind = source.model.systematics[source.systematic].kind
        return kind.section.profile and not kind.is_one_parameter
    return isinstance(source, CorrectionError)


def _most_scatter(source: ErrorSource, values: Floats) -> float | None:
    """Return a bound on the scatter of single events' changes under a table or replicas, or None if none is known."""
    if isinstance(source, CorrectionError):
        return scatter_under_table(source)
    assert isinstance(source, SystematicError)
    return scatter_under_replicas(source, values)


def _binned_selections(model: Model) -> list[Indices]:
    """Return the model's rows of each selection that has many bins."""
    selections = []
    for period, rows in model.periods_with_rows():
        selections += [rows.start + np.array(bins) for bins in row_layout(period).binned.values()]
    return [rows for rows in selections if len(rows) >= _FEWEST_BINS]


def _scatter_of_events(shift: Floats, expected: Floats, variances: Floats, most_scatter: float | None) -> float:
    """Return how far the relative changes of single events scatter, to judge by a shift's roughness along some bins.

    With a scatter of rho, a bin's shift / expected has the noise rho * sqrt(variance) / expected. The median of its
    fourth differences gives rho. A table's real steps are rough too, so rho is also held to a bound.

    Args:
        shift: The change of each bin's expected count, of shape (bins,).
        expected: Those counts.
        variances: Their variances from the simulated samples.
        most_scatter: The bound. If it is None, three times the root mean square of shift / expected is taken.
    """
    is_filled = (expected > 0) & (variances > 0)
    if is_filled.sum() < _FEWEST_BINS:
        return 0.0
    counts = expected[is_filled]
    relative_shifts = shift[is_filled] / counts
    differences = np.convolve(relative_shifts, _FOURTH_DIFFERENCE, mode="valid")
    variances_of_differences = np.convolve(variances[is_filled] / counts**2, _FOURTH_DIFFERENCE**2, mode="valid")
    scatter = np.median(np.abs(differences) / np.sqrt(variances_of_differences)) / _MEDIAN_OF_GAUSSIAN
    if most_scatter is None:
        most_scatter = _MOST_SCATTER * np.sqrt(np.average(relative_shifts**2, weights=counts))
    return float(min(scatter, most_scatter))
