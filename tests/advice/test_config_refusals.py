"""Following the advice of the rules across a config's keys."""

import numpy as np
import pytest

from advice.following import TRUTH, Remedy, follow_refusal, near, refused, same_as, tree
from advice.sound import (
    BY_SAMPLE,
    CONTAMINATED,
    DATA,
    DATA_COUNTS,
    DECAYS,
    EXPECTED,
    FAKE_COUNTS,
    FAKES_IN_DATA,
    FITTED,
    FORCED_WITH_TOTAL,
    FROM_TRUTH_TREE,
    HALF,
    HARDER,
    IN_EVENTS,
    LISTS,
    MATRIX,
    MC,
    MC_RATIOS,
    MC_TRUTH,
    MODES,
    NUMBERS,
    ONE_BY_LIKELIHOOD,
    ONLY_A,
    PERIODS,
    SELECTIONS,
    SIDES,
    SKIM,
    SKIMMED,
    SOUND,
    STORED,
    SUBTRACTED,
    TAGGED,
    UNCUT,
    WEIGHTED,
    WITH_REST,
    WITH_SIGNAL,
    by_mode,
    decays,
    generated,
    matrix,
    numbers,
    selected_counts,
    shifted_to,
    skim_with_truth,
    varied,
    with_generated,
)
from support import part

TWO_SELECTIONS = SOUND.but(selections__high=None)
ALL_FIXED = {mode: {"truth": MODES[mode], "fixed": 0.3} for mode in MODES}
MANY_MODES = {f"m{number}": f"mode == {number}" for number in range(81)}
MANY_ROWS = {"x": {"of": "x", "bins": {"count": 2000, "low": -0.5, "high": 2.5}}}
AS_NUMBERS = SOUND.but(mc=None, modes=list(MODES), preselection=None).but(
    efficiency={
        "selected": np.transpose([list(selected_counts(part(SKIM, SKIM["mode"] == j)).values()) for j in range(3)]),
        "generated": list(generated(MC).values()),
    }
)


def stored(events, weight=None):
    """What writes the MC's histograms."""
    return tree({"x": events["x"][:1]}, selected=matrix(events, weight), generated=by_mode(MC))


AS_HISTOGRAMS = AS_NUMBERS.but(efficiency=None, mc={"files": "mc.root", "histograms": STORED})
AS_HISTOGRAMS = AS_HISTOGRAMS.reading(mc=stored(SKIM)).from_files()
PRESELECTED = AS_HISTOGRAMS.but(data__cut="p > 1")
IN_EACH = {name: f"p > 1 and {selection}" for name, selection in SELECTIONS.items()}
FRACTIONS = NUMBERS.but(
    data=None, normalisation=None, fractions={"values": MATRIX @ list(TRUTH.values()), "errors": [0.005] * 3}
)
OWN_FILES = SOUND.but(mc=None, modes={mode: {"files": f"{mode}.root"} for mode in MODES}).reading(
    **{mode: part(MC, MC["mode"] == number) for number, mode in enumerate(MODES)}
)
RELATIVE = SOUND.but(normalisation="free", modes__c={"truth": MODES["c"], "fixed": 0.2})
BY_LUMINOSITY = {"luminosity": DECAYS / 4, "cross_section": 2}

