"""Closure tests: one half of the MC is solved with the efficiencies of the other."""

from dataclasses import replace

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.samples import Samples, Source
from taubr.counts.skims import with_unseen
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals import Totals
from taubr.diagnostics.solution import LEAST_P_VALUE
from taubr.errors import TaubrError, nearest
from taubr.result.closure import Closure, ClosureCase
from taubr.solving.efficiency import counted_efficiency, require_mc
from taubr.solving.parameters import normalisation_of, ratio_parameters, relative_factors
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.estimation import informative_rows, solve
from taubr.stats.least_squares import p_value
from taubr.stats.model import Model, Observed, Parameter, Period, Scale
from taubr.stats.propagation import propagate

_REWEIGHTING = (1.3, 0.7)  # on the modes in turn
_ROUNDING = 1e-9


def half_sources(samples: Samples, half: int, seed: int, distort: str | None) -> list[Source]:
    config = samples.config
    if not config.counts_events:
        raise TaubrError("a closure test splits the MC by event, so it needs ntuples, not histograms or numbers.")
    if distort is not None and distort not in config.systematics:
        raise TaubrError(f"there is no systematic {distort!r}. {nearest(distort, config.systematics)}")
    if distort is not None and config.systematics[distort].sides["up"].files:
        raise TaubrError(f"systematics.{distort} has other files, which cannot be split with the MC. Choose another.")
    sources = []
    for source in samples.sources:
        if source.recipe.rules and not source.recipe.key.variation:
            changes = {name: change for name, change in source.recipe.changes.items() if name in ("", f"{distort}.up")}
            sources.append(replace(source, recipe=replace(source.recipe, changes=changes, half=(half, seed))))
    return sources


def compare_halves(samples: Samples, first: Counts, second: Counts, distort: str | None) -> Closure:
    """`distort` names a systematic whose up variation gives the efficiencies, to see what the test can detect."""
    config, modes = samples.config, len(first.modes)
    tally = _half(samples, second, first, "")
    trial = counted_efficiency(tally, modes, independent=False)
    training = counted_efficiency(_half(samples, first, second, ""), modes, independent=False)
    if distort is not None:
        varied = counted_efficiency(_half(samples, first, second, f"{distort}.up"), modes, independent=False)
        training = replace(training, mean=varied.mean * relative_factors(config, distort, "up", modes))
    cases = []
    for name, factors in (("as generated", (1.0,)), ("reweighted", _REWEIGHTING)):
        yields = tally.sums[ALL] * np.resize(factors, modes)
        truth, kind = yields / yields.sum(), normalisation_of(config)
        fixed = {mode: (ratio, 0.0) for mode, ratio in zip(first.modes, truth, strict=True) if config.modes[mode].fixed}
        parameters = (*ratio_parameters(config, fixed, truth), Parameter("decays", yields.sum(), free=kind != "given"))
        solving, generating = (
            Model(first.modes, parameters, (Period(first.selections, efficiency, Scale((modes,)), kind),))
            for efficiency in (training, trial)
        )
        # The true ratios are those that this half happens to hold, so only its efficiencies fluctuate.
        data = Observed(generating.expected(generating.nominal)[0], generating.mc_covariance(generating.nominal))
        cases.append(_compare(name, solving, data, truth))
    passed = all(case.p_value >= LEAST_P_VALUE for case in cases)
    return Closure(tuple(config.measured_modes), tuple(cases), passed, first.warnings)


def _half(samples: Samples, own: Counts, other: Counts, variation: str) -> Tally:
    parts = []
    for recipe in samples.mc_recipes:
        key = recipe.key_under(variation)
        tally = own.tallies[key]
        # The decays that a skim dropped are shared out evenly, and so do not fluctuate between the halves.
        unseen = Totals(samples, own).given_generated(recipe, tally) - tally.sums[ALL] - other.tallies[key].sums[ALL]
        parts.append(with_unseen(tally, tally.sums[ALL] + unseen / 2, fluctuating=False))
    total = sum(parts[1:], parts[0])
    require_mc(own.modes, total)
    return total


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
