"""A skim's estimated N_jk, and its derivatives by the totals that it is made from."""

from dataclasses import replace

import numpy as np
import pytest

import taubr
from taubr.counts.counts import TallyKey
from taubr.counts.tally import ALL
from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.totals import Totals
from taubr.stages import load_samples

from support import config
from tagged import MODES, SIMULATED, simulate, tagged_rows

K = len(MODES) + 1
FORCED = MODES.index("pi")
RNG = np.random.default_rng(3)
GENERIC = simulate(RNG, 300, SIMULATED)
SIGNAL = simulate(RNG, 300, SIMULATED) | {"mode0": np.full(300, FORCED)}
# T of two generic productions and of the signal MC. The last column is of no mode.
TOTALS = np.array([[900.0, 1100, 2100, 700, 0], [1500, 800, 1700, 1200, 0], [0, 0, 5000, 0, 0]])
SCALES = {"first": 1.0, "second": 0.25, "signal": 0.5}
LAYOUTS = ["two sides", "one candidate", "forced tau alone"]


def skimmed_pair_sums(totals, layout, *, pairs=True, counts_decays=False):
    """Return the pair sums of the first len(totals) productions, whose `generated` are the given T."""
    productions = {}
    events = {}
    for (name, scale), total in zip(SCALES.items(), totals, strict=False):
        productions[name] = {"scale": scale, "generated": dict(zip(MODES, total[:-1].tolist(), strict=True))}
        events[name] = GENERIC
    if "signal" in productions:
        productions["signal"] |= {"forced": "pi", "generated": {"pi": float(totals[2, FORCED])}}
        events["signal"] = SIGNAL
    content = {
        "mc": {"weight": "w", "productions": productions},
        "data": {"expected": 1},
        "modes": {name: f"mode == {code}" for code, name in enumerate(MODES)},
        "selections": {name: f"seen == {code}" for code, name in enumerate(MODES)},
    }
    if layout == "two sides":
        content |= {"pairs": pairs, "candidates": [{"mode": f"mode{k}", "seen": f"seen{k}"} for k in (0, 1)]}
    else:
        content |= {"pairs": {"other": {"mode": "tag_mode"}}, "event_id": "event"}
        if layout == "forced tau alone" and "signal" in events:
            events["signal"] = SIGNAL | {"seen0": np.full(300, FORCED)}  # so it never tags the other tau
        events = {name: tagged_rows(sample) for name, sample in events.items()}
    counts = sum(taubr.fill(content, sample, f"productions.{name}") for name, sample in events.items())

    if counts_decays:
        # What a tree of generated decays leaves, if it has no truth of their partners.
        content = config(content, mc__productions__signal__generated={"pi": {"tree": "decays", "expression": "1"}})
        key = TallyKey("productions.signal")
        signal = replace(counts.tallies[key], outside=np.array([totals[2], totals[2]]))
        counts = replace(counts, tallies={**counts.tallies, key: signal})
    return pair_sums(Totals(load_samples(content), counts))


def generated_pairs(sums):
    return sums.tally.sums[ALL].reshape(K, K)


@pytest.mark.parametrize(
    ("n_samples", "layout", "options"),
    [
        *((n_samples, "two sides", {}) for n_samples in (1, 2)),
        *((3, layout, {}) for layout in LAYOUTS),
        (3, "two sides", {"pairs": False}),
        (3, "two sides", {"counts_decays": True}),
    ],
)
def test_the_derivatives_by_the_totals_against_numerical_differences(n_samples, layout, options):
    totals = TOTALS[:n_samples]
    by_total = skimmed_pair_sums(totals, layout, **options).by_total
    assert by_total.shape == (K, K, totals.size)
    for position in np.flatnonzero(totals):
        step = np.zeros(totals.shape)
        step.flat[position] = 0.01
        above = generated_pairs(skimmed_pair_sums(totals + step, layout, **options))
        below = generated_pairs(skimmed_pair_sums(totals - step, layout, **options))
        numerical = (above - below) / 0.02
        assert numerical.any()
        np.testing.assert_allclose(by_total[:, :, position], numerical, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("layout", "counts_decays"), [*((layout, False) for layout in LAYOUTS), ("two sides", True)])
def test_signal_mc_has_partners_as_in_the_generic_productions(layout, counts_decays):
    generic = generated_pairs(skimmed_pair_sums(TOTALS[:2], layout))
    signal = generated_pairs(skimmed_pair_sums(TOTALS, layout, counts_decays=counts_decays)) - generic
    np.testing.assert_allclose(generic.sum(axis=1), TOTALS[0] + 0.25 * TOTALS[1])

    shares = generic.sum(axis=1) / generic.sum()
    events = 0.5 * 5000 / (1 + shares[FORCED]) if counts_decays else 0.5 * 5000
    expected = np.zeros((K, K))
    expected[FORCED] += events * shares
    if layout != "forced tau alone":
        expected[:, FORCED] += events * shares
    np.testing.assert_allclose(signal, expected, atol=1e-9)
