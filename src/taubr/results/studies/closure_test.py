"""Closure tests: one half of the MC is solved with the efficiencies of the other."""

from dataclasses import replace

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.pair_totals import NoPairsError, PairSums, pair_sums
from taubr.counts.totals.skims import with_unseen
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.pairs import dependent_decays
from taubr.diagnostics.solution import LEAST_P_VALUE
from taubr.errors import TaubrError, nearest
from taubr.inference.linear.estimation import informative_rows, solve
from taubr.inference.linear.least_squares import p_value
from taubr.inference.linear.propagation import propagate
from taubr.model.building.efficiency import counted_efficiency, pair_efficiency, require_mc
from taubr.model.building.other_decays import columns_of, partners_of, without_selected_unmatched
from taubr.model.building.parameters import ratio_parameters
from taubr.model.efficiency import Efficiency
from taubr.model.error_sources import McStatistics
from taubr.model.model import Model, Observed, Parameter, Period, Scale
from taubr.results.studies.closure import Closure, ClosureCase
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.warnings.listed import warning_fields

_REWEIGHTING = (1.3, 0.7)  # on the modes in turn
_ROUNDING = 1e-9


def half_sources(samples: Samples, half: int, seed: int, distort: str | None) -> list[SampleFiles]:
    config = samples.config
    if not config.counts_events:
        raise TaubrError("a closure test splits the MC by event, so it needs ntuples, not histograms or numbers.")
    if distort is not None and distort not in config.systematics:
        raise TaubrError(f"there is no systematic {distort!r}. {nearest(distort, config.systematics)}")
    if distort is not None and "up" not in samples.systematics[distort].variations:
        raise TaubrError(f"systematics.{distort} has no up variation to distort the efficiencies with. Choose another.")
    if distort is not None and samples.systematics[distort].variations["up"].files:
        raise TaubrError(f"systematics.{distort} has other files, which cannot be split with the MC. Choose another.")
    sources = []
    for source in samples.sample_files:
        if source.recipe.rules and not source.recipe.key.variation:
            changes = {name: change for name, change in source.recipe.changes.items() if name in ("", f"{distort}.up")}
            recipe = replace(source.recipe, changes=changes, half=(half, seed), errors_of_variations=True)
            recipe = replace(recipe, steps={}, plots={}, checks={})
            sources.append(replace(source, recipe=recipe))
    return sources


def compare_halves(samples: Samples, first: Counts, second: Counts, distort: str | None) -> Closure:
    """`distort` names a systematic whose up variation gives the efficiencies, to see what the test can detect."""
    config, modes, kind = samples.config, len(first.modes), samples.config.normalisation_kind
    training_half, trial_half = _Half(samples, first, second), _Half(samples, second, first)
    training = training_half.efficiency(bool(config.pairs))
    if distort is not None:
        varied = training_half.efficiency(bool(config.pairs), f"{distort}.up")
        distortion = samples.systematics[distort].efficiency_factors("up", varied.mean.shape[1])
        training = varied if distortion is None else varied.scaled(distortion)
    cases = []
    for name, factors in (("as generated", (1.0,)), ("reweighted", _REWEIGHTING)):
        # An event of the modes j and k is reweighted by both their factors, which the pair efficiencies express.
        trial = trial_half.efficiency(bool(config.pairs) or (name == "reweighted" and trial_half.has_pairs()))
        yields = trial_half.yields() * np.append(np.resize(factors, modes), 1)
        truth = yields[:-1] / yields.sum()
        fixed = {mode: (ratio, 0.0) for mode, ratio in zip(first.modes, truth, strict=True) if config.modes[mode].fixed}
        parameters = (
            *ratio_parameters(config, fixed, truth),
            Parameter("decays", yields.sum(), free=not kind.is_given),
        )
        solving, generating = (
            Model(first.modes, parameters, (Period(first.selections, efficiency, Scale((modes,)), kind),))
            for efficiency in (training, trial)
        )
        # The true ratios are those that this half happens to hold, so only its efficiencies fluctuate.
        data = Observed(
            generating.expected(generating.nominal)[0], McStatistics(generating).sample_covariance(generating.nominal)
        )
        cases.append(_compare(name, solving, data, truth))
    passed = all(case.p_value >= LEAST_P_VALUE for case in cases)
    return Closure(
        tuple(config.measured_modes),
        tuple(cases),
        passed,
        bool(config.pairs) or trial_half.has_pairs(),
        **warning_fields(first.warnings, config.accept),
    )


