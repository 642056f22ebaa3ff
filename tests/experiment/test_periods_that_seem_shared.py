"""Periods that must get no complaint: separate signal MC of one size, and two tags with a background."""

import numpy as np
import pytest
from identities.analysis import Analysis, Folder
from identities.checking import assert_same, overlaid, run
from identities.events import DATA_RATIOS, branches
from identities.options import Options

import taubr

SIGNAL_OF_ONE_SIZE = Options(seed=967, layout="one candidate", mc="forced", periods="own files")
TAGS = {
    "e_tag": {"preselection": "good and other(good and seen == 0)"},
    "mu_tag": {"preselection": "good and other(good and seen == 1)"},
}


def filled(analysis, config):
    """The result from each period's own arrays."""
    counts = []
    for period in ("early", "late"):
        for name, sample in (("productions.first", "mc"), ("productions.second", "second"), ("data", "data")):
            arrays = branches(analysis.events(f"{sample}_{period}"), analysis.options.layout)
            counts.append(taubr.fill(config, arrays, f"{period}/{name}"))
    return taubr.solve(config, sum(counts))


@pytest.mark.parametrize(
    ("late", "codes"), [({}, set()), ({"preselection": "good and p > 1.5"}, {"periods_assumed_independent"})]
)
def test_arrays_of_signal_mc_that_have_only_their_size_in_common_are_separate(tmp_path, late, codes):
    analysis = Analysis(SIGNAL_OF_ONE_SIZE, Folder(tmp_path))
    config = overlaid(analysis.config(), {"periods": {"late": late}})
    from_arrays = filled(analysis, config)
    assert_same(from_arrays, run(config), "filled")
    assert set(from_arrays.warning_codes) == codes


def two_tags(tmp_path):
    analysis = Analysis(Options(seed=1, layout="lists", pairs=True, normalisation="decays"), Folder(tmp_path))
    return analysis.but(backgrounds="scale").config() | {"periods": TAGS}


def test_a_background_under_two_tags_is_consistent(tmp_path):
    result = run(two_tags(tmp_path))
    assert result.ndf == 2  # of six selections, one repeats the other period's
    assert not result.warnings
    assert (np.abs(result.branching_ratios - DATA_RATIOS) < 3 * result.errors).all()


@pytest.mark.parametrize(("name", "count", "is_warned"), [("qq", 8, False), ("other", 8, False), ("qq", 30, True)])
def test_the_events_that_two_tags_share_must_have_one_background(tmp_path, name, count, is_warned):
    """The muons under the electron tag are the electrons under the muon tag."""
    backgrounds = {
        "e_tag": {"backgrounds": {"qq": {"counts": {"e": 5, "mu": 8, "pi": 9}}}},
        "mu_tag": {"backgrounds": {name: {"counts": {"e": count, "mu": 3, "pi": 12}}}},
    }
    result = run(overlaid(two_tags(tmp_path), {"backgrounds": None, "periods": backgrounds}))
    assert ("inconsistent_background" in result.warning_codes) == is_warned
