"""Following the advice of the warnings about generated decays, efficiencies, backgrounds and small samples."""

import numpy as np
import pytest

from advice.following import TRUTH, Remedy, follow_warning, interval_holds, near, same_as, warned
from advice.sound import (
    CONTAMINATED,
    DATA,
    DECAYS,
    EXPECTED,
    FAKE_COUNTS,
    FAKES,
    FAKES_IN_DATA,
    FITTED,
    FORCED_WITH_TOTAL,
    HALF,
    LISTS,
    LOPSIDED,
    LOPSIDED_COUNTS,
    MATRIX,
    MC,
    MC_RATIOS,
    MC_TRUTH,
    MODES,
    NUMBERS,
    ONLY_A,
    OVERLAP_COUNTS,
    OVERLAPPING,
    SELECTIONS,
    SIGNAL,
    SIGNAL_EVENTS,
    SKIM,
    SKIMMED,
    SOUND,
    SUBTRACTED,
    UNCUT,
    WEIGHTED,
    WITH_SIGNAL,
    as_lists,
    decays,
    generated,
    joined,
    numbers,
    selected_counts,
    with_generated,
)
from support import needs, part

EVEN = part(MC, MC["event"] % 2 == 0)
LIGHT_WEIGHTS = SKIMMED.but(mc__weight="0.3 * w")
OWN_MC = LISTS.but(modes__a={"truth": MODES["a"], "files": "signal.root", "generated": SIGNAL_EVENTS})
RENUMBERED = SIGNAL | {"mode": np.where((SIGNAL["mode"] == 0) & (SIGNAL["event"] % 4 == 0), 10, SIGNAL["mode"])}
TWO_CODES = WITH_SIGNAL.reading(signal=as_lists(RENUMBERED)).but(mc__unmatched="ignore")
SECOND_GENERIC = WITH_SIGNAL.reading(signal=as_lists(decays(8, 3000, MC_RATIOS)))

GENERATED = [
    warned("generated_incomplete", SKIMMED.but(modes__c__generated=None), Remedy("for every mode", SKIMMED, SOUND)),
    warned(
        "generated_ignores_cut",
        SKIMMED.but(mc__cut="event % 2 == 0"),
        Remedy("`fraction: 0.5`", HALF),
        Remedy(
            "`fraction: 1`", HALF.but(mc__fraction=1, modes=with_generated(generated(EVEN))), SOUND.reading(mc=EVEN)
        ),
    ),
    warned(
        "fraction_too_small",
        HALF.but(mc__fraction=0.4),
        Remedy("the share that is kept", HALF),
    ),
    warned("fraction_too_large", HALF.but(mc__fraction=0.6), Remedy("the share that is kept", HALF)),
    warned(
        "fraction_too_large",
        HALF.but(mc__cut="not (event % 2 == 1 or p < 2)", preselection="p >= 2"),
        Remedy("with `and`", HALF.but(mc__cut="event % 2 == 0 and p >= 2", preselection="p >= 2")),
    ),
    warned(
        "generated_ignores_cut",
        SKIMMED.but(preselection=None, mc__cut="p > 2", data__cut="p > 2"),
        Remedy("make it the `preselection`", SKIMMED.but(preselection="p > 2"), SOUND.but(preselection="p > 2")),
    ),
    warned(
        "generated_too_small",
        SKIMMED.but(modes__a__generated=generated(SKIM)["a"] - 1),
        Remedy("It must count decays", SKIMMED, SOUND),
    ),
    warned(
        "generated_unweighted",
        LIGHT_WEIGHTS,
        Remedy(
            "their sum before the skim",
            LIGHT_WEIGHTS.but(modes=with_generated(generated(MC, 0.3 * MC["w"]))),
            same_as(WEIGHTED, errors_within=0.02),  # the weights of what the skim dropped are estimated
        ),
    ),
    warned(
        "generated_counts_events",
        OWN_MC.but(modes__a__generated=2000).reading(signal=as_lists(joined(SIGNAL, part(SIGNAL, slice(1000))))),
        Remedy(
            "give the number of decays",
            OWN_MC.but(modes__a__generated=generated(SIGNAL)["a"]),
            leaves=("generated_incomplete",),
        ),
        Remedy("with `forced`", FORCED_WITH_TOTAL),
    ),
    warned(
        "forced_decay_missing",
        TWO_CODES,
        Remedy("Check that mode's `truth`", TWO_CODES.but(modes__a="mode in [0, 10]"), WITH_SIGNAL),
    ),
    warned(
        "forced_decay_missing",
        SECOND_GENERIC,
        Remedy("remove `forced`", SECOND_GENERIC.but(mc__productions__signal__forced=None)),
    ),
    warned(
        "undeclared_signal_mc",
        WITH_SIGNAL.but(mc__productions__signal__forced=None),
        Remedy("say so with `forced`", WITH_SIGNAL),
    ),
]

