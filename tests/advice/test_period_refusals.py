"""Following the advice of the refusals about what periods share."""

import pytest

import taubr

from advice.following import TRUTH, Remedy, follow_refusal, near, refused, tree
from advice.sound import (
    DECAYS,
    MC,
    MC_TRUTH,
    MODES,
    NUMBERS,
    PERIODS,
    SELECTIONS,
    SOUND,
    STORED,
    TAGGED,
    by_mode,
    matrix,
    numbers,
    solving_files,
    solving_format_2,
    without_overlaps,
)
from support import assert_covariance

SAME_DATA = SOUND.but(periods={"slow": {}, "fast": {}}).from_files()
# These two periods select different candidates of the same events.
SPLIT = SAME_DATA.but(periods__slow__preselection="1 < p < 4", periods__fast__preselection="p >= 4")
# All that the second selects is in the first too.
NESTED = SAME_DATA.but(periods__fast__preselection="p > 2")
STEPS = NESTED.but(
    preselection=None, periods__slow__preselection={"cut": "p > 1"}, periods__fast__preselection={"cut": "p > 2"}
)
TAGS = {"tag_a": {"preselection": "other(x) < 0.5"}, "tag_b": {"preselection": "0.5 <= other(x) < 1.5"}}
TWO_TAGS = TAGGED.but(preselection=None, periods=TAGS).from_files()
BAD_FILE = NESTED.but(mc__files=["mc.root", "bad.root"]).reading(bad="a failed download")


def skipping_in_format_2(keys):
    counts = taubr.count(keys, jobs=1, cache=False, skip_bad_files=True)
    return taubr.solve(keys, without_overlaps(counts))


def stored_mc(events):
    """What writes the MC's histograms."""
    return tree({"x": events["x"][:1]}, selected=matrix(events), generated=by_mode(events))


FROM_HISTOGRAMS = PERIODS.but(preselection=None, modes=list(MODES), mc__histograms=STORED).reading(
    mc=stored_mc(MC), mc2=stored_mc(PERIODS.inputs["mc2"])
)
BACKWARDS = dict(reversed(SELECTIONS.items()))
OWN_ORDER = {"selections": None, "periods__early__selections": SELECTIONS, "periods__late__selections": BACKWARDS}
REORDERED_BINS = FROM_HISTOGRAMS.but(**OWN_ORDER)
OWN_NTUPLES = PERIODS.but(preselection=None, periods__late__mc={"files": "mc2.root"})

SHARED_EVENTS = [
    refused(
        "have the same data and the same selections",
        SAME_DATA,
        Remedy("its own `data.files`", PERIODS),
        Remedy("its own `preselection`", SPLIT),
    ),
    refused(
        "do not hold their covariance",
        NESTED.by(solving_format_2),
        Remedy("with one `taubr count` or `taubr run`", NESTED),
    ),
    refused(
        "do not hold their covariance",
        NESTED.but(periods__fast__event_id="event"),
        Remedy("the same `event_id`", NESTED.but(event_id="event")),
    ),
    refused("do not hold their covariance", BAD_FILE.by(skipping_in_format_2), Remedy("out of `files`", NESTED)),
    refused(
        "do not hold their covariance",
        REORDERED_BINS,
        Remedy("from ntuples", PERIODS.but(**OWN_ORDER), PERIODS),
        Remedy("files of its own", REORDERED_BINS.but(periods__late__mc={"files": "mc2.root"}), OWN_NTUPLES),
    ),
    refused(
        "had other names or another order",
        STEPS.by(solving_files(periods__fast__preselection={"tight": "p > 2"})),
        Remedy("Count again", STEPS, NESTED),
    ),
    refused(
        "share was counted without `pairs`", TWO_TAGS.by(solving_files(pairs=None)), Remedy("Count again", TWO_TAGS)
    ),
]

LATE_SELECTIONS = [f"late_{name}" for name in SELECTIONS]
HALVES = numbers(total=5000)
LATE_COUNTS = dict(zip(LATE_SELECTIONS, HALVES.keys["data"]["counts"].values(), strict=True))
RENAMED = HALVES.but(
    data=None,
    periods={
        "early": {"data": HALVES.keys["data"]},
        "late": {"selections": LATE_SELECTIONS, "data": {"counts": LATE_COUNTS}},
    },
)
EXPECTED_TWICE = SPLIT.but(data={"expected": DECAYS})
OTHER_WEIGHTS = EXPECTED_TWICE.but(periods__fast__mc={"weight": "w"})


def has_half_the_mc_variance(result):
    """Two matrices with errors of their own are two measurements, where one that is shared is one."""
    near(TRUTH)(result)
    assert_covariance(result.covariance_sources["mc_stat"], NUMBERS.result.covariance_sources["mc_stat"] / 2, 1e-6)


def from_memory(keys):
    return taubr.solve(keys, taubr.from_histograms(keys, selected=matrix(MC), truth_axis="x"))


NUMBERS_AND_HISTOGRAMS = [
    refused(
        "serves periods with different selections",
        RENAMED,
        Remedy("its own", RENAMED.but(periods__late__efficiency=HALVES.keys["efficiency"]), has_half_the_mc_variance),
    ),
    refused(
        "would be the same decays",
        OTHER_WEIGHTS,
        Remedy("the same `mc` in both", EXPECTED_TWICE, near(MC_TRUTH)),
        Remedy(
            "its own `data.expected`",
            OTHER_WEIGHTS.but(periods__slow__data={"expected": DECAYS}, periods__fast__data={"expected": DECAYS}),
            near(MC_TRUTH),
        ),
    ),
    refused(
        "histograms in memory cannot be given to periods",
        FROM_HISTOGRAMS.by(from_memory),
        Remedy("Write them to files", FROM_HISTOGRAMS, PERIODS.but(preselection=None)),
    ),
]


@pytest.mark.parametrize(("words", "faulty", "remedies"), [*SHARED_EVENTS, *NUMBERS_AND_HISTOGRAMS])
def test_the_advice_works(words, faulty, remedies):
    follow_refusal(words, faulty, remedies)
