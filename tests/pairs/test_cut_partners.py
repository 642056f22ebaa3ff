"""A cut on the generated taus, which may keep one tau of an event and drop the other."""

import awkward as ak
import numpy as np
import pytest
from identities.analysis import Analysis, Folder
from identities.checking import assert_same, run
from identities.events import DATA_RATIOS, MODES, OTHER_DECAY
from identities.options import Options

import taubr

TAGGED = Options(seed=1, layout="lists", pairs=True, partner_cut="tag", normalisation="decays")


def with_generated(config, expression="mode == {}", **keys):
    for code, mode in enumerate(MODES):
        config["modes"][mode]["generated"] |= {"expression": expression.format(code), **keys}
    return config


@pytest.mark.parametrize("layout", ["lists", "sides", "rows"])
def test_a_truth_tree_whose_cut_splits_events_is_warned_of_and_is_right_without_it(tmp_path, layout):
    analysis = Analysis(TAGGED.but(layout=layout, generated="tree"), Folder(tmp_path))
    assert "partner_dropped_by_cut" in run(with_generated(analysis.config(), cut="p > 1.2")).warning_codes
    result = analysis.result()  # whose preselection has that condition
    assert not result.warnings
    assert (np.abs(result.branching_ratios - DATA_RATIOS) < 3 * result.errors).all()


def test_a_cut_that_splits_events_in_the_samples_own_tree_is_warned_of(tmp_path):
    config = Analysis(TAGGED.but(generated="expression"), Folder(tmp_path)).config()
    config["mc"]["cut"] = "p > 1.2"
    by_cut = run(config)
    assert "partner_dropped_by_cut" in by_cut.warning_codes
    by_expression = run(with_generated(config, "mode == {} and p > 1.2"))
    assert "partner_dropped_by_cut" not in by_expression.warning_codes
    assert_same(by_cut, by_expression, "the condition in each expression")


def test_a_cut_may_drop_the_copies_of_a_tau(tmp_path):
    """Each tau is twice in the generator's record, and a quarter of them are of no mode."""
    analysis = Analysis(TAGGED.but(generated="expression", other_decays="unselected"), Folder(tmp_path))
    config = with_generated(analysis.config(), "record == {}", cut="is_last")
    samples = {}
    for name in ("mc", "data"):
        events = analysis.events(name)
        columns = {column: events[column] for column in ("mode", "seen", "p", "good")}
        columns["record"] = np.tile(events["mode"], 2)
        columns["is_last"] = np.tile([False, False, True, True], (len(events["mode"]), 1))
        samples[name] = {column: ak.from_regular(values) for column, values in columns.items()}
    assert (analysis.events("mc")["mode"] == OTHER_DECAY).any()
    result = taubr.solve(config, sum(taubr.fill(config, arrays, name) for name, arrays in samples.items()))
    assert "partner_dropped_by_cut" not in result.warning_codes
    np.testing.assert_allclose(result.branching_ratios, analysis.result().branching_ratios, rtol=1e-9)
