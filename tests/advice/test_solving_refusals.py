"""Following the advice of the refusals that come from the model, the fits and the studies."""

import numpy as np
import pytest

import taubr

from advice.following import TRUTH, Remedy, closes, follow_refusal, interval_holds, near, refused
from advice.sound import (
    BY_SAMPLE,
    CONTAMINATED,
    DATA,
    DECAYS,
    EXPECTED,
    FAKES,
    FAKES_IN_DATA,
    FITTED,
    LISTS,
    MATRIX,
    MC,
    MC_TRUTH,
    MODES,
    NUMBERS,
    ONE_BY_LIKELIHOOD,
    ONLY_A,
    SELECTIONS,
    SOUND,
    SUBTRACTED,
    WEIGHTED,
    joined,
    numbers,
)
from support import part

NO_C = SOUND.reading(mc=part(MC, MC["mode"] < 2), data=part(DATA, DATA["mode"] < 2)).but(selections__high=None)
NO_C_PRESELECTED = BY_SAMPLE.but(modes__c=None, selections__high=None, preselection="mode < 2")
AS_COUNTS = NUMBERS.but(efficiency={"selected": 10_000 * MATRIX, "generated": [10_000] * 3})
BY_CROSS_SECTION = CONTAMINATED.but(
    luminosity=500, backgrounds__fakes={"files": "fakes.root", "cross_section": 2, "generated": {"expression": "1"}}
)
NOTHING_FOUND = ONLY_A.but(data={"counts": {"low": 0}})


def has_poisson_limit(result):
    """Feldman and Cousins give 0 to 1.29 events at 68% when none is seen."""
    events = np.array(result.intervals["a"]) * DECAYS * result.efficiency.item()
    np.testing.assert_allclose(events, [0, 1.29], atol=0.02)


MODEL = [
    refused("the sums of the MC's weights overflow", SOUND.but(mc__weight="1e200 * w"), Remedy("`weight`", WEIGHTED)),
    refused("in the data or a background overflow", SOUND.but(data__weight="1e200"), Remedy("`weight`", SOUND)),
    refused(
        "there is no MC for the mode 'c'",
        NO_C.but(selections=SELECTIONS),
        Remedy("remove the mode", NO_C.but(modes__c=None)),
    ),
    refused("there is no MC for the mode 'c'", SOUND.but(mc__cut="mode < 2"), Remedy("mc.cut", SOUND)),
    refused(
        "efficiency.generated: there is no MC",
        AS_COUNTS.but(efficiency__generated=[10_000, 10_000, 0]),
        Remedy("Give its N_j", AS_COUNTS),
    ),
    refused(
        "but `normalisation` gives",
        EXPECTED.but(data__expected=10),
        Remedy("Make them agree", EXPECTED, near(MC_TRUTH)),
    ),
    refused(
        "none of those pass the preselection",
        NO_C_PRESELECTED,
        Remedy("a luminosity", NO_C_PRESELECTED.but(normalisation={"luminosity": DECAYS / 2, "cross_section": 1})),
        Remedy("{decays: N}", NO_C_PRESELECTED.but(normalisation={"decays": DECAYS})),
        Remedy(
            "unitarity, for shares", NO_C_PRESELECTED.but(normalisation="unitarity"), near({"a": 5 / 8, "b": 3 / 8})
        ),
    ),
    refused(
        "generated is 0, and must be positive",
        BY_CROSS_SECTION.but(backgrounds__fakes__generated={"expression": "p < 0"}),
        Remedy("Check it", BY_CROSS_SECTION),
    ),
    refused("the data have no events", SOUND.but(data__cut="p < 0"), Remedy("data.cut", SOUND)),
    refused(
        "the data have no events",
        NOTHING_FOUND,
        Remedy("set `fit: likelihood`", NOTHING_FOUND.but(fit="likelihood"), has_poisson_limit),
    ),
]

