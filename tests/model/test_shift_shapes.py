"""The part of a shift that stands out from its noise, on histograms whose true shift is known."""

import numpy as np
import pytest
from scipy import stats

from taubr.model.shift_noise import Noise
from taubr.model.shift_shapes import OVERALL_SIZE, WHOLE, Layout, significant_part

EDGES = np.linspace(1.5, 5, 43)
BINS = len(EDGES) - 1
LAYOUT = Layout(tuple(f"x{number}" for number in range(BINS)), {"x": list(range(BINS))})


def rows_of(x):
    """Return, for each event, a 1 in its bin and in the preselection."""
    in_bins = np.digitize(x, EDGES)[:, None] == np.arange(1, BINS + 1)
    return np.column_stack([in_bins, np.ones(len(x))])


def part_of(nominal, changes, layout=LAYOUT):
    """Return the raw shift and its significant part, from what each event adds to the template and to the shift."""
    noise = Noise(changes.T @ changes, changes.T @ nominal, nominal.T @ nominal)
    shift = changes.sum(axis=0)
    return shift, significant_part(shift, nominal.sum(axis=0), noise, event=1.0, layout=layout)


def under_a_scale(x, scale=0.01):
    return part_of(rows_of(x), (rows_of(x * (1 + scale)) - rows_of(x * (1 - scale))) / 2)


def test_a_scale_on_a_flat_spectrum_keeps_only_its_size():
    rng = np.random.default_rng(1)
    for _ in range(5):
        shift, part = under_a_scale(rng.uniform(0, 6, 20_000))
        assert part.shapes == (OVERALL_SIZE,)
        assert part.shift[:-1].sum() == pytest.approx(shift[:-1].sum())
        assert part.shift[:-1].std() < 0.1 * shift[:-1].std()


def test_a_scale_on_a_peak_keeps_the_true_shift_and_loses_the_noise():
    events = 30_000
    shift, part = under_a_scale(np.random.default_rng(2).normal(3, 0.5, events))
    up, down = (np.diff(stats.norm.cdf(EDGES / scale, 3, 0.5)) for scale in (1.01, 0.99))
    true_shift = events * (up - down) / 2

    assert part.shift[:-1] @ true_shift == pytest.approx(true_shift @ true_shift, rel=0.05)
    assert np.linalg.norm(part.shift[:-1] - true_shift) < 0.7 * np.linalg.norm(shift[:-1] - true_shift)


def test_another_sample_of_the_same_shape_seldom_shows_a_shape_however_few_its_events():
    """A template that is high by chance has a low shift, which must not pass for a shape in a falling spectrum."""
    rng = np.random.default_rng(3)
    means = np.append(200 * np.exp(-np.arange(BINS) / 8), 5000)
    with_shapes = 0
    for _ in range(200):
        nominal, other = rng.poisson(means, (2, BINS + 1)).astype(float)
        noise = Noise(np.diag(nominal + other), -np.diag(nominal), np.diag(nominal))
        with_shapes += len(significant_part(other - nominal, nominal, noise, 1.0, LAYOUT).shapes) > 1
    assert with_shapes <= stats.binom.ppf(0.999, 200, 0.01)


def test_a_factor_on_whole_bins_is_kept_whole_however_jagged():
    rng = np.random.default_rng(4)
    nominal = rows_of(rng.uniform(0, 6, 500))
    shift, part = part_of(nominal, nominal * np.append(rng.normal(0, 0.1, BINS), 0))
    assert part.shapes == (WHOLE,)
    assert np.array_equal(part.shift, shift)


def test_the_kept_shift_obeys_the_relations_between_the_rows():
    """The bins take every event, and a last selection is the union of the first ten."""

    def with_union(x):
        rows = rows_of(x.clip(1.5, 4.99))
        return np.insert(rows, BINS, rows[:, :10].sum(axis=1), axis=1)

    x = np.random.default_rng(5).normal(3, 0.7, 10_000)
    layout = Layout((*LAYOUT.names, "union"), LAYOUT.binned)
    shift, part = part_of(with_union(x), with_union(1.02 * x) - with_union(x), layout)

    assert np.abs(part.shift - shift).max() > 5
    assert part.shift[:BINS].sum() == pytest.approx(0, abs=1e-6)
    assert part.shift[:10].sum() == pytest.approx(part.shift[BINS], abs=1e-6)
    assert part.shift[-1] == 0


def test_a_migration_between_two_bins_that_take_every_candidate_is_kept():
    nominal = np.tile([1.0, 0, 1], (1000, 1))
    changes = np.outer(np.arange(1000) < 500, [-1.0, 1, 0])
    shift, part = part_of(nominal, changes, Layout(("low", "high"), {"x": [0, 1]}))
    np.testing.assert_allclose(part.shift, shift, atol=1e-6)


def test_a_real_shift_between_two_selections_that_take_every_decay_is_kept():
    """Their sum has no noise at all, as the template is a share of the decays."""

    def sides_of(x):
        return np.column_stack([x < 0.3, x >= 0.3, np.ones(len(x))]).astype(float)

    x = np.random.default_rng(6).random(2000)
    nominal = sides_of(x)
    changes = sides_of(x + 0.05) - nominal
    centred_nominal = nominal - nominal.mean(axis=0)
    centred_changes = changes - changes.mean(axis=0)
    noise = Noise(
        centred_changes.T @ centred_changes, centred_changes.T @ centred_nominal, centred_nominal.T @ centred_nominal
    )
    part = significant_part(changes.sum(axis=0), nominal.sum(axis=0), noise, 1.0, Layout(("low", "high"), {}))
    np.testing.assert_allclose(part.shift, changes.sum(axis=0), atol=1e-6)