ANALYSIS = [
    refused(
        "mc: has no meaning beside `efficiency`",
        NUMBERS.but(mc__files="mc.root").from_files(),
        Remedy("Remove it", NUMBERS),
    ),
    refused("truth: has no meaning with histograms", NUMBERS.but(modes=MODES), Remedy("Remove it", NUMBERS)),
    refused(
        "2 selections cannot determine 3 measured modes",
        TWO_SELECTIONS,
        Remedy("Add selections", SOUND),
        Remedy("a `fixed` value", TWO_SELECTIONS.but(modes__c={"truth": MODES["c"], "fixed": 0.2})),
    ),
    refused("and 1 free scale(s)", FITTED.but(selections__control=None), Remedy("a control region", FITTED)),
    refused(
        "all are fixed",
        SOUND.but(modes=ALL_FIXED),
        Remedy(
            "Remove `fixed` from one", TWO_SELECTIONS.but(modes=ALL_FIXED, modes__a__fixed=None, modes__c__fixed=0.2)
        ),
    ),
    refused("at most 80 can be counted", SOUND.but(modes=MANY_MODES), Remedy("Merge some", SOUND)),
    refused(
        "the covariance of 2000 selections",
        SOUND.but(selections=MANY_ROWS),
        Remedy("fewer bins", SOUND.but(selections=MANY_ROWS, selections__x__bins__count=3), SOUND),
    ),
    refused(
        "preselection: has no meaning beside `efficiency`",
        AS_NUMBERS.but(preselection="p > 1"),
        Remedy("into each selection", AS_NUMBERS.but(selections=IN_EACH), SOUND),
        Remedy("into each selection", AS_NUMBERS.but(selections=IN_EACH, normalisation="sample")),
    ),
    refused(
        "preselection: has no meaning beside `mc.histograms`",
        AS_HISTOGRAMS.but(preselection="p > 1"),
        Remedy("into each selection", AS_HISTOGRAMS.but(selections=IN_EACH), SOUND),
        Remedy("into each selection", AS_HISTOGRAMS.but(selections=IN_EACH, normalisation="sample")),
    ),
    refused("beside `efficiency`. Remove it", NUMBERS.but(preselection="p > 1"), Remedy("Remove it", NUMBERS)),
    refused(
        "mc.scale_factor: has no meaning beside `histograms`",
        PRESELECTED.but(mc__scale_factor="0.99"),
        Remedy(
            "Apply it when you fill them",
            PRESELECTED.reading(mc=stored(SKIM, np.full(len(SKIM["x"]), 0.99))),
            SOUND.but(mc__scale_factor="0.99"),
        ),
    ),
    refused(
        "modes.a.generated: has no meaning with histograms",
        PRESELECTED.but(modes={"a": {"generated": 2800}, "b": {}, "c": {}}, mc__histograms__generated=None),
        Remedy("`mc.histograms.generated`", PRESELECTED, SOUND),
    ),
    refused("beside `expected`", EXPECTED.but(data__files="data.root"), Remedy("Remove it", EXPECTED, near(MC_TRUTH))),
    refused(
        "takes its ratios from the MC",
        AS_NUMBERS.but(data={"expected": DECAYS}),
        Remedy("`mc` in place of `efficiency`", EXPECTED, near(MC_TRUTH)),
    ),
    refused(
        "are net of background", FRACTIONS.but(backgrounds__fakes__counts={"low": 5}), Remedy("Remove it", FRACTIONS)
    ),
    refused("already divided", FRACTIONS.but(normalisation={"decays": 10}), Remedy("Remove this", FRACTIONS)),
    refused("needs an expression", SOUND.but(selections=list(SELECTIONS)), Remedy("an expression", SOUND)),
    refused(
        "needs `of`",
        SOUND.but(selections={"x": {"bins": [-0.5, 0.5, 1.5, 2.5]}}),
        Remedy("the quantity to bin", SOUND.but(selections={"x": {"of": "x", "bins": [-0.5, 0.5, 1.5, 2.5]}}), SOUND),
    ),
    refused("when every mode has its own", OWN_FILES.but(mc__files="mc.root"), Remedy("Remove it", OWN_FILES, SOUND)),
    refused("only one mode can take the rest", WITH_REST.but(modes__b="rest"), Remedy("'b' does", WITH_REST, SOUND)),
    refused(
        "needs a `truth` expression or its own `files`",
        OWN_FILES.but(mc__files="mc.root", modes__c={}),
        Remedy(
            "a `truth`",
            OWN_FILES.but(mc__files="mc.root", modes__c=MODES["c"], mc__unmatched="ignore"),
            SOUND,
            leaves=("unmatched_not_subtracted",),
        ),
        Remedy("its own `files`", OWN_FILES, SOUND),
    ),
    refused("read as an expression", OWN_FILES.but(modes__c="c.root"), Remedy("{files: c.root}", OWN_FILES, SOUND)),
    refused(
        "limit: has no meaning beside `fixed`",
        NUMBERS.but(modes__c={"fixed": 0.2, "limit": 0.9}),
        Remedy("Remove one", NUMBERS.but(modes__c={"fixed": 0.2})),
    ),
    refused(
        "needs the likelihood",
        ONE_BY_LIKELIHOOD.but(modes__a__limit=0.9, fit="least_squares"),
        Remedy("Remove `fit: least_squares`", ONE_BY_LIKELIHOOD.but(modes__a__limit=0.9, fit=None), ONE_BY_LIKELIHOOD),
    ),
    refused(
        "always has the full correlations",
        ONE_BY_LIKELIHOOD.but(correlations="none"),
        Remedy("Remove this", ONE_BY_LIKELIHOOD),
    ),
    refused(
        "pairs: needs the truth of both taus",
        PRESELECTED.but(pairs=True),
        Remedy("Count the MC from ntuples", TAGGED),
        Remedy("if nothing depends on the other tau", PRESELECTED, SOUND),
    ),
    refused(
        "needs a `truth` for 'a'",
        TAGGED.but(modes__a={"files": "signal.root"}),
        Remedy("Add one", TAGGED.but(modes__a={"files": "signal.root", "truth": MODES["a"]})),
    ),
    refused(
        "for every mode, or for none",
        TAGGED.but(modes__a=IN_EVENTS["a"]),
        Remedy("for every mode", TAGGED.but(modes=IN_EVENTS), TAGGED),
        Remedy("for none", TAGGED),
    ),
    refused(
        "every side must define the same names",
        SIDES.but(candidates=[SIDES.keys["candidates"][0], {"x": "x1"}]),
        Remedy("the same names", SIDES, LISTS),
    ),
    refused("`free` needs counted data", SOUND.but(normalisation="free"), Remedy("a `fixed` mode", RELATIVE)),
    refused(
        "needs either `decays` alone",
        SOUND.but(normalisation__luminosity=DECAYS / 4),
        Remedy("`decays` alone", SOUND),
        Remedy("`luminosity` with `cross_section`", SOUND.but(normalisation=BY_LUMINOSITY), SOUND),
    ),
    refused(
        "takes `selected` with `generated`",
        AS_NUMBERS.but(efficiency__generated=None),
        Remedy("with `generated`", AS_NUMBERS.but(data__cut="p > 1"), SOUND),
    ),
    refused(
        "has shape [3, 2]",
        numbers(MATRIX[:2]).but(modes__c__fixed=0.2, efficiency__values=MATRIX[:2].T),
        Remedy("Rows are selections", numbers(MATRIX[:2]).but(modes__c__fixed=0.2)),
    ),
    refused(
        "efficiency: needs exactly one of",
        NUMBERS.but(efficiency__covariance=0.002**2 * np.eye(9)),
        Remedy(
            "'covariance'", NUMBERS.but(efficiency__covariance=0.002**2 * np.eye(9), efficiency__errors=None), NUMBERS
        ),
    ),
    refused("plots: needs the MC as ntuples", NUMBERS.but(plots={"x": "x"}), Remedy("Remove it", NUMBERS)),
    refused(
        "cannot follow a changed cut",
        CONTAMINATED.but(backgrounds__fakes__counts=FAKE_COUNTS, cross_checks__tight__preselection="p > 2"),
        Remedy("as ntuples", SUBTRACTED.but(cross_checks__tight__preselection="p > 2"), SUBTRACTED),
    ),
]

