"""Following the advice of the warnings about events that periods share."""

import pytest

import taubr

from advice.following import TRUTH, Remedy, follow_warning, near, tree, warned
from advice.sound import DATA, MC, PERIODS, SOUND, solving_format_2
from support import part

# The middle third of the data is in both periods.
OVERLAPPING = SOUND.but(
    normalisation__decays=4000,
    periods={"early": {"data": {"cut": "event < 2000"}}, "late": {"data": {"cut": "event >= 1000"}}},
).from_files()
TWO_TREES = OVERLAPPING.reading(
    data=tree(DATA, early=part(DATA, DATA["event"] < 2000), late=part(DATA, DATA["event"] >= 1000))
)
OWN_WEIGHTS = PERIODS.but(periods__late__mc={"weight": "w"})


def filled(**data_by_period):
    def solve(keys):
        counts = []
        for period, data in data_by_period.items():
            counts += [taubr.fill(keys, MC, f"{period}/mc"), taubr.fill(keys, data, f"{period}/data")]
        return taubr.solve(keys, sum(counts))

    return solve


def counts_no_event_twice(result):
    """Without the overlap, 8,000 decays would seem to give smaller errors than the 6,000 that there are."""
    near(TRUTH)(result)
    assert (result.errors >= SOUND.result.errors).all()


ENTRIES = [
    warned(
        "periods_assumed_independent",
        OVERLAPPING.by(filled(early=DATA, late=DATA)),
        Remedy("`taubr run`", OVERLAPPING, counts_no_event_twice),
    ),
    warned(
        "periods_assumed_independent",
        TWO_TREES.but(periods={"early": {"data": {"tree": "early"}}, "late": {"data": {"tree": "late"}}}),
        Remedy("both read the same tree", TWO_TREES.but(data__tree="Events"), counts_no_event_twice),
    ),
    warned(
        "periods_assumed_correlated",
        OWN_WEIGHTS.by(solving_format_2),
        Remedy("`taubr run`", OWN_WEIGHTS),
    ),
    warned(
        "shared_data_ignored",
        OVERLAPPING.but(correlations="none"),
        Remedy("Remove that key", OVERLAPPING, counts_no_event_twice),
    ),
]


@pytest.mark.parametrize(("code", "faulty", "remedies"), ENTRIES)
def test_the_advice_works(code, faulty, remedies):
    follow_warning(code, faulty, remedies)
