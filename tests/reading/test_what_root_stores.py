"""Things in files written by ROOT that change the counts without showing in a branch's values."""

import numpy as np
import pytest

import taubr

from support import COUNTING, cli, config, has_warning, in_root, needs, saved

pytestmark = [pytest.mark.slow, needs(module="ROOT")]


def test_collections_whose_counters_share_a_name():
    in_root("""
    struct Track { float p; };
    struct Side { std::vector<Track> tracks; int n = 0; float* e = nullptr; //[n]
    };
    void make() {
      TFile file("data.root", "RECREATE"); TTree tree("t", ""); Side sides[2]; float ones[] = {1, 1, 1};
      tree.Branch("tag", &sides[0], 32000, 99); tree.Branch("sig", &sides[1], 32000, 99);
      for (int entry = 0; entry < 1000; ++entry) {
        for (int k : {0, 1}) {
          sides[k].n = (entry + k) % 2 ? 1 : 3; sides[k].e = ones; sides[k].tracks.assign(sides[k].n, {1});
        }
        tree.Fill();
      }
      tree.Write();
    }""")
    for member in ("tracks.p", "e"):
        selections = {"s": f"sum(tag.{member}) == 1 && sum(sig.{member}) == 3"}
        assert taubr.run(config(COUNTING, selections=selections, data__files="data.root")).data_counts == [500]


def test_a_trees_own_weight():
    in_root("""
    void make() {
      for (int k : {0, 1}) {
        TFile file(Form("mc_%d.root", k), "RECREATE"); TNtupleD tree("t", "", "x"); TH1D all("all", "", 1, 0, 1);
        for (int entry = 0; entry < 1000; ++entry) {
          all.Fill(0.5); if (entry < 950) { double x = entry < (k ? 200 : 900); tree.Fill(&x); }
        }
        tree.SetWeight(k ? 0.1 : 1); file.Write();
      }
    }""")
    modes = {"a": {"truth": "x >= 0", "generated": {"histogram": "all", "bin": 1}}}
    content = {"mc": {"files": "mc_*.root"}, "data": {"expected": 1e4}, "modes": modes, "selections": {"s": "x == 1"}}
    for declared, efficiency, generated in ((None, 0.55, 2000), (False, 0.55, 2000), (True, 920 / 1100, 1100)):
        result = taubr.run(config(content, mc={"files": "mc_*.root", "tree_weight": declared}))
        assert (result.efficiency.item(), result.generated.item()) == pytest.approx((efficiency, generated))
        assert has_warning(result, "SetWeight", "`tree_weight: true`") == (declared is None)
    residuals = np.repeat([1, 0, 0.1, 0], [900, 100, 200, 800]) - efficiency * np.repeat([1, 0.1], 1000)
    assert result.efficiency_errors.item() == pytest.approx(np.linalg.norm(residuals) / 1100)
    assert "SetWeight" in cli("check", saved(content)).stderr
