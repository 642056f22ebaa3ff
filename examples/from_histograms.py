"""Solve from histograms that you have filled yourself."""

import hist
import numpy as np

import taubr

NAMES = ["pi", "rho"]
rng = np.random.default_rng(1)


def simulate(decays, rho_share):
    """What each decay is, and which selection takes it."""
    is_rho = rng.random(decays) < rho_share
    has_photons = rng.random(decays) < np.where(is_rho, 0.85, 0.05)
    seen = np.where(rng.random(decays) < 0.8, np.where(has_photons, "rho", "pi"), "none")
    return np.where(is_rho, "rho", "pi"), seen


# Names that an axis lacks go to its overflow bin, which counts as unselected.
truth, seen = simulate(200_000, rho_share=0.5)
matrix = hist.Hist.new.StrCat(NAMES, name="truth").StrCat(NAMES, name="seen").Weight().fill(truth, seen)
_, recorded = simulate(50_000, rho_share=0.7)
data = hist.Hist.new.StrCat(NAMES).Double().fill(recorded)

config = {"modes": NAMES, "selections": NAMES}
counts = taubr.from_histograms(config, selected=matrix, truth_axis="x", data=data, total=len(recorded))
result = taubr.solve(config, counts)
print(result)
print(result.hist("efficiency")["rho", "pi"])