class _Half:
    """The decays that a skim dropped are shared out evenly, and so do not fluctuate between the halves."""

    def __init__(self, samples: Samples, own: Counts, other: Counts) -> None:
        self._samples, self._config = samples, samples.config
        self._own = Totals(samples, own)
        # What was found outside the tree is whole in each half.
        both = {key: _with_events_of(tally, other.tallies[key]) for key, tally in own.tallies.items()}
        self._whole = Totals(samples, replace(own, tallies=both))

    def _tally(self, variation: str) -> Tally:
        own, seen = (totals.mc_under(variation, completed=False) for totals in (self._own, self._whole))
        unseen = self._whole.mc_under(variation).sums[ALL] - seen.sums[ALL]
        return with_unseen(own, np.where(unseen != 0, own.sums[ALL] + unseen / 2, np.nan), fluctuating=False)

    def _pairs(self, variation: str) -> PairSums:
        own, whole = pair_sums(self._own, variation).seen, pair_sums(self._whole, variation)
        sums = own.sums.copy()
        sums[ALL] += (whole.tally.sums[ALL] - whole.seen.sums[ALL]) / 2
        return PairSums(replace(own, sums=sums), own, own.products, whole.by_total[..., :0])

    def has_pairs(self) -> bool:
        try:
            return not any(dependent_decays(self._own.counts.modes, pair_sums(self._whole)))
        except NoPairsError:
            return False

    def yields(self) -> Floats:
        """Of each mode, and last of the other decays where the ratios are shares of those too."""
        sizes, config = self._tally("").sums[ALL], self._config
        if any(recipe.forced for recipe in self._samples.mc_recipes):  # signal MC says nothing of the ratios
            sizes = np.maximum(self._whole.composition / 2, 1e-3 * sizes)
        yields = np.append(sizes[:-1], 0)
        if not config.normalisation_kind.fixes_sum_of_ratios and self._whole.other_decays.are_counted:
            yields[-1] = sizes[-1]
        elif config.normalisation_kind.is_given and self.has_pairs():
            by_partner = self._pairs("").tally.sums[ALL].reshape(len(yields), -1)[:-1].sum(axis=0)
            yields[-1] = yields.sum() * by_partner[-1] / by_partner[:-1].sum()
        return yields

    def efficiency(self, with_pairs: bool, variation: str = "") -> Efficiency:
        config, tally = self._config, self._tally(variation)
        require_mc(self._own.counts.modes, tally)
        columns = columns_of(self._whole)
        kept = without_selected_unmatched(columns, config)
        if not with_pairs:
            return counted_efficiency(tally, columns, independent=False).scaled(kept)
        partners = partners_of(self._whole, columns)
        return pair_efficiency(self._pairs(variation), columns, partners, independent=False).scaled(kept)


def _with_events_of(tally: Tally, other: Tally) -> Tally:
    pairs = tally.pairs and other.pairs and _with_events_of(tally.pairs, other.pairs)
    return replace(tally + other, outside=tally.outside, pairs=pairs)


def _compare(name: str, model: Model, data: Observed, truth: Floats) -> ClosureCase:
    solution, measured = solve(model, data, informative_rows(model, data)), model.measured
    covariance = np.sum(list(propagate(solution, data).sources.values()), axis=0)[np.ix_(measured, measured)]
    errors = standard_deviations(covariance)
    pulls = (solution.ratios - truth)[measured] / np.maximum(errors, _ROUNDING)
    varying = errors > _ROUNDING
    # Unitarity makes the covariance singular, and takes one degree of freedom away.
    variances, directions = np.linalg.eigh(correlation(covariance[np.ix_(varying, varying)]))
    free = variances > _ROUNDING
    chi2 = float(((pulls[varying] @ directions[:, free]) ** 2 / variances[free]).sum() + (pulls[~varying] ** 2).sum())
    ndf = int(free.sum())
    probability = p_value(chi2, max(ndf, 1))
    assert probability is not None
    return ClosureCase(name, truth[measured], solution.ratios[measured], errors, pulls, chi2, ndf, probability)
