"""A skim that keeps single taus, beside a truth tree that has both, where the modes leave some decays out."""

import awkward as ak
import numpy as np
import pytest
from identities.analysis import Analysis, Folder
from identities.options import Options

import taubr

from support import assert_covariance, config, write

SIMULATED = (0.35, 0.35, 0.3)
TRUE = (0.5, 0.3, 0.2)
EVENTS = 5000


def mode(truth):
    return {"truth": truth, "generated": {"expression": truth, "tree": "truth"}}


CONTENT = {
    "mc": {"files": "mc.root", "tree": "Events"},
    "data": {"files": "data.root", "tree": "Events"},
    "modes": {"a": mode("mode == 0"), "b": mode("mode == 1")},
    "selections": {"a": "mode == 0", "b": "mode == 1"},
}


def write_samples(is_kept):
    """Write the MC and the data, each with the taus that pass, and return the MC's generated modes."""
    for name, seed, ratios in (("data", 2, TRUE), ("mc", 1, SIMULATED)):
        rng = np.random.default_rng(seed)
        modes = rng.choice(3, 2 * EVENTS, p=ratios)
        taus = ak.unflatten(ak.zip({"mode": modes, "p": rng.exponential(2 + 2 * modes)}), np.full(EVENTS, 2))
        kept = taus[is_kept(taus)]
        kept = kept[ak.num(kept) > 0]
        write(f"{name}.root", {"mode": kept.mode, "p": kept.p}, others={"truth": {"mode": taus.mode}})
    return modes


def assert_true(result, ratios=TRUE):
    assert (np.abs(result.branching_ratios - ratios[: len(result.modes)]) < 3 * result.errors).all()


def test_the_truth_tree_shows_the_decays_that_leave_no_candidate():
    modes = write_samples(lambda taus: (taus.mode < 2) & (taus.p > 1))
    taubr.save_counts(taubr.count(CONTENT), "counts.root")
    counts = taubr.load_counts("counts.root")

    shares = taubr.solve(CONTENT, counts)
    assert shares.warning_codes == ("shares_of_listed_modes",)
    partners = modes[np.arange(len(modes)) ^ 1]
    share_of_no_mode = np.mean(partners[modes < 2] == 2)
    assert shares.warnings[0].startswith(f"{share_of_no_mode:.1%} of")
    assert_true(shares, np.divide(TRUE, sum(TRUE[:2])))

    with_number = config(CONTENT, normalisation={"decays": 2 * EVENTS})
    assert_true(taubr.solve(with_number, counts))
    expected = taubr.solve(config(with_number, data={"expected": 2 * EVENTS}), counts)
    assert expected.branching_ratios.sum() == pytest.approx(1 - share_of_no_mode)


def test_a_mode_for_the_rest_gives_the_ratios_of_the_whole_sample():
    write_samples(lambda taus: taus.p > 3)
    guessed = taubr.run(CONTENT)
    assert guessed.warning_codes == ("other_decays_uncounted",)
    assert guessed["a"].value < TRUE[0] - 4 * guessed["a"].error  # so the warning is needed

    with_rest = config(CONTENT, modes__c=mode("mode >= 2") | {"truth": "rest"}, selections__c="mode >= 2")
    result = taubr.run(with_rest)
    assert result.warning_codes == ()
    assert_true(result)

    write_samples(lambda taus: taus.p > 0)
    whole = taubr.run(config(CONTENT, modes={"a": "mode == 0", "b": "mode == 1"}, preselection="p > 3"))
    np.testing.assert_allclose(result.branching_ratios[:2], whole.branching_ratios, rtol=1e-9)
    assert_covariance(result.covariance[:2, :2], whole.covariance, 0.05)


def test_a_skim_of_lone_rows_has_the_errors_of_the_whole_sample_beside_partners_of_no_mode(tmp_path):
    options = Options(seed=1, layout="rows with tags", pairs=True, other_decays="unselected", normalisation="decays")
    whole = Analysis(options, Folder(tmp_path))
    assert_covariance(whole.but(generated="tree").result().covariance, whole.result().covariance, 1e-6)
