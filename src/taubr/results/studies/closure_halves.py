"""Computing a closure test: one half of the MC is solved with the efficiencies of the other.

The MC is split by event. The training half plays the MC, and the trial half plays the data. If the trial half holds N_j
decays of the mode j, and that mode is reweighted by a factor r_j, then

    N   = sum_k r_k N_k        (with the decays of no mode, at r = 1, if the ratios are shares of those too)
    B_j = r_j N_j / N          the true ratios
    n_i = N eps'_ij B_j        the pseudo-data, where eps' are the trial half's efficiencies

The true ratios are those that this half happens to hold, so only eps' fluctuates, and cov(n) is the MC's statistical
covariance of N eps' B. The pseudo-data are solved with the training half's eps just as real data are, but without
backgrounds or systematics, and with no error on a fixed ratio or a given N. `_chi2` then compares the solution with B.

There are two cases. In "as generated" every r_j is 1. "Reweighted" shows whether the efficiencies still hold at ratios
other than the MC's, which they do not if they depend on the other tau and `pairs` is off.
"""

from dataclasses import replace

import numpy as np

from taubr.config.schema import Config
from taubr.counts.counts import Counts
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.counts.tally import ALL, Tally
from taubr.counts.totals.pair_totals import NoPairsError, PairSums, pair_sums
from taubr.counts.totals.skims import with_unseen
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved.other_tau import pairs_exceed_generated
from taubr.diagnostics.solved.result import LEAST_P_VALUE
from taubr.errors import TaubrError, suggest_name
from taubr.inference.linear.estimation import solve
from taubr.inference.linear.least_squares import p_value
from taubr.inference.linear.propagation import propagate
from taubr.inference.linear.used_rows import informative_rows
from taubr.model.building.efficiency import counted_efficiency, pair_efficiency, require_mc
from taubr.model.building.other_decays import efficiency_column_count, partner_rule, without_selected_unmatched
from taubr.model.building.parameters import ratio_parameters
from taubr.model.efficiency import Efficiency
from taubr.model.error_sources import McStatistics
from taubr.model.model import Model, Observed, Parameter, Period, Scale
from taubr.results.studies.closure import Closure, ClosureCase
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.warnings.listed import warning_fields

# The factors r_j, which the modes take in turn. A judgement: far more than any MC's ratios are likely to be wrong by.
_REWEIGHTING = (1.3, 0.7)

# The least N_j of a mode, as a share of its decays in all the MC, signal MC included. A judgement: it gives a small
# ratio to a mode that only signal MC has.
_LEAST_SHARE_OF_SIGNAL_MC = 1e-3

# A ratio's error, or an eigenvalue of the ratios' correlation, that is no larger than this is a rounded zero.
_ROUNDING = 1e-9


def sample_files_for_half(samples: Samples, *, half: int, seed: int, distort: str | None) -> list[SampleFiles]:
    """Return one period's MC samples, with recipes that count half of the events and only what the test needs.

    Args:
        samples: One period of the analysis.
        half: 0 or 1.
        seed: The seed of the hash that puts each event in one half.
        distort: A systematic of which one side is to be counted too.

    Raises:
        TaubrError: If the MC is not in ntuples, or the systematic cannot distort the efficiencies.
    """
    if not samples.config.counts_events:
        raise TaubrError("a closure test splits the MC by event, so it needs ntuples, not histograms or numbers.")
    needed_variations = [""]  # the nominal one
    if distort is not None:
        needed_variations.append(f"{distort}.{_distorting_side(samples, distort)}")

    halved_samples = []
    for sample in samples.sample_files:
        recipe = sample.recipe
        is_nominal_mc = bool(recipe.rules) and not recipe.key.variation
        if not is_nominal_mc:
            continue
        changes = {name: change for name, change in recipe.changes.items() if name in needed_variations}
        halved_recipe = replace(
            recipe,
            changes=changes,
            half=(half, seed),
            errors_of_variations=True,
            noise_of_shifts=False,
            steps={},
            plots={},
            checks={},
        )
        halved_samples.append(replace(sample, recipe=halved_recipe))
    return halved_samples


