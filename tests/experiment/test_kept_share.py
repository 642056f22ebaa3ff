"""Every run tests a `fraction` against the share of the events that its `cut` keeps."""

from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

import taubr

from support import config, write

CONTENT = {
    "mc": {"files": "mc.root"},
    "data": {"counts": {"all": 5000}},
    "define": {"is_odd": "event % 2 == 1", "is_used": "is_odd and x > 0.3"},
    "modes": {"a": {"truth": "mode == 0", "generated": 10**5}},
    "selections": {"all": "mode == 0"},
    "normalisation": {"decays": 10**6},
}


def skim(layout="rows", seed=1, n_events=4000):
    """Events of up to two taus, or in the layout "rows" of two, with the same `event` and `coin` in both."""
    rng = np.random.default_rng(seed)
    n_taus = np.full(n_events, 2) if layout == "rows" else rng.integers(0, 3, n_events)
    of_events = {"event": rng.integers(0, 10**9, n_events), "coin": rng.random(n_events)}
    of_taus = {"mode": np.zeros(n_taus.sum(), int), "x": rng.random(n_taus.sum())}
    if layout == "lists":
        return of_events | {name: ak.unflatten(values, n_taus) for name, values in of_taus.items()}
    return of_taus | {name: np.repeat(values, n_taus) for name, values in of_events.items()}


def verdict(result):
    return [code.removeprefix("fraction_") for code in result.warning_codes if code.startswith("fraction_")]


def filled(events, **changes):
    content = config(CONTENT, **changes)
    return taubr.solve(content, taubr.fill(content, events, "mc"))


@pytest.mark.parametrize("layout", ["rows", "tied rows", "lists"])
@pytest.mark.parametrize(("fraction", "expected"), [(0.4, ["too_small"]), (0.5, []), (0.6, ["too_large"]), (1, [])])
def test_in_each_layout(layout, fraction, expected):
    event_id = "event" if layout == "tied rows" else None
    assert verdict(filled(skim(layout), mc__cut="is_odd", mc__fraction=fraction, event_id=event_id)) == expected


@pytest.mark.parametrize(
    "cut",
    [
        "is_used",
        "x > 0.3 && is_odd && mode == 0",
        "(x > 0.3) * is_odd",
        "(x > 0.3) & is_odd",
        "event & 1",
        "0.25 < coin < 0.75 and x > 0.3",
    ],
)
def test_other_conditions_beside_the_random_one(cut):
    assert verdict(filled(skim(), mc__cut=cut, mc__fraction=0.5)) == []
    assert verdict(filled(skim(), mc__cut=cut, mc__fraction=0.9)) == ["too_large"]


@pytest.mark.usefixtures("small_tasks")
def test_the_share_is_that_of_all_chunks_and_is_saved():
    events = skim("lists")
    write("mc.root", events)
    content = config(CONTENT, mc__cut="coin < 0.3 and x > 0")
    taubr.save_counts(taubr.count(content, jobs=1), "counts.root")
    counts = taubr.load_counts("counts.root")
    content = config(content, mc__fraction=0.5)
    share = np.mean(events["coin"][ak.to_numpy(ak.num(events["x"])) > 0] < 0.3)
    assert f"mc.fraction is 0.5, but the `cut` keeps {share:.3g} of" in " ".join(taubr.solve(content, counts).warnings)

    # Older counts can still show a fraction that is too small.
    older = replace(counts, tallies={key: replace(tally, cut_outcomes=None) for key, tally in counts.tallies.items()})
    assert verdict(taubr.solve(content, older)) == []
    assert verdict(taubr.solve(config(content, mc__fraction=0.1), older)) == ["too_small"]


@pytest.mark.parametrize(("fraction", "expected"), [(0.2, ["too_small"]), (0.5, []), (0.8, ["too_large"])])
def test_a_background(fraction, expected):
    write("mc.root", skim())
    write("fakes.root", skim(seed=2))
    fakes = {"files": "fakes.root", "scale": 0.01, "cut": "is_used", "fraction": fraction}
    assert verdict(taubr.run(config(CONTENT, backgrounds__fakes=fakes))) == expected


def test_the_files_of_a_variation():
    events = skim()
    runs = {"Runs": {"decays": np.array([10**5])}}
    write("mc.root", events, others=runs)
    write("other.root", events | {"coin": 2 * events["coin"]}, others=runs)
    content = config(CONTENT, mc__cut="coin < 0.5", mc__fraction=0.5, systematics__generator__up__files="other.root")
    total = {"expression": "decays", "tree": "Runs"}
    result = taubr.run(config(content, mc__tree="Events", modes__a__generated=total))
    assert "of systematics.generator.up of mc." in result.warnings[result.warning_codes.index("fraction_too_large")]


@pytest.mark.slow
@pytest.mark.parametrize(("n_events", "fraction"), [(30, 0.5), (100, 0.99), (2000, 0.1), (2000, 0.5)])
def test_chance_gives_no_alarm(n_events, fraction):
    for seed in range(250):
        events = skim(seed=seed, n_events=n_events)
        assert verdict(filled(events, mc__cut=f"coin < {fraction}", mc__fraction=fraction)) == []
