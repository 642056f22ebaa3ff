"""What the periods' counts have in common -> the model's `Links`, and the data's covariance between periods."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from taubr.counts.tally import ALL
from taubr.counts.totals.cross_totals import SampleSteps, mc_cross_covariance, sample_steps
from taubr.counts.totals.sharing import SampleOverlap, Sharing
from taubr.counts.totals.totals import Totals
from taubr.model.building.same_decays import SameDecays, periods_with_the_same_decays
from taubr.model.mc_links import CountedLink, ElementLink, McLink
from taubr.model.model import Links, Model, Observed, Period
from taubr.stats.covariance import Floats


class LinkBuilder:
    """Builds the covariances between periods.

    Args:
        periods: Each period's counts with its config, in the model's order.
        sharing: What they have in common.
    """

    def __init__(self, periods: Sequence[Totals], sharing: Sharing) -> None:
        self._periods = periods
        self._sharing = sharing

    def has_mc_overlap(self) -> bool:
        """Return whether any two periods have MC events in common, and yet not one and the same error from them."""
        return any(True for _ in self._overlaps("mc"))

    def full_links(self, model: Model) -> Links:
        """Return the links of the model with all correlations."""
        steps: dict[int, dict[str, SampleSteps]] = {}
        mc_links: dict[tuple[str, str], McLink] = {}
        for first, second, overlaps in self._overlaps("mc"):
            for position in {first, second}.difference(steps):
                steps[position] = sample_steps(self._periods[position])
            covariance = mc_cross_covariance(overlaps, steps[first], steps[second])
            mc_links[model.periods[first].mc, model.periods[second].mc] = CountedLink(covariance)

        background_links: dict[str, dict[tuple[str, str], Floats]] = {}
        for name in dict.fromkeys(name for period in model.periods for name in period.backgrounds):
            for first, second, (overlap,) in self._overlaps(f"backgrounds.{name}"):
                one = model.periods[first].backgrounds[name]
                another = model.periods[second].backgrounds[name]
                covariance = _background_covariance(overlap, one.unscaled, another.unscaled)
                background_links.setdefault(name, {})[one.sample, another.sample] = covariance

        shared_data = [(first, second) for first, second, _ in self._overlaps("data")]
        shared_data += combinations(self._same_decays, 2)
        return Links(mc_links, background_links, tuple(shared_data))

    def with_shared_events(self, model: Model, data: Observed, truths: Mapping[Totals, Floats]) -> Observed:
        """Return the data with their covariance between periods.

        Args:
            model: The model with all correlations.
            data: The data, with each period's own covariance.
            truths: For each period with `data.expected`, the parameters at which those are predicted.
        """
        covariance = data.covariance.copy()
        period_rows = [rows for _, rows in model.periods_with_rows()]
        for first, second, (overlap,) in self._overlaps("data"):
            between = overlap.products.matrix().toarray()[:ALL, :ALL]
            covariance[period_rows[first], period_rows[second]] = between
            covariance[period_rows[second], period_rows[first]] = between.T

        if self._same_decays:
            group = {position: self._periods[position] for position in self._same_decays}
            same_decays = SameDecays(model, group, self._sharing, truths)
            covariance[np.ix_(same_decays.rows, same_decays.rows)] = same_decays.covariance(data)
        return Observed(data.counts, covariance)

    @cached_property
    def _same_decays(self) -> list[int]:
        """The positions of the periods whose expected data are the same decays."""
        return periods_with_the_same_decays(self._periods, self._sharing)

    def _overlaps(self, role: str) -> Iterator[tuple[int, int, list[SampleOverlap]]]:
        """Yield the positions of each two periods that have events of a role in common, and the samples that do.

        Of the periods that have one and the same error from their samples, the first stands for all.
        """
        positions = []
        for position, totals in enumerate(self._periods):
            if self._sharing.first_user(totals, role) == totals.samples.period:
                positions.append(position)
        for first, second in combinations(positions, 2):
            overlaps = self._sharing.overlaps(self._periods[first], self._periods[second], role)
            if overlaps:
                yield first, second, overlaps


def _background_covariance(overlap: SampleOverlap, first: Observed, second: Observed) -> Floats:
    """Return the covariance between a background's unscaled counts b and b' in two periods.

    A known number of generated events takes c b b^T from a period's own covariance: see `with_known_total`. With r the
    correlation between the two samples' sums over all candidates, it takes r sqrt(c c') b b'^T from this one.
    """
    counted = overlap.products.matrix().toarray()
    coefficients = []
    total_variances = []
    for sample, unscaled in ((overlap.first, first), (overlap.second, second)):
        poisson = sample.tally.covariance()
        taken = np.trace(poisson[:ALL, :ALL] - unscaled.covariance)
        coefficients.append(float(max(taken, 0) / (unscaled.counts @ unscaled.counts or 1)))
        total_variances.append(poisson[ALL, ALL])
    # If only one period knows the total, the other's events are among the same generated ones all the same.
    coefficient = np.sqrt(np.prod(coefficients)) or max(coefficients)
    correlation = counted[ALL, ALL] / (np.sqrt(np.prod(total_variances)) or 1)
    return np.asarray(counted[:ALL, :ALL] - correlation * coefficient * np.outer(first.counts, second.counts))


def element_links(full: Model) -> Links:
    """Return the links of `correlations: none`, from the model with all correlations.

    An efficiency keeps its measured correlation with that of the same selection and mode in another period. The
    fractions are all taken as independent, so the data and the backgrounds have no links.
    """
    ratios = full.nominal[: len(full.modes)]
    periods = {period.mc: period for period in reversed(full.periods)}
    links: dict[tuple[str, str], McLink] = {}
    for (first, second), link in full.links.mc.items():
        first_rows, second_rows = _same_selections(periods[first], periods[second])
        first_covariance = periods[first].efficiency.covariance(ratios)
        second_covariance = periods[second].efficiency.covariance(ratios)
        tensor = link.tensor(first_covariance, second_covariance)
        columns = np.arange(min(tensor.shape[1], tensor.shape[3]))

        first_elements = np.ix_(np.array(first_rows, int), columns)
        second_elements = np.ix_(np.array(second_rows, int), columns)
        covariances = tensor[(*first_elements, *second_elements)]
        variances = first_covariance.variances()[first_elements] * second_covariance.variances()[second_elements]
        correlations = covariances / np.sqrt(np.where(variances > 0, variances, np.inf))
        links[first, second] = ElementLink(first_rows, second_rows, correlations.clip(-1, 1))
    return Links(mc=links)


def _same_selections(first: Period, second: Period) -> tuple[list[int], list[int]]:
    """Return each period's rows of the selections that both have.

    They are those of the same name. If two periods have equally many and no name in common, they go by their order.
    """
    first_names = [selection.partition("/")[2] for selection in first.selections]
    second_names = [selection.partition("/")[2] for selection in second.selections]
    common = [name for name in first_names if name in second_names]
    if not common and len(first_names) == len(second_names):
        return list(range(len(first_names))), list(range(len(second_names)))
    return [first_names.index(name) for name in common], [second_names.index(name) for name in common]