def _distorting_side(samples: Samples, systematic: str) -> str:
    """Return "up", or "down" if that stands alone. Refuse a side that is not counted from the MC's own events."""
    known_systematics = samples.config.systematics
    if systematic not in known_systematics:
        raise TaubrError(f"there is no systematic {systematic!r}. {suggest_name(systematic, known_systematics)}")
    variations = samples.systematics[systematic].variations
    side = "up" if "up" in variations else "down"
    if side not in variations:
        raise TaubrError(
            f"systematics.{systematic} has no `up` or `down` to distort the efficiencies with. Choose another."
        )
    if variations[side].files:
        raise TaubrError(
            f"systematics.{systematic} has other files, which cannot be split with the MC. Choose another."
        )
    return side


def compare_halves(samples: Samples, training_counts: Counts, trial_counts: Counts, *, distort: str | None) -> Closure:
    """Return the closure test of one period.

    Args:
        samples: One period of the analysis.
        training_counts: The half of its MC that gives the efficiencies.
        trial_counts: The half that is solved.
        distort: A systematic whose `up`, or else `down`, gives the efficiencies, to see what the test can detect.
    """
    config = samples.config
    training_half = _Half(samples, training_counts, other_counts=trial_counts)
    trial_half = _Half(samples, trial_counts, other_counts=training_counts)
    uses_pairs = bool(config.pairs)

    training_efficiency = training_half.efficiency(by_pairs=uses_pairs)
    if distort is not None:
        side = _distorting_side(samples, distort)
        training_efficiency = training_half.efficiency(by_pairs=uses_pairs, variation=f"{distort}.{side}")
        # Some kinds of systematic are factors on the efficiencies, which no count shows.
        columns = training_efficiency.mean.shape[1]
        distortion = samples.systematics[distort].efficiency_factors(side, columns)
        if distortion is not None:
            training_efficiency = training_efficiency.scaled(distortion)

    as_generated = _solve_case(
        "as generated",
        config,
        training_efficiency=training_efficiency,
        trial_efficiency=trial_half.efficiency(by_pairs=uses_pairs),
        decays=trial_half.decays(),
    )

    # An event of the modes j and k is reweighted by r_j r_k, which only the efficiencies of pairs can express.
    knows_partner = uses_pairs or trial_half.has_independent_pairs()
    factors = np.append(np.resize(_REWEIGHTING, len(config.modes)), 1)  # (all modes + 1,)
    reweighted = _solve_case(
        "reweighted",
        config,
        training_efficiency=training_efficiency,
        trial_efficiency=trial_half.efficiency(by_pairs=knows_partner),
        decays=trial_half.decays() * factors,
    )

    cases = (as_generated, reweighted)
    return Closure(
        modes=tuple(config.measured_modes),
        cases=cases,
        passed=all(case.p_value >= LEAST_P_VALUE for case in cases),
        knows_partner=knows_partner,
        **warning_fields(training_counts.warnings, config.accept),
    )


def _solve_case(
    name: str, config: Config, *, training_efficiency: Efficiency, trial_efficiency: Efficiency, decays: Floats
) -> ClosureCase:
    """Make pseudo-data with the trial efficiencies, solve them with the training ones, and compare with the truth.

    Args:
        name: The name of the case.
        config: One period's config.
        training_efficiency: eps, with which to solve.
        trial_efficiency: eps', from which the pseudo-data come.
        decays: r_j N_j of each mode, fixed ones included, and last the other decays; shape (all modes + 1,).
    """
    total_decays = decays.sum()
    true_ratios = decays[:-1] / total_decays  # (all modes,)

    trial_model = _build_model(config, trial_efficiency, true_ratios, total_decays)
    true_parameters = trial_model.nominal
    pseudo_counts, _ = trial_model.expected(true_parameters)
    pseudo_data = Observed(pseudo_counts, McStatistics(trial_model).sample_covariance(true_parameters))

    training_model = _build_model(config, training_efficiency, true_ratios, total_decays)
    solution = solve(training_model, pseudo_data, informative_rows(training_model, pseudo_data))
    covariance_by_source = propagate(solution, pseudo_data).sources
    total_covariance = np.sum(list(covariance_by_source.values()), axis=0)  # (all modes, all modes)

    measured = training_model.measured
    covariance = total_covariance[np.ix_(measured, measured)]
    errors = standard_deviations(covariance)
    pulls = (solution.ratios - true_ratios)[measured] / np.maximum(errors, _ROUNDING)
    chi2, ndf = _chi2(pulls, covariance)
    probability = p_value(chi2, max(ndf, 1))  # even if no ratio has an error, a wrong one must fail the test
    assert probability is not None
    return ClosureCase(
        name=name,
        truth=true_ratios[measured],
        branching_ratios=solution.ratios[measured],
        errors=errors,
        pulls=pulls,
        chi2=chi2,
        ndf=ndf,
        p_value=probability,
    )