ONE_PRODUCTION = SKIMMED.but(mc={"productions": {"generic": {"files": "mc.root"}}})
BY_CROSS_SECTION = CONTAMINATED.but(
    luminosity=500, backgrounds__fakes={"files": "fakes.root", "cross_section": 2, "generated": 4000}
)
IN_NORMALISATION = BY_CROSS_SECTION.but(luminosity=None, normalisation={"luminosity": 500, "cross_section": 6})
AS_SCALED = same_as(SUBTRACTED, errors_within=0.005)  # a known `generated` makes its counts binomial
COUNTED = CONTAMINATED.but(backgrounds__fakes__counts=FAKE_COUNTS)
COUNTED_DATA = UNCUT.but(data={"counts": selected_counts(DATA)})
BINNED = UNCUT.but(selections={"x": {"of": "x", "bins": [-0.5, 0.5, 1.5, 2.5]}})

SAMPLES = [
    refused(
        "data.files: has no meaning beside `counts`",
        COUNTED_DATA.but(data__files="data.root"),
        Remedy("Remove it", COUNTED_DATA, UNCUT),
    ),
    refused(
        "generated: needs exactly one of",
        SKIMMED.but(modes__a__generated={"value": 1, "parameter": "n"}),
        Remedy("'value'", SKIMMED, SOUND),
    ),
    refused(
        "mc.files: has no meaning beside `productions`",
        WITH_SIGNAL.but(mc__files="mc.root", mc__productions__generic=None),
        Remedy("a production of their own", WITH_SIGNAL),
    ),
    refused(
        "mc.productions: has no meaning",
        OWN_FILES.but(mc__productions={"generic": {"files": "mc.root"}}),
        Remedy("Remove it", OWN_FILES, SOUND),
    ),
    refused(
        "a number belongs to one production",
        ONE_PRODUCTION,
        Remedy("Move it", ONE_PRODUCTION.but(modes=MODES, mc__productions__generic__generated=generated(MC)), SOUND),
    ),
    refused(
        "every production is `forced`",
        WITH_SIGNAL.but(data={"expected": DECAYS}, mc__productions__generic=None),
        Remedy("Add one", WITH_SIGNAL.but(data={"expected": DECAYS}), near(MC_TRUTH)),
    ),
    refused(
        "whose MC is in its own `files`",
        WITH_SIGNAL.but(modes__a={"truth": MODES["a"], "files": "signal.root"}),
        Remedy("Keep it in one place", WITH_SIGNAL),
    ),
    refused(
        "the other tau follows the generic MC",
        FORCED_WITH_TOTAL.but(mc__productions__signal__generated__b=500),
        Remedy("Remove it", FORCED_WITH_TOTAL),
    ),
    refused(
        "needs `histogram` and `bin` together",
        SKIMMED.but(modes__a__generated={"histogram": "generated"}),
        Remedy(
            "together",
            SKIMMED.but(modes__a__generated={"histogram": "generated", "bin": "a"})
            .reading(mc=tree(SKIM, generated=by_mode(MC)))
            .from_files(),
            SOUND,
        ),
    ),
    refused(
        "cut: has no meaning without `expression`",
        SKIMMED.but(modes__a__generated={"value": generated(MC)["a"], "cut": "1"}),
        Remedy("Remove it", SKIMMED, SOUND),
    ),
    refused(
        "cannot be free with `data.expected`",
        FITTED.but(data={"expected": DECAYS}),
        Remedy("Give a value", FITTED.but(data={"expected": DECAYS}, backgrounds__fakes__scale=0.25), near(MC_TRUTH)),
    ),
    refused(
        "scale: has no meaning beside `cross_section`",
        BY_CROSS_SECTION.but(backgrounds__fakes__scale=0.25),
        Remedy("Remove it", BY_CROSS_SECTION, AS_SCALED),
    ),
    refused(
        "needs `generated` beside `cross_section`",
        BY_CROSS_SECTION.but(backgrounds__fakes__generated=None),
        Remedy("`generated`", BY_CROSS_SECTION, AS_SCALED),
    ),
    refused(
        "needs a `luminosity`",
        BY_CROSS_SECTION.but(luminosity=None),
        Remedy("in `normalisation`", IN_NORMALISATION, AS_SCALED),
        Remedy("at the top level", BY_CROSS_SECTION, AS_SCALED),
    ),
    refused(
        "generated: has no meaning without `cross_section`",
        CONTAMINATED.but(backgrounds__fakes={"files": "fakes.root", "generated": 4000}),
        Remedy("Add that", BY_CROSS_SECTION, AS_SCALED),
        Remedy("`scale` in its place", SUBTRACTED),
    ),
    refused(
        "is also given in `normalisation`",
        IN_NORMALISATION.but(luminosity=500),
        Remedy("Remove this one", IN_NORMALISATION, AS_SCALED),
    ),
    refused(
        "serves only backgrounds",
        BY_SAMPLE.but(luminosity=DECAYS / 4),
        Remedy("give it in `normalisation`", SOUND.but(normalisation=BY_LUMINOSITY), SOUND),
    ),
    refused(
        "files: has no meaning beside `counts`",
        COUNTED.but(backgrounds__fakes__files="fakes.root"),
        Remedy("Remove it", COUNTED),
    ),
    refused(
        "must be a number, as a background with `counts`",
        COUNTED.but(
            luminosity=500, backgrounds__fakes__cross_section=2, backgrounds__fakes__generated={"parameter": "n"}
        ),
        Remedy(
            "a number",
            COUNTED.but(luminosity=500, backgrounds__fakes__cross_section=2, backgrounds__fakes__generated=1000),
            COUNTED,
        ),
    ),
    refused(
        "needs `total`, its preselected count",
        COUNTED.but(normalisation="sample"),
        Remedy(
            "`total`",
            COUNTED.but(normalisation="sample", backgrounds__fakes__total=int((FAKES_IN_DATA["p"] > 1).sum())),
        ),
    ),
    refused(
        "needs `total`, the preselected count",
        COUNTED_DATA.but(normalisation="sample"),
        Remedy(
            "`total`", COUNTED_DATA.but(normalisation="sample", data__total=DECAYS), UNCUT.but(normalisation="sample")
        ),
    ),
    refused("total: has no meaning without `counts`", BY_SAMPLE.but(data__total=5), Remedy("Remove it", BY_SAMPLE)),
    refused(
        "has no count for 'high'",
        COUNTED_DATA.but(data__counts__high=None),
        Remedy("every selection", COUNTED_DATA, UNCUT),
    ),
    refused(
        "has 1 count(s) for 3 bin(s)",
        BINNED.but(data={"counts": {"x": sum(DATA_COUNTS)}}),
        Remedy("one for each", BINNED.but(data={"counts": {"x": DATA_COUNTS}}), UNCUT),
    ),
]