BLIND_TO_C = np.array([[0.7, 0.1, 0], [0.1, 0.6, 0], [0.1, 0.1, 0]])
B_LIKE_C = np.array([[0.7, 0.1, 0.1], [0.1, 0.6, 0.6], [0.1, 0.1, 0.1]])
MERGED = {"a": 0.5, "b": 0.5}
EXACT = numbers([[0.5], [0.4]], error=0, truth={"a": 0.5}).but(
    data=None, normalisation=None, fractions={"values": [0.25, 0.201], "errors": [0, 0]}
)
FIRST_ALONE = EXACT.but(
    selections=["low"], efficiency={"values": [[0.5]], "errors": [[0]]}, fractions={"values": [0.25], "errors": [0]}
)
TWO_ALIKE = SUBTRACTED.but(backgrounds__fakes__scale="free", selections__beyond="x > 9")
VETO = LISTS.but(
    preselection=None, pairs=True, modes={"c": MODES["c"]}, selections={"c": "mode == 2 and other(mode) != 2"}
)
TWO_ROWS = numbers([[0.5], [0.5]], error=0.01, truth={"a": 0.5})
ONE_ROW = numbers([[0.5]], error=0.01, truth={"a": 0.5})
WITH_BACKGROUND = TWO_ROWS.but(data__counts__middle=2700, backgrounds__fakes__counts={"middle": 200})

