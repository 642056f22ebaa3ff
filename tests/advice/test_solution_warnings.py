"""Following the advice of the warnings about the normalisation, the other tau, systematics and the solution."""

from dataclasses import replace

import numpy as np
import pytest
import spectra

import taubr

from advice.following import TRUTH, Analysis, Remedy, closes, follow_warning, near, warned
from advice.sound import (
    BY_SAMPLE,
    CONTAMINATED,
    DATA,
    DECAYS,
    FAKES,
    LISTS,
    MATRIX,
    MC,
    MC_RATIOS,
    MODES,
    NUMBERS,
    PERIODS,
    SELECTIONS,
    SKIM,
    SKIMMED,
    SKIMMED_PAIRS,
    SOUND,
    SUBTRACTED,
    TAGGED,
    TAGGED_ROWS,
    THEN_FIXED,
    TRUTH_OF_PAIRS,
    WITH_REST,
    as_lists,
    decays,
    fakes,
    generated,
    joined,
    numbers,
    selected_counts,
    shifted_to,
    solving,
    varied,
    with_generated,
    without,
)
from support import cli, part, saved


def toys_hold(truth):
    """Return a check that the toys' 95% intervals hold the truth."""

    def check(result):
        for mode, (low, high) in zip(result.modes, result.toys.interval_95, strict=True):
            assert low < truth[mode] < high

    return check


def sigmas_hold(truth):
    """Return a check that three errors hold the truth, where they are too large for `near`."""

    def check(result):
        assert (np.abs(result.branching_ratios - list(truth.values())) < 3 * result.errors).all()
        assert (result.errors < 0.15).all()

    return check


def intervals_are(low, high):
    """Return a check of the only mode's 68% interval, from the likelihood or else from the toys."""

    def check(result):
        interval = result.intervals["a"] if result.intervals else result.toys.interval_68[0]
        np.testing.assert_allclose(interval, [low, high], rtol=0.02)

    return check


def without_c(events):
    lists = as_lists(events)
    return {name: lists[name][lists["mode"] < 2] for name in ("mode", "x", "p")} | {"true_mode": lists["mode"]}


VAGUE_N = numbers([[0.5]], total=10**6, truth={"a": 0.5}).but(
    normalisation__decays={"value": 10**6, "error": 2 * 10**5}
)
INVERSE_OF_N = intervals_are(0.5 / 1.2, 0.5 / 0.8)
TAG_C = SOUND.but(preselection="tag_x > 1.5")
ONE_SIDE = TAGGED_ROWS.but(normalisation={"luminosity": DECAYS, "cross_section": 1})
TRIGGERED = BY_SAMPLE.reading(data=part(DATA, DATA["event"] % 5 > 0))
NO_C_IN_MC = BY_SAMPLE.but(modes__c=None, selections={"low": "x < 0.5", "middle": "0.5 <= x < 1.1"}).reading(
    mc=part(MC, MC["mode"] < 2)
)
A_AND_B = {"a": MODES["a"], "b": MODES["b"]}
NO_C_EVENTS = part(MC, (MC["mode"] < 2) & (MC["tag_mode"] < 2))
PAIRS_WITHOUT_C = TAGGED.but(modes=A_AND_B, selections=NO_C_IN_MC.keys["selections"]).reading(mc=as_lists(NO_C_EVENTS))
SKIM_OF_TWO = SKIMMED.but(
    normalisation="sample", modes__c=None, selections=NO_C_IN_MC.keys["selections"], mc__unmatched="ignore"
)
SKIM_WITH_REST = SKIM_OF_TWO.but(modes__c={"truth": "rest", "generated": generated(MC)["c"]})
FAKES_IN_MC = SUBTRACTED.reading(mc=joined(MC, fakes(11, 500))).but(normalisation="sample", mc__unmatched="ignore")
PRESELECTED_COUNTS = selected_counts(part(DATA, DATA["p"] > 1))
SKIM_AND_NUMBERS = SKIMMED.but(preselection=None, data={"counts": PRESELECTED_COUNTS, "total": DECAYS})
SOME_MODES = BY_SAMPLE.but(modes__c=None, selections=NO_C_IN_MC.keys["selections"], mc__unmatched="ignore")
FLAT = SOME_MODES.but(mc__scale_factor="0.8")
# A fifth of the data fail every selection, though they are preselected.
MISIDENTIFIED = FLAT.reading(data=DATA | {"x": np.where(DATA["event"] % 5 > 0, DATA["x"], 9)})
# The decays c leave no candidate, and only the generated taus show them.
UNSEEN_C = SOME_MODES.reading(mc=without_c(MC), data=without_c(DATA)).but(
    modes=with_generated({"a": {"expression": "true_mode == 0"}, "b": {"expression": "true_mode == 1"}})
)