HALF_OF_WHOLE = SOUND.but(mc__cut="event % 2 == 0")
THIRD = {"files": "mc.root", "cut": "event % 3 == 0", "generated": generated(MC)}
UNCUT_TOTALS = with_generated({mode: {"expression": truth, "cut": "1"} for mode, truth in MODES.items()})
HALF_OF_FAKES = FITTED.but(backgrounds__fakes__cut="event % 2 == 0")
IN_TRUTH_TREE = SOUND.reading(mc=tree(SKIM, truth={"event": MC["event"], "is_a": MC["mode"] == 0})).from_files()
IN_TRUTH_TREE = IN_TRUTH_TREE.but(
    **ONLY_A.keys | {"modes": with_generated({"a": {"expression": "is_a", "tree": "truth"}})}
).but(
    mc={"files": "mc.root", "tree": "Events", "cut": "event % 2 == 0", "unmatched": "ignore"},
    preselection="p > 1 and mode == 0",
)

FRACTION = [
    refused(
        "fraction: has no meaning without `cut`",
        HALF.but(mc__cut=None),
        Remedy("Add that", HALF),
        Remedy("remove this", SKIMMED, SOUND),
    ),
    refused(
        "is applied to all that is counted", HALF_OF_WHOLE.but(mc__fraction=0.5), Remedy("Remove it", HALF_OF_WHOLE)
    ),
    refused(
        "was applied to every `generated`", IN_TRUTH_TREE.but(mc__fraction=0.5), Remedy("Remove it", IN_TRUTH_TREE)
    ),
    refused(
        "is not needed for a `generated` over the sample's own tree",
        HALF.reading(mc=MC).but(modes=UNCUT_TOTALS),
        Remedy("Remove this, and that one's `cut`", HALF_OF_WHOLE.but(modes=IN_EVENTS), HALF_OF_WHOLE),
    ),
    refused(
        "does not have the `cut` that `mc.fraction` is for",
        HALF.but(modes=MODES, mc__files=None, mc__productions={"all": THIRD}),
        Remedy(
            "its own `cut` and `fraction`",
            HALF.but(modes=MODES, mc={"productions": {"all": THIRD | {"fraction": 1 / 3}}}),
            SKIMMED.but(mc__cut=THIRD["cut"], mc__fraction=1 / 3),
        ),
    ),
    refused(
        "beside `scale: free`", HALF_OF_FAKES.but(backgrounds__fakes__fraction=0.5), Remedy("Remove it", HALF_OF_FAKES)
    ),
]