AS_COUNTS = LOPSIDED_COUNTS.but(correlations="none")
WITH_TOTAL = UNCUT.but(data={"counts": selected_counts(DATA), "total": DECAYS}, normalisation="sample")
SEPARATE = {name: {"truth": truth, "files": f"{name}.root"} for name, truth in MODES.items()}
IN_OWN_FILES = EXPECTED.but(mc=None, modes=SEPARATE)
TWO_SKIMMED_MODES = EXPECTED.reading(mc=SKIM).but(modes=SKIMMED.keys["modes"], modes__c=None, mc__unmatched="ignore")
FAKES_IN_MC = SKIMMED.reading(mc=joined(SKIM, FAKES_IN_DATA)).but(mc__unmatched="ignore")
TWO_MODES = SOUND.but(modes__c=None, selections__high=None, mc__unmatched="ignore")
RARE_C = numbers(truth={"a": 0.5, "b": 0.3, "c": 0.0015})
NOTHING = SOUND.but(modes={"a": "mode == 0"}, mc__unmatched="ignore", selections={"low": "x < 0.2"}, fit="likelihood")


def own_files(events):
    return {name: part(events, events["mode"] == number) for number, name in enumerate(MODES)}


EFFICIENCIES = [
    warned(
        "efficiency_above_one",
        NUMBERS.but(efficiency__values=100 * MATRIX),
        Remedy("not in percent", NUMBERS),
    ),
    warned(
        "efficiency_sum_above_one",
        AS_COUNTS.but(efficiency__selected=LOPSIDED.T),
        Remedy("transposed", AS_COUNTS),
    ),
    warned(
        "data_above_total",
        WITH_TOTAL.but(data__total=DECAYS // 2, correlations="none"),
        Remedy("Check the total", WITH_TOTAL, UNCUT.but(normalisation="sample")),
    ),
    warned(
        "data_above_total",
        OVERLAPPING.but(data={"counts": OVERLAP_COUNTS, "total": DECAYS}, correlations="none"),
        Remedy("count from ntuples", OVERLAPPING),
    ),
    warned(
        "no_data_candidates",
        NOTHING.but(data__cut="event < 0"),
        Remedy("data.cut", NOTHING.but(mc__cut="mode == 0", data__cut="mode == 0")),
    ),
    warned(
        "correlated_data_counts",
        OVERLAPPING.but(data={"counts": OVERLAP_COUNTS}),
        Remedy("from ntuples", OVERLAPPING),
    ),
    warned(
        "expected_from_separate_mc",
        IN_OWN_FILES.reading(**own_files(MC)),
        Remedy("in the proportions", IN_OWN_FILES.reading(**own_files(DATA)), leaves=("expected_from_separate_mc",)),
        Remedy("use generic MC", EXPECTED, near(MC_TRUTH)),
    ),
    warned(
        "expected_without_other_decays",
        TWO_SKIMMED_MODES,
        Remedy(
            "add a mode with `truth: rest`, and its `generated`",
            TWO_SKIMMED_MODES.but(modes__c={"truth": "rest", "generated": generated(MC)["c"]}),
            EXPECTED,
        ),
    ),
    warned(
        "expected_without_other_decays",
        FAKES_IN_MC.but(data={"expected": DECAYS}),
        Remedy(
            "remove them with `mc.cut`",
            FAKES_IN_MC.but(data={"expected": DECAYS}, mc__cut="mode >= 0"),
            EXPECTED,
            leaves=("generated_ignores_cut",),
        ),
    ),
    warned(
        "asymmetric_pdg_error",
        RARE_C.but(modes__c__fixed={"pdg": "S035.279"}),
        Remedy("Give `value` and `error`", RARE_C.but(modes__c__fixed={"value": 0.0015, "error": 0.0014})),
        marks=[pytest.mark.slow, needs(module="pdg")],
    ),
]

WITH_UNION = CONTAMINATED.but(selections__either="-0.5 <= x < 1.5", backgrounds__fakes__counts=FAKE_COUNTS)
CONTROL = FITTED.reading(data=DATA)

BACKGROUNDS = [
    warned("empty_background", SUBTRACTED.but(backgrounds__fakes__cut="p < 0"), Remedy("`cut`", SUBTRACTED)),
    warned(
        "empty_background",
        SUBTRACTED.reading(data=DATA, fakes=FAKES | {"x": FAKES["x"] + 9}),
        Remedy("remove it", SOUND),
    ),
    warned(
        "inconsistent_background",
        WITH_UNION,
        Remedy(
            "Check those counts",
            WITH_UNION.but(backgrounds__fakes__counts__either=FAKE_COUNTS["low"] + FAKE_COUNTS["middle"]),
            WITH_UNION.but(selections__either=None),
        ),
    ),
    warned(
        "unmatched_not_subtracted",
        TWO_MODES,
        Remedy("Add a mode with `truth: rest`", TWO_MODES.but(modes__c="rest", selections=SELECTIONS), SOUND),
        Remedy(
            "or a background",
            TWO_MODES.but(
                backgrounds__c={"files": "mc.root", "cut": "mode == 2", "scale": 0.2 * DECAYS / (0.3 * 8000)}
            ),
        ),
    ),
    warned(
        "negative_scale",
        FITTED.but(backgrounds__fakes__weight="-1"),
        Remedy("Check its sample", FITTED),
    ),
]


FEW_DATA = numbers([[0.5]], total=80, truth={"a": 0.5})
FEW_MC = ONLY_A.reading(mc=part(MC, slice(90)))
FEW_FAKES = ONLY_A.reading(data=joined(DATA, FAKES_IN_DATA)).but(data__cut="mode <= 0")
SMALL_BACKGROUND = FEW_FAKES.but(backgrounds__fakes={"files": "fakes.root", "cut": "event < 20", "scale": 25})
SOME_DATA = part(DATA, slice(50))
SIDEBAND = part(FAKES, slice(40))
SIGNED = ONLY_A.but(data__cut="mode <= 0", normalisation__decays=50).reading(
    data=joined(
        SOME_DATA | {"sign": np.ones(50)},
        part(FAKES_IN_DATA, slice(40)) | {"sign": np.ones(40)},
        SIDEBAND | {"sign": -np.ones(40)},
    ),
    fakes=SIDEBAND,
)
PERFECT = ONLY_A.but(preselection=None, selections={"low": "x < 0.8"})

FEW_EVENTS = [
    warned(
        "few_data_events", FEW_DATA, Remedy("`fit: likelihood`", FEW_DATA.but(fit="likelihood"), interval_holds(TRUTH))
    ),
    warned(
        "few_data_events",
        SIGNED.but(data__weight="sign"),
        Remedy(
            "as a background",
            SIGNED.but(data__cut="mode <= 0 and sign > 0", backgrounds__fakes__files="fakes.root", fit="likelihood"),
            interval_holds(TRUTH),
        ),
    ),
    warned(
        "few_mc_events",
        FEW_MC,
        Remedy("`fit: likelihood`", FEW_MC.but(fit="likelihood"), interval_holds(TRUTH), leaves=("nearly_singular",)),
        Remedy("more MC", ONLY_A),
    ),
    warned(
        "few_background_events",
        SMALL_BACKGROUND,
        Remedy("a larger sample", FEW_FAKES.but(backgrounds=SUBTRACTED.keys["backgrounds"])),
        Remedy(
            "its `counts` with errors", FEW_FAKES.but(backgrounds__fakes__counts={"low": {"value": 120, "error": 11}})
        ),
        Remedy("`fit: likelihood`", SMALL_BACKGROUND.but(fit="likelihood"), interval_holds(TRUTH)),
    ),
    warned("efficiency_at_zero_or_one", PERFECT.reading(mc=part(MC, slice(90))), Remedy("more MC", PERFECT)),
]

ENTRIES = [*GENERATED, *EFFICIENCIES, *BACKGROUNDS, *FEW_EVENTS]


@pytest.mark.parametrize(("code", "faulty", "remedies"), ENTRIES)
def test_the_advice_works(code, faulty, remedies):
    follow_warning(code, faulty, remedies)