def _build_model(config: Config, efficiency: Efficiency, true_ratios: Floats, total_decays: float) -> Model:
    """Return a model without backgrounds or systematics, whose nominal parameters are the true B and N.

    The fixed ratios, and N if the config gives it, are exactly the true ones. The other parameters are free.
    """
    fixed_ratios = {}
    for (name, mode), ratio in zip(config.modes.items(), true_ratios, strict=True):
        if mode.fixed:
            fixed_ratios[name] = (ratio, 0.0)  # the value and its error
    normalisation = config.normalisation_kind
    ratios = ratio_parameters(config, fixed_ratios, true_ratios)
    decays = Parameter("decays", total_decays, free=not normalisation.is_given)
    position_of_decays = len(ratios)
    period = Period(tuple(config.selections), efficiency, Scale((position_of_decays,)), normalisation)
    return Model(tuple(config.modes), (*ratios, decays), (period,))


def _chi2(pulls: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the chi-squared of correlated pulls z, and its degrees of freedom.

    With the eigenvalues l_a and the eigenvectors u_a of the correlation matrix of the ratios that have an error,

        chi2 = sum over l_a > 1e-9 of (u_a . z)^2 / l_a  +  sum over ratios with an error <= 1e-9 of z_j^2

    and ndf is the number of terms in the first sum. Unitarity makes one eigenvalue 0, and so takes a degree of freedom
    away. In the second sum z_j is in units of 1e-9, so a ratio without an error fails unless it is exactly right.

    Two ratios that must sum to 1 and are each 2 sigma off are one deviation, not two:

    >>> chi2, ndf = _chi2(np.array([2.0, -2.0]), np.array([[1e-4, -1e-4], [-1e-4, 1e-4]]))
    >>> round(chi2, 6), ndf
    (4.0, 1)

    Args:
        pulls: z_j = (solved B_j - true B_j) / max(error_j, 1e-9), shape (modes,).
        covariance: That of the solved ratios, shape (modes, modes).
    """
    has_error = standard_deviations(covariance) > _ROUNDING
    correlation_matrix = correlation(covariance[np.ix_(has_error, has_error)])
    eigenvalues, eigenvectors = np.linalg.eigh(correlation_matrix)
    can_vary = eigenvalues > _ROUNDING
    projections = pulls[has_error] @ eigenvectors[:, can_vary]  # (ndf,)
    chi2_with_errors = (projections**2 / eigenvalues[can_vary]).sum()
    chi2_without_errors = (pulls[~has_error] ** 2).sum()
    return float(chi2_with_errors + chi2_without_errors), int(can_vary.sum())


class _Half:
    """The generated decays and the efficiencies of one half of the MC.

    The decays that a skim dropped are in no tree, and so cannot be split by event. Each half is given exactly half of
    them, so they do not fluctuate between the halves:

        N_j of a half = N_j in its own events + (N_j of the whole MC - N_j in the events of both halves) / 2
    """

    def __init__(self, samples: Samples, counts: Counts, other_counts: Counts) -> None:
        self._samples = samples
        self._config = samples.config
        self._half = Totals(samples, counts)
        whole_tallies = {key: _join_halves(tally, other_counts.tallies[key]) for key, tally in counts.tallies.items()}
        self._whole = Totals(samples, replace(counts, tallies=whole_tallies))

    def has_independent_pairs(self) -> bool:
        """Return whether the counts know each candidate's partner, and the two taus were generated independently."""
        try:
            whole_pairs = pair_sums(self._whole)
            return not any(pairs_exceed_generated(self._half.counts.modes, whole_pairs))
        except NoPairsError:
            return False

    def decays(self) -> Floats:
        """Return N_j of each mode, and last the number of other decays, shape (all modes + 1,).

        The last is 0 unless the ratios are shares of the other decays too, and the MC tells how many those are.
        """
        generated = self._tally().sums[ALL]
        has_signal_mc = any(recipe.forced for recipe in self._samples.mc_recipes)
        if has_signal_mc:  # which says nothing of the ratios, so they come from the generic MC
            generic = self._whole.composition / 2
            generated = np.maximum(generic, _LEAST_SHARE_OF_SIGNAL_MC * generated)
        decays_of_modes = generated[:-1]

        if not self._whole.other_decays.are_in_denominator:
            other_decays = 0.0
        elif self._whole.other_decays.are_counted:
            other_decays = generated[-1]
        else:
            # A share s of no mode means sum(N_j) s / (1 - s) others. Where a tree gives a skim's generated pairs, s is
            # that of the whole MC, as that tree is not split.
            share = self._half.other_decays.share or 0.0
            other_decays = decays_of_modes.sum() * share / (1 - share)
        return np.append(decays_of_modes, other_decays)

    def efficiency(self, *, by_pairs: bool, variation: str = "") -> Efficiency:
        """Return this half's efficiencies with their statistical covariance.

        Args:
            by_pairs: Whether they follow the other tau's decay, and so depend on the ratios.
            variation: "SYSTEMATIC.SIDE", or "" for the nominal ones.
        """
        tally = self._tally(variation)
        require_mc(self._half.counts.modes, tally)
        columns = efficiency_column_count(self._whole)
        if by_pairs:
            partners = partner_rule(self._whole, columns)
            efficiency: Efficiency = pair_efficiency(self._pair_sums(variation), columns, partners, independent=False)
        else:
            efficiency = counted_efficiency(tally, columns, independent=False)
        return efficiency.scaled(without_selected_unmatched(columns, self._config))

    def _tally(self, variation: str = "") -> Tally:
        """Return the tally of all this half's MC samples, with half of the decays that skims dropped."""
        seen_in_half = self._half.mc_under(variation, completed=False)
        seen_in_whole = self._whole.mc_under(variation, completed=False)
        unseen = self._whole.mc_under(variation).sums[ALL] - seen_in_whole.sums[ALL]  # (all modes + 1,)
        generated = np.where(unseen != 0, seen_in_half.sums[ALL] + unseen / 2, np.nan)  # NaN leaves a mode as it is
        return with_unseen(seen_in_half, generated, fluctuating=False)

    def _pair_sums(self, variation: str = "") -> PairSums:
        """Return this half's sums by pair of modes, with half of the pairs that skims dropped."""
        seen_in_half = pair_sums(self._half, variation).seen
        whole = pair_sums(self._whole, variation)
        unseen = whole.tally.sums[ALL] - whole.seen.sums[ALL]
        sums = seen_in_half.sums.copy()
        sums[ALL] += unseen / 2
        completed = replace(seen_in_half, sums=sums)
        # Only the events that were seen fluctuate, so there are no totals for N_jk to depend on.
        no_derivatives = whole.by_total[..., :0]
        return PairSums(completed, seen_in_half, seen_in_half.products, no_derivatives)


def _join_halves(tally: Tally, other_tally: Tally) -> Tally:
    """Return the tally of both halves' events. Totals from outside the tree are whole in each, and are taken once."""
    pairs = None
    if tally.pairs is not None and other_tally.pairs is not None:
        pairs = _join_halves(tally.pairs, other_tally.pairs)
    return replace(tally + other_tally, outside=tally.outside, pairs=pairs)