NORMALISATION = [
    warned(
        "shares_of_listed_modes",
        UNSEEN_C,
        Remedy("a luminosity", UNSEEN_C.but(normalisation={"luminosity": DECAYS / 2, "cross_section": 1})),
        Remedy("the number of decays", UNSEEN_C.but(normalisation={"decays": DECAYS})),
        Remedy("`normalisation: unitarity`", UNSEEN_C.but(normalisation="unitarity"), near({"a": 5 / 8, "b": 3 / 8})),
    ),
    warned(
        "imprecise_normalisation",
        VAGUE_N,
        Remedy("`taubr toys`", VAGUE_N.from_files(toys=4000), INVERSE_OF_N, leaves=("imprecise_normalisation",)),
        Remedy("`fit: likelihood`", VAGUE_N.but(fit="likelihood"), INVERSE_OF_N),
    ),
    warned("sum_above_one", SOUND.but(normalisation__decays=DECAYS // 2), Remedy("the normalisation", SOUND)),
    warned("sum_above_one", CONTAMINATED, Remedy("the backgrounds", SUBTRACTED)),
    warned(
        "sum_above_one",
        NUMBERS.but(
            modes__c__fixed=0.4,
            selections=["low", "middle"],
            efficiency=numbers(MATRIX[:2]).keys["efficiency"],
            data__counts__high=None,
        ),
        Remedy("any fixed ratios", numbers(MATRIX[:2]).but(modes__c__fixed=0.2)),
    ),
    warned("sum_above_one", TAGGED_ROWS.but(pairs=None), Remedy("set `pairs`", TAGGED_ROWS)),
    warned(
        "sum_above_one",
        TRIGGERED.but(mc__scale_factor="0.8"),
        Remedy("is a `preselection_scale_factor`", TRIGGERED.but(mc__preselection_scale_factor="0.8")),
    ),
    warned(
        "sum_below_one",
        WITH_REST.reading(mc=SKIM),
        Remedy("a skim has `generated`", SKIMMED.but(modes__c__truth="rest"), SOUND),
    ),
    warned(
        "sum_below_one_with_pairs",
        ONE_SIDE,
        Remedy("`decays_per_event` is 1", ONE_SIDE.but(normalisation__decays_per_event=1), TAGGED_ROWS),
    ),
    warned("sum_below_one_with_pairs", PAIRS_WITHOUT_C, Remedy("Add them as a mode", TAGGED)),
    warned("sum_below_one_after_skim", TAG_C, Remedy("set `pairs`", TAG_C.but(pairs=TAGGED_ROWS.keys["pairs"]))),
    warned(
        "other_decays_not_in_mc",
        NO_C_IN_MC,
        Remedy("Add them as a mode", BY_SAMPLE),
        Remedy("give the number of decays", NO_C_IN_MC.but(normalisation={"decays": DECAYS})),
    ),
    warned(
        "other_decays_uncounted",
        SKIM_OF_TWO,
        Remedy(
            "`truth: rest` and no background, its `generated` if the MC is skimmed, and a selection",
            SKIM_WITH_REST.but(selections=SELECTIONS),
            BY_SAMPLE,
        ),
        Remedy("or a `fixed` value", SKIM_WITH_REST.but(modes__c__fixed=0.2)),
        Remedy("the number of decays", SKIM_OF_TWO.but(normalisation={"decays": DECAYS})),
    ),
    warned(
        "other_decays_uncounted",
        FAKES_IN_MC,
        Remedy(
            "remove them with `mc.cut`", FAKES_IN_MC.but(mc__cut="mode >= 0"), SUBTRACTED.but(normalisation="sample")
        ),
    ),
    warned(
        "skim_assumed_in_data",
        SKIM_AND_NUMBERS.but(normalisation="sample"),
        Remedy("`normalisation: {decays: N}`", SKIM_AND_NUMBERS.but(data__total=None), SOUND),
    ),
    warned(
        "flat_scale_factor",
        FLAT.reading(data=TRIGGERED.inputs["data"]),
        Remedy(
            "make it the `preselection_scale_factor`",
            SOME_MODES.reading(data=TRIGGERED.inputs["data"]).but(mc__preselection_scale_factor="0.8"),
        ),
    ),
    warned(
        "flat_scale_factor",
        MISIDENTIFIED,
        Remedy("set that to 1", MISIDENTIFIED.but(mc__preselection_scale_factor="1")),
    ),
]

# The counts tell B(b) B(c) and B(b) + B(c), and so not which is which.
SYMMETRIC = LISTS.but(
    preselection=None,
    pairs=True,
    modes__a=None,
    selections={"mixed": "mode == 1 and other(mode) == 2", "either": "mode > 0"},
)
HAS_TWO_A = (MC["mode"] == 0) & (MC["tag_mode"] == 0)
VETOED_MC = as_lists(part(MC, ~HAS_TWO_A))
VETOED = LISTS.but(preselection="mode != 0 or other(mode) != 0", pairs=True)

OTHER_TAU = [
    warned("other_tau_ignored", TAGGED.but(pairs=None), Remedy("`pairs: true`", TAGGED)),
    warned(
        "second_solution",
        SYMMETRIC,
        Remedy("such as a double tag", SYMMETRIC.but(selections__double="mode == 2 and other(mode) == 2")),
        Remedy("fix a mode", SYMMETRIC.but(modes__c={"truth": MODES["c"], "fixed": 0.2})),
    ),
    warned(
        "pairs_without_mc",
        VETOED.reading(mc=VETOED_MC),
        Remedy("give each mode `generated`", VETOED.reading(mc=VETOED_MC).but(modes=with_generated(generated(MC)))),
    ),
    warned("pairs_without_mc", TAGGED.reading(mc=VETOED_MC), Remedy("add MC with those pairs", TAGGED)),
    warned(
        "pairs_exceed_generated",
        SKIMMED_PAIRS.but(modes__c__generated=3 * generated(MC)["c"]),
        Remedy("Check them", SKIMMED_PAIRS),
        Remedy(
            "from a tree that has the truth of both taus",
            TRUTH_OF_PAIRS,
            TAGGED,
        ),
    ),
]


def with_slope(events):
    """`slope` is a weight of mean 1 that favours large x."""
    slope = 1 + 0.1 * np.tanh(events["x"] - events["mode"].clip(0))
    return events | {"slope": slope / slope.mean()}


def with_replicas(events):
    draws = 1 + 0.01 * np.array([-1.5, -1, -0.5, 0, 0.5, 1, 1.5])
    return events | {f"id_{number}": np.full(len(events["x"]), draw) for number, draw in enumerate(draws)}


def spreads_by_replicas(result):
    near(TRUTH)(result)
    spread = np.std(1 / (1 + 0.01 * np.array([-1.5, -1, -0.5, 0, 0.5, 1, 1.5])), ddof=1)
    added = result.errors**2 - EFFICIENT.result.errors**2
    np.testing.assert_allclose(np.sqrt(added), spread * result.branching_ratios, rtol=1e-6)


SLOPED = SUBTRACTED.reading(mc=with_slope(MC))
SLOPED_FAKES = SLOPED.reading(fakes=with_slope(FAKES))
MC_ALONE = shifted_to(SLOPED.but(mc__weight="slope"), SUBTRACTED)
OWN_WEIGHT = SLOPED_FAKES.but(backgrounds__fakes__weight="0.25", backgrounds__fakes__scale=None)
HEAVY_FAKES = SLOPED.reading(fakes=FAKES | {"slope": np.full(len(FAKES["x"]), 1.5)})
DOUBLE_WEIGHT = SKIMMED.reading(mc=part(with_slope(MC), MC["p"] > 1)).but(
    mc__weight="2", modes=with_generated(generated(MC, np.full(len(MC["x"]), 2)))
)
EFFICIENT = SOUND.reading(mc=with_replicas(with_slope(MC)), data=TRIGGERED.inputs["data"]).but(mc__scale_factor="0.8")
UNION = SOUND.but(selections__either="-0.5 <= x < 1.5")
LARGE_MC = decays(12, 100_000, MC_RATIOS)
OTHER_GENERATOR = decays(13, 100_000, MC_RATIOS)
OTHER_GENERATOR["p"] *= 1.1
LARGE_SAMPLES = SOUND.reading(mc=without(LARGE_MC, "tag_mode", "tag_x", "event", "w"), other=OTHER_GENERATOR)


def with_uneven_replicas(seed, number, ratios):
    """Replicas of a scale factor that is uncertain by 30% for a third of the taus, whatever their x."""
    events = decays(seed, number, ratios)
    is_uncertain = np.random.default_rng(seed + 1).random(number) < 1 / 3
    draws = np.array([-1, 0, 1])  # their standard deviation is 1
    return events | {f"id_{replica}": 1 + 0.3 * draw * is_uncertain for replica, draw in enumerate(draws)}


def has_the_whole_error(result):
    """No fit can constrain the 10% that the uneven replicas have in common."""
    near(TRUTH)(result)
    np.testing.assert_allclose(result.errors[1] / result.branching_ratios[1], 0.11, rtol=0.15)


UNEVEN = varied(
    SOUND.reading(mc=with_uneven_replicas(14, 8000, MC_RATIOS)).but(
        fit="likelihood", preselection=None, selections={"x": {"of": "x", "bins": {"count": 60, "low": 0, "high": 2}}}
    ),
    replicas={"count": 3, "scale_factor": "id_{}"},
)
PROFILED = THEN_FIXED.but(fit="likelihood", systematics__test__up={"replace": {"p": "1.1 * p"}})

SYSTEMATICS = [
    warned(
        "background_not_varied",
        varied(SLOPED, up={"weight": "slope"}),
        Remedy(
            "Define that there",
            varied(SLOPED, up={"weight": "slope"}).but(backgrounds__fakes__define={"slope": "1"}),
            MC_ALONE,
        ),
        Remedy("with `samples`", varied(SLOPED, up={"weight": "slope"}, samples="mc"), MC_ALONE),
    ),
    warned(
        "background_weight_replaced",
        varied(OWN_WEIGHT, up={"weight": "slope"}),
        Remedy("with `samples`", varied(OWN_WEIGHT, up={"weight": "slope"}, samples="mc"), MC_ALONE),
    ),
    warned(
        "background_rescaled",
        varied(HEAVY_FAKES, up={"weight": "slope"}),
        Remedy("with `samples`", varied(HEAVY_FAKES, up={"weight": "slope"}, samples="mc"), MC_ALONE),
        Remedy(
            "`background_factor`",
            varied(HEAVY_FAKES, up={"weight": "slope", "background_factor": {"fakes": 1.5}}, samples="mc"),
            shifted_to(HEAVY_FAKES.but(mc__weight="slope", backgrounds__fakes__weight="slope"), SUBTRACTED),
        ),
    ),
    warned(
        "generated_not_varied",
        varied(DOUBLE_WEIGHT, up={"weight": "slope"}),
        Remedy(
            "keep its factors",
            varied(DOUBLE_WEIGHT, up={"weight": "2 * slope"}),
            shifted_to(DOUBLE_WEIGHT.but(mc__weight="2 * slope"), SOUND),
        ),
    ),
    warned(
        "scale_factor_dropped",
        varied(EFFICIENT, up={"scale_factor": "1.01"}),
        Remedy(
            "write the product",
            varied(EFFICIENT, up={"scale_factor": "0.8 * 1.01"}),
            shifted_to(EFFICIENT.but(normalisation__decays=1.01 * DECAYS), EFFICIENT),
        ),
    ),
    warned(
        "same_sign_shifts",
        varied(SOUND, up={"scale_factor": "1.05"}, down={"scale_factor": "1.04"}),
        Remedy("Check the variations", varied(SOUND, up={"scale_factor": "1.05"}, down={"scale_factor": "0.95"})),
        Remedy("the larger one alone", varied(SOUND, up={"scale_factor": "1.05"}), varied(SOUND, relative=0.05)),
    ),
    warned(
        "shift_within_mc_noise",
        varied(SOUND.reading(other=part(OTHER_GENERATOR, slice(2000))), up={"files": "other.root"}).from_files(),
        Remedy(
            "larger",
            varied(LARGE_SAMPLES, up={"files": "other.root"}).from_files(),
            shifted_to(LARGE_SAMPLES.reading(mc=OTHER_GENERATOR), LARGE_SAMPLES),
        ),
    ),
    warned(
        "constrained_on_noise",
        UNEVEN,
        Remedy("fewer bins", UNEVEN.but(selections__x__bins__count=10), has_the_whole_error),
        Remedy("`profile: false`", UNEVEN.but(systematics__test__profile=False), has_the_whole_error),
    ),
    warned(
        "shift_noise_not_counted",
        PROFILED.by(solving(PROFILED.but(modes=MODES))),
        Remedy("Count again", PROFILED),
    ),
    warned(
        "replicas_off_centre",
        varied(EFFICIENT, replicas={"count": 7, "scale_factor": "id_{}"}),
        Remedy(
            "other factors",
            varied(EFFICIENT, replicas={"count": 7, "scale_factor": "0.8 * id_{}"}),
            spreads_by_replicas,
        ),
    ),
    warned(
        "redundancy_broken",
        varied(UNION, relative=0.02, selections="low"),
        Remedy("Drop the redundant", varied(SOUND, relative=0.02, selections="low")),
    ),
]

TWO = {"a": 0.5, "b": 0.3}
ALIKE = numbers([[0.4, 0.36], [0.36, 0.4]], total=10**5, error=0.008, truth=TWO)
# B (1 - B) is so near to its largest value that many toys exceed it.
NEAR_TURNING_POINT = LISTS.but(
    preselection=None, pairs=True, modes={"c": MODES["c"]}, selections={"c": "mode == 2 and other(mode) != 2"}
).reading(data=as_lists(decays(15, DECAYS, [0.3, 0.3, 0.4])))
FOUR_ROWS = np.vstack([MATRIX, [0.1, 0.1, 0.1]])
VAGUE_BACKGROUND = numbers(FOUR_ROWS).but(
    data__counts__fourth=2000.0,
    data__counts__low=4840.0,
    backgrounds__fakes={"counts": {"low": 1000, "fourth": 1000}, "scale": {"value": 1, "error": 0.5}},
)
EQUAL_B_AND_C = numbers(truth={"a": 0.5, "b": 0.21, "c": 0.2})
FINER = SUBTRACTED.but(selections__control="x > 3")


def derives(value):
    def check(result):
        assert result["d"].value == pytest.approx(value)
        assert 0 < result["d"].error < 0.1

    return check


OF_SPECTRA = dict(zip("ab", spectra.TRUTH, strict=True))


def in_bins(bins, mc_decays, **keys):
    return Analysis(spectra.histograms(np.random.default_rng(1), bins, mc_decays, **keys))


SOLUTION = [
    warned(
        "mc_noise_dominates",
        in_bins(200, 40_000, distance=0.12, kept=0.1),
        Remedy(
            "fewer bins",
            in_bins(10, 40_000, distance=0.12, kept=0.1),
            sigmas_hold(OF_SPECTRA),
            leaves=("nearly_singular",),
        ),
        Remedy("more MC", in_bins(200, 4_000_000, distance=0.12, kept=0.1), sigmas_hold(OF_SPECTRA)),
    ),
    warned(
        "mc_noise_bias",
        in_bins(150, 1500, distance=1.5, fit="likelihood"),
        Remedy("fewer bins", in_bins(10, 1500, distance=1.5, fit="likelihood"), near(OF_SPECTRA)),
        Remedy("more MC", in_bins(150, 40_000, distance=1.5, fit="likelihood"), near(OF_SPECTRA)),
    ),
    warned(
        "nearly_singular",
        ALIKE,
        Remedy("the toys' intervals", ALIKE, toys_hold(TWO), leaves=("nearly_singular",)),
    ),
    warned(
        "failed_toys",
        NEAR_TURNING_POINT.from_files(toys=100),
        Remedy(
            "Compare `toys.failed` with `toys.count`",
            NEAR_TURNING_POINT.from_files(toys=100),
            toys_hold({"c": 0.4}),
            leaves=("failed_toys", "second_solution"),
        ),
    ),
    warned("unphysical_ratio", NUMBERS.but(normalisation__decays=1000), Remedy("the normalisation", NUMBERS)),
    warned("unphysical_ratio", SUBTRACTED.but(backgrounds__fakes__scale=4), Remedy("the backgrounds", SUBTRACTED)),
    warned("poor_fit", FINER.but(backgrounds__fakes__scale=0.1), Remedy("the backgrounds", FINER)),
    warned(
        "periods_disagree",
        PERIODS.but(periods__late__normalisation={"decays": DECAYS}),
        Remedy("normalisation", PERIODS),
    ),
    warned(
        "likelihood_more_precise", VAGUE_BACKGROUND, Remedy("`fit: likelihood`", VAGUE_BACKGROUND.but(fit="likelihood"))
    ),
    warned(
        "derived_not_finite",
        NUMBERS.but(derived={"d": "sqrt(b - a)"}),
        Remedy("a negative number", NUMBERS.but(derived={"d": "sqrt(a - b)"}), derives(np.sqrt(0.2))),
    ),
    warned(
        "derived_nonlinear",
        EQUAL_B_AND_C.but(derived={"d": "a / (b - c)"}),
        Remedy("such as the inverse", EQUAL_B_AND_C.but(derived={"d": "(b - c) / a"}), derives(0.02)),
    ),
]


def check_passes(result):
    near(TRUTH)(result)
    assert result.cross_checks["tight"]["p_value"] > 0.01


def scan(*values):
    return lambda keys: taubr.scan(keys, "p_min", values, jobs=1, cache=False)


def scan_agrees(result):
    assert (np.abs(result.shifts) < 3.5 * result.shift_errors).all()


def closure(keys):
    """Only the command gives a failure as a warning, so that is where the warnings are read."""
    printed = cli("closure", saved(keys)).stderr
    warnings = [line for line in printed.splitlines() if line.startswith("Warning")]
    codes = [line.rpartition("[")[2].rstrip("]") for line in warnings]
    return replace(taubr.closure(keys), warnings=warnings, warning_codes=codes)


THRESHOLD = SOUND.but(define={"p_min": "1"}, preselection="p > p_min")
LARGE_TAGGED = TAGGED.reading(mc=as_lists(part(LARGE_MC, slice(20_000)))).by(closure)
TIGHT = {"tight": {"preselection": "p > 3"}}

STUDIES = [
    warned(
        "cross_check_failed",
        SOUND.reading(mc=MC | {"p": 2 * MC["p"]}).but(cross_checks=TIGHT),
        Remedy("does not describe", SOUND.but(cross_checks=TIGHT), check_passes),
    ),
    warned(
        "cross_check_no_effect",
        SOUND.but(cross_checks__tight__preselection="p > 0.3"),
        Remedy("Check its expressions", SOUND.but(cross_checks=TIGHT), check_passes),
    ),
    warned(
        "cross_check_unsolved",
        SOUND.but(cross_checks__tight__preselection="p > 300"),
        Remedy("a smaller change", SOUND.but(cross_checks=TIGHT), check_passes),
    ),
    warned(
        "scan_value_unsolved",
        THRESHOLD.by(scan(2, 300)),
        Remedy("leave that value out", THRESHOLD.by(scan(2)), scan_agrees),
    ),
    warned("closure_failed", LARGE_TAGGED.but(pairs=None), Remedy("set `pairs`", LARGE_TAGGED, closes)),
]

ENTRIES = [*NORMALISATION, *OTHER_TAU, *SYSTEMATICS, *SOLUTION, *STUDIES]


@pytest.mark.parametrize(("code", "faulty", "remedies"), ENTRIES)
def test_the_advice_works(code, faulty, remedies):
    follow_warning(code, faulty, remedies)
