import pickle

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import taubr
from taubr.counts.counts import TallyKey

from support import CONFIG, assert_covariance, assert_same, config, part, simulate, write

MC, DATA = simulate(1, 3000), simulate(2, 2000, ratios=(0.3, 0.3, 0.3, 0.1))
NORMALISATIONS = st.sampled_from(["sample", "unitarity", {"decays": 3000}])
few = settings(max_examples=15)


def solved(content):
    return taubr.solve(content, taubr.fill(content, MC, "mc") + taubr.fill(content, DATA, "data"))


@few
@given(st.integers(40, 4000), st.integers(300, 4000), st.permutations(range(3)))
def test_chunks_tasks_and_the_order_of_files(chunk, task, order):
    for number in range(3):
        write(f"mc_{number}.root", part(MC, slice(1000 * number, 1000 * number + 1000)), basket=170)
    write("data.root", DATA)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("taubr.running.runner.CHUNK_ENTRIES", chunk)
        patch.setattr("taubr.running.runner.TASK_ENTRIES", task)
        assert_same(taubr.run(config(mc__files=[f"mc_{number}.root" for number in order])), solved(CONFIG))


@few
@given(st.permutations("abcd"), st.permutations(list(CONFIG["selections"])), NORMALISATIONS)
def test_the_order_of_modes_and_selections(modes, selections, normalisation):
    base = config(normalisation=normalisation)
    expected = solved(base)
    result = solved(
        config(
            base,
            modes={name: base["modes"][name] for name in modes},
            selections={name: base["selections"][name] for name in selections},
        )
    )
    order = [expected.modes.index(name) for name in result.modes]
    np.testing.assert_allclose(result.branching_ratios, expected.branching_ratios[order], rtol=1e-10)
    assert_covariance(result.covariance, expected.covariance[np.ix_(order, order)])
    np.testing.assert_allclose(
        result.efficiency,
        expected.efficiency[np.ix_([expected.selections.index(name) for name in selections], [*order, 3])],
    )
    assert result.determinant.significance == pytest.approx(expected.determinant.significance)


@few
@given(st.integers(-30, 30), NORMALISATIONS)
def test_a_common_factor_on_the_weights(exponent, normalisation):
    base = config(normalisation=normalisation)
    assert_same(solved(config(base, mc__weight=f"w * 3e{exponent}")), solved(base))


@few
@given(
    st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=3, max_size=3).filter(
        lambda rows: round(np.linalg.det(np.array(rows, float)))
    ),
    NORMALISATIONS,
)
def test_overlapping_unions_of_exclusive_selections(members, normalisation):
    exclusive = ["x < 0.5", "0.5 <= x < 1.5", "1.5 <= x < 2.5"]
    unions = [" or ".join(text for text, member in zip(exclusive, row, strict=True) if member) for row in members]
    assert_same(
        *(
            solved(config(selections=dict(zip("stu", texts, strict=True)), normalisation=normalisation))
            for texts in (unions, exclusive)
        )
    )


@pytest.mark.parametrize(
    ("size", "taus", "reach"),
    [(3, 1, 0.5), (3, 2, 1.2), (3, 3, 0.5), (3, 40, 1.2), (12, None, 2.0), (64, 2, 0.5), (64, None, 9.0), (80, 2, 1.0)],
)
def test_the_products_are_the_sum_of_the_events_outer_products(size, taus, reach):
    events = simulate(3, 400, np.full(size, 1 / size), taus)
    content = {
        "mc": {"weight": "w * (1 + p)", "scale_factor": "0.9" if taus != 2 else None},
        "modes": {f"m{k}": f"mode == {k}" for k in range(size)},
        "selections": {f"s{k}": f"abs(x - {k}) < {reach}" for k in range(size)},
    }
    tally = taubr.fill(content, events, "mc").tallies[TallyKey("mc")]
    x, mode, weight, event = (
        ak.flatten(values).to_numpy()
        for values in ak.broadcast_arrays(events["x"], events["mode"], events["w"] * (1 + events["p"]), np.arange(400))
    )
    rows = np.column_stack(
        [(np.abs(x.astype(float)[:, None] - np.arange(size)) < reach) * (0.9 if taus != 2 else 1), np.ones((len(x), 2))]
    )
    listed = np.zeros((400, size + 1, size + 2))
    np.add.at(listed, (event, mode), rows * weight[:, None])
    listed = listed.transpose(0, 2, 1).reshape(400, -1)
    np.testing.assert_allclose(tally.sums.ravel(), listed.sum(axis=0), atol=1e-9)
    probe = np.random.default_rng(0).normal(size=listed.shape[1])
    np.testing.assert_allclose(tally.covariance() @ probe, listed.T @ (listed @ probe), atol=1e-6)


def test_sums_are_in_double_precision():
    content = {"mc": {"weight": "w"}, "modes": {"m": "1"}, "selections": {"s": "1"}}
    weights = np.array([2**24, *[1] * 1001], np.float32)
    assert taubr.fill(content, {"w": weights}, "mc").tallies[TallyKey("mc")].sums[0, 0] == 2**24 + 1001


def test_counts_add_and_pickle():
    pieces = [taubr.fill(CONFIG, part(MC, rows), "mc") for rows in (slice(0), slice(1), slice(1, None))]
    total = sum(pickle.loads(pickle.dumps(counts)) for counts in [*pieces, taubr.fill(CONFIG, ak.Array(DATA), "data")])
    assert_same(taubr.solve(CONFIG, total), solved(CONFIG))


def test_chunks_with_no_candidates_at_all():
    nothing = taubr.fill(CONFIG, part(MC, ak.num(MC["x"]) == 0), "mc") + taubr.fill(
        CONFIG, part(DATA, ak.num(DATA["x"]) == 0), "data"
    )
    assert_same(
        taubr.solve(CONFIG, nothing + taubr.fill(CONFIG, MC, "mc") + taubr.fill(CONFIG, DATA, "data")), solved(CONFIG)
    )


def test_records_in_memory_by_either_spelling():
    events = ak.Array({"Tau": ak.zip({name: MC[name] for name in ("mode", "x", "p")}), "w": MC["w"]})
    content = config(mc__define={"mode": "Tau.mode", "x": "Tau_x", "p": "Tau_p"})
    assert_same(
        taubr.solve(content, taubr.fill(content, events, "mc") + taubr.fill(content, DATA, "data")), solved(CONFIG)
    )


@pytest.mark.parametrize(
    ("events", "sample", "words"),
    [
        (MC, "MC", "Did you mean 'mc'"),
        ({"x": MC["x"]}, "mc", "no field 'p'"),
        (MC | {"w": np.ones(5)}, "mc", "equal lengths"),
        ([1], "mc", "record array"),
    ],
)
def test_arrays_that_cannot_be_filled(events, sample, words):
    with pytest.raises(taubr.TaubrError, match=words):
        taubr.fill(CONFIG, events, sample)