OTHER_FILES = {"up": {"files": "other.root"}}
TWO_PRODUCTIONS = SOUND.but(mc={"productions": {"first": {"files": "mc.root"}, "second": {"files": "more.root"}}})
TWO_PRODUCTIONS = TWO_PRODUCTIONS.reading(more=decays(8, 8000, MC_RATIOS), other=HARDER).from_files()
TRUTH_IN_FILES = SOUND.but(modes=FROM_TRUTH_TREE, mc__tree="Events").from_files()
TRUTH_IN_FILES = TRUTH_IN_FILES.reading(
    mc=skim_with_truth(SKIM, MC), other=skim_with_truth(part(HARDER, HARDER["p"] > 1), HARDER)
)
MORE_FAKES = shifted_to(COUNTED.but(backgrounds__fakes__scale=1.1), COUNTED)
REPLICAS = {"count": 2, "scale_factor": "0.99 + 0.02 * {}"}

SYSTEMATICS = [
    refused(
        "'fakes' has no events to vary",
        varied(COUNTED, samples="fakes", up={"weight": "1.1"}),
        Remedy("`background_factor`", varied(COUNTED, up={"background_factor": {"fakes": 1.1}}), MORE_FAKES),
    ),
    refused(
        "'mc' has no events to vary",
        varied(NUMBERS, samples="mc", up={"scale_factor": "1.1"}),
        Remedy(
            "`relative`",
            varied(NUMBERS, relative=0.1),
            shifted_to(NUMBERS.but(efficiency__values=1.1 * MATRIX), NUMBERS),
        ),
    ),
    refused(
        "without MC events to vary",
        varied(AS_NUMBERS.but(data__cut="p > 1"), up={"weight": "1.1"}),
        Remedy(
            "name a simulated background in `samples`",
            varied(
                SUBTRACTED.but(
                    **AS_NUMBERS.keys, preselection=None, mc=None, data__cut="p > 1", backgrounds__fakes__cut="p > 1"
                ),
                up={"weight": "1.1"},
                samples="fakes",
            ),
            shifted_to(SUBTRACTED.but(backgrounds__fakes__weight="1.1"), SUBTRACTED),
        ),
    ),
    refused(
        "normalisation_factor: has no meaning",
        varied(BY_SAMPLE, up={"normalisation_factor": 1.1, "weight": "w"}),
        Remedy(
            "Remove it", varied(BY_SAMPLE, up={"weight": "w"}), shifted_to(BY_SAMPLE.but(mc__weight="w"), BY_SAMPLE)
        ),
    ),
    refused(
        "takes the place of one sample's files",
        varied(TWO_PRODUCTIONS, **OTHER_FILES),
        Remedy(
            "Name that production",
            varied(TWO_PRODUCTIONS, **OTHER_FILES, samples="first"),
            shifted_to(TWO_PRODUCTIONS.reading(mc=HARDER), TWO_PRODUCTIONS),
        ),
    ),
    refused(
        "the `generated` numbers are not this sample's",
        varied(SKIMMED, **OTHER_FILES),
        Remedy("or tree", varied(TRUTH_IN_FILES, **OTHER_FILES), shifted_to(SOUND.reading(mc=HARDER), SOUND)),
    ),
    refused(
        "relative: has no meaning beside `replicas`",
        varied(SOUND, replicas=REPLICAS, relative=0.01),
        Remedy("a systematic of its own", varied(SOUND, replicas=REPLICAS).but(systematics__more={"relative": 0.01})),
    ),
    refused(
        "replicas: needs exactly one of",
        varied(SOUND, replicas={"count": 2}),
        Remedy("'scale_factor'", varied(SOUND, replicas=REPLICAS)),
    ),
    refused(
        "an `up` or a `down` that changes something",
        varied(SOUND, down={}),
        Remedy("an `up`", varied(SOUND, up={"scale_factor": "1.02"}), varied(SOUND, relative=0.02)),
        Remedy("a `down`", varied(SOUND, down={"scale_factor": "1.02"}), varied(SOUND, relative=0.02)),
    ),
    refused(
        "selections: has no meaning without `relative`",
        varied(SOUND, up={"weight": "w"}, selections="low"),
        Remedy("Remove it", varied(SOUND, up={"weight": "w"}), shifted_to(WEIGHTED, SOUND)),
    ),
]