LEAST_SQUARES = [
    refused(
        "does not settle",
        WITH_BACKGROUND.but(data__counts__middle=2500, backgrounds__fakes__counts__middle=20_000),
        Remedy("Check the backgrounds", WITH_BACKGROUND),
        Remedy("one selection for each mode", ONE_ROW),
    ),
    refused(
        "no selection takes any MC of 'c'",
        numbers(BLIND_TO_C),
        Remedy("Add a selection", numbers(np.vstack([BLIND_TO_C, [0, 0, 0.5]]))),
        Remedy("a `fixed` value", numbers(BLIND_TO_C).but(modes__c__fixed=0.2)),
    ),
    refused(
        "cannot be told apart",
        numbers(B_LIKE_C),
        Remedy("Merge", numbers(B_LIKE_C[:, :2], truth=MERGED), near(MERGED)),
        Remedy("fix those modes", numbers(B_LIKE_C).but(modes__c__fixed=0.2)),
        Remedy("change the selections", NUMBERS),
    ),
    refused(
        "contradict one another where they have no error",
        EXACT,
        Remedy("Give errors", EXACT.but(fractions__errors=[0.002, 0.002])),
        Remedy("one selection for each mode", FIRST_ALONE),
    ),
    refused("from the ratios. Each free scale", TWO_ALIKE, Remedy("a control region", FITTED)),
    refused(
        "no ratios reproduce the data",
        VETO.but(normalisation__decays=DECAYS // 2),
        Remedy("Check the normalisation", VETO, leaves=("second_solution",)),
    ),
    refused(
        "finds no positive number of decays",
        SUBTRACTED.but(normalisation="sample", backgrounds__fakes__scale=4),
        Remedy("the scales", SUBTRACTED.but(normalisation="sample")),
    ),
]

UNEXPLAINED = numbers([[0.5], [0]], error=0, truth={"a": 0.5}).but(fit="likelihood", data__counts__middle=40)
FEW = ONLY_A.but(fit="likelihood", preselection=None)
SPARSE = FEW.reading(data=part(DATA, slice(50))).but(normalisation__decays=50)
SIDEBAND = part(FAKES, slice(20))
SIGNED = FEW.but(data__cut="mode <= 0", data__weight="sign", selections__far="x > 4").reading(
    data=joined(
        DATA | {"sign": np.ones(DECAYS)},
        part(FAKES_IN_DATA, slice(20)) | {"sign": np.ones(20)},
        SIDEBAND | {"sign": -np.ones(20)},
    ),
    fakes=SIDEBAND,
)
NO_REFERENCE = numbers(np.eye(3) / 2, error=0).but(normalisation="free", modes__c__fixed=0.2, fit="likelihood")
FLOODED = numbers([[0.5, 0.1], [0.1, 0.5], [0.01, 0.01]], error=0, truth={"a": 0.5, "b": 0.3}).but(
    normalisation="free",
    modes__b__fixed=0.3,
    fit="likelihood",
    data__counts__high=100_080,
    systematics={"pid": {"relative": 0.05, "selections": "low"}},
)
ALL_BACKGROUND = NUMBERS.but(
    normalisation="unitarity",
    fit="likelihood",
    backgrounds={"fakes": {"counts": dict.fromkeys(SELECTIONS, 5000), "scale": 1}},
)


def finds_nothing(result):
    assert not result.branching_ratios.any()


LIKELIHOOD = [
    refused(
        "the data do not determine 'modes.a', 'modes.b', 'normalisation'",
        NO_REFERENCE.but(data__counts__high=0),
        Remedy("must have events: check the selection of 'c'", NO_REFERENCE),
        Remedy(
            "fix another mode in its place",
            NO_REFERENCE.but(data__counts__high=0, modes__a__fixed=0.5, modes__c__fixed=None),
            near(TRUTH | {"c": 0}),
        ),
        Remedy(
            "the `normalisation`",
            NO_REFERENCE.but(data__counts__high=0, normalisation={"decays": 10_000}),
            leaves=("poor_fit",),
        ),
    ),
    refused(
        "'high'. Add any background that is missing there",
        FLOODED,
        Remedy("Add any background", FLOODED.but(backgrounds__fakes__counts={"high": 100_000})),
        marks=pytest.mark.slow,
    ),
    refused(
        "as the backgrounds explain all the data in 'low', 'middle', 'high'",
        ALL_BACKGROUND,
        Remedy("the backgrounds' `scale`", ALL_BACKGROUND.but(backgrounds__fakes__scale=1e-3)),
        Remedy("{decays: N}", ALL_BACKGROUND.but(normalisation={"decays": 10_000}), finds_nothing, ("poor_fit",)),
    ),
    refused(
        "the selection 'low': the likelihood fit failed: a prediction is uncertain",
        ONE_BY_LIKELIHOOD.but(efficiency__errors=[[100]], data__counts__low=1500),
        Remedy("correct the error given", ONE_BY_LIKELIHOOD),
    ),
    refused(
        "where neither a mode nor a background can have any",
        UNEXPLAINED,
        Remedy("Add the background", UNEXPLAINED.but(backgrounds__fakes__counts={"middle": 42})),
    ),
    refused(
        "shares events with another",
        SPARSE.but(selections={"left": "x < 0.2", "right": "x > -0.2"}),
        Remedy(
            "Make the selections exclusive",
            SPARSE.but(selections={"left": "x <= -0.2", "both": "-0.2 < x < 0.2", "right": "x >= 0.2"}),
            interval_holds(TRUTH),
        ),
    ),
    refused(
        "the data have negative weights",
        SIGNED,
        Remedy(
            "as a background",
            SIGNED.but(data__weight=None, data__cut="mode <= 0 and sign > 0", backgrounds__fakes__files="fakes.root"),
        ),
        Remedy("merge selections", SIGNED.but(selections={"low": "-0.5 <= x < 0.5 or x > 4"})),
    ),
]


def closure(**options):
    return lambda keys: taubr.closure(keys, jobs=1, cache=False, **options)


SYSTEMATICS = {
    "pid": {"replicas": {"count": 2, "scale_factor": "0.99 + 0.02 * {}"}},
    "generator": {"up": {"files": "signal.root"}},
    "tracking": {"relative": 0.001},
}
DISTORTED = SOUND.but(systematics=SYSTEMATICS)
BY_TRACKING = Remedy("Choose another", DISTORTED.by(closure(distort="tracking")), closes)
# In some toys this background exceeds the data, which leaves no positive N.
VAGUE_SCALE = SUBTRACTED.but(normalisation="sample", backgrounds__fakes__scale={"value": 0.25, "error": 2})


def with_toys(count, seeds=(0,)):
    """An action that draws toys with each seed, of which one is sure to be unlucky, and gives the last result."""

    def solve(keys):
        counts = VAGUE_SCALE.counts()
        results = [taubr.solve(keys, counts, toys=count, seed=seed) for seed in seeds]
        return results[-1]

    return solve


def has_toys_around_the_result(result):
    low, high = np.transpose(result.toys.interval_68)
    assert ((low < result.branching_ratios) & (result.branching_ratios < high)).all()


STUDIES = [
    refused(
        "hardly any toy has a solution",
        VAGUE_SCALE.by(with_toys(2, seeds=range(30))),
        Remedy(
            "more toys",
            VAGUE_SCALE.by(with_toys(200)),
            has_toys_around_the_result,
            leaves=("imprecise_normalisation", "failed_toys"),
        ),
    ),
    refused(
        "a closure test splits the MC", NUMBERS.by(closure()), Remedy("needs ntuples", SOUND.by(closure()), closes)
    ),
    refused("has no `up` or `down`", DISTORTED.by(closure(distort="pid")), BY_TRACKING),
    refused("cannot be split with the MC", DISTORTED.by(closure(distort="generator")), BY_TRACKING),
]


@pytest.mark.parametrize(("words", "faulty", "remedies"), [*MODEL, *LEAST_SQUARES, *LIKELIHOOD, *STUDIES])
def test_the_advice_works(words, faulty, remedies):
    follow_refusal(words, faulty, remedies)