SECOND_MC = PERIODS.inputs["mc2"]
OWN_MC = PERIODS.but(periods__late__mc={"files": "mc2.root"})
OWN_SKIMS = OWN_MC.reading(
    mc=skim_with_truth(SKIM, MC), mc2=skim_with_truth(part(SECOND_MC, SECOND_MC["p"] > 1), SECOND_MC)
).but(mc__tree="Events")
HALVES = numbers(total=5000).but(periods={"early": {}, "late": {}})
HALVES_WITH_DATA = HALVES.but(periods__late={"data": HALVES.keys["data"]})
UP = {"up": {"scale_factor": "1.01"}}
BOTH_SIDES = UP | {"down": {"scale_factor": "0.99"}}

IN_PERIODS = [
    refused(
        "is the same for all periods",
        PERIODS.but(periods__late__derived={"d": "a / b"}),
        Remedy("Move it to the top level", PERIODS.but(derived={"d": "a / b"}), PERIODS),
    ),
    refused(
        "correlations: differs from",
        HALVES_WITH_DATA.but(periods__late__correlations="none"),
        Remedy("at the top level", HALVES_WITH_DATA.but(correlations="none")),
    ),
    refused(
        "has another `profile` than in an earlier period",
        OWN_MC.but(periods__early__systematics__test=UP, periods__late__systematics__test=UP | {"profile": False}),
        Remedy(
            "Match them",
            OWN_MC.but(periods__early__systematics__test=UP, periods__late__systematics__test=UP),
            varied(OWN_MC, **UP),
        ),
    ),
    refused(
        "has other sides than in an earlier period",
        OWN_MC.but(periods__early__systematics__test=UP, periods__late__systematics__test=BOTH_SIDES),
        Remedy(
            "Match them",
            OWN_MC.but(periods__early__systematics__test=BOTH_SIDES, periods__late__systematics__test=BOTH_SIDES),
            varied(OWN_MC, **BOTH_SIDES),
        ),
        Remedy(
            "rename it", OWN_MC.but(periods__early__systematics__test=UP, periods__late__systematics__other=BOTH_SIDES)
        ),
    ),
    refused(
        "generated cannot fit both",
        OWN_SKIMS.but(modes=with_generated(generated(MC))),
        Remedy("Take it from the files", OWN_SKIMS.but(modes=FROM_TRUTH_TREE), OWN_MC),
        Remedy(
            "in each period's `mc.productions`",
            OWN_SKIMS.but(
                mc__files=None,
                periods__early__mc={"productions": {"all": {"files": "mc.root", "generated": generated(MC)}}},
                periods__late__mc={"productions": {"all": {"files": "mc2.root", "generated": generated(SECOND_MC)}}},
            ),
            OWN_MC,
        ),
    ),
    refused("has no data of its own", HALVES, Remedy("Give it some", HALVES_WITH_DATA, NUMBERS)),
]


@pytest.mark.parametrize(("words", "faulty", "remedies"), [*ANALYSIS, *SAMPLES, *FRACTION, *SYSTEMATICS, *IN_PERIODS])
def test_the_advice_works(words, faulty, remedies):
    follow_refusal(words, faulty, remedies)
