"""The inputs of b_factory.yaml, which make_inputs.py writes with the others."""

from itertools import pairwise, product

import hist
import numpy as np
import uproot

from taubr.demo.generator import DECAYS, SIMULATED_RATIOS, TRUE_RATIOS, tau_pairs

MODES = np.array(["hpi0s", "lepton", "lepton", "h", "h", "hpi0s", "hpi0s", "3h", "3hpi0"])  # by the truth's code
P_EDGES, THETA_EDGES = [0.2, 1, 2, 3, 5], [0.2, 1.2, 2.0, 2.9]
CONTINUUM = dict.fromkeys(DECAYS, 0.02) | {"other": 0.3, "3pi": 0.24, "3pipi0": 0.34}


def true_factor(p, theta, charge):
    """The data's lepton efficiency over the MC's, which is constant within each bin of the table."""
    cells = (np.digitize(x, edges[1:-1]) for x, edges in ((p, P_EDGES), (theta, THETA_EDGES)))
    return 0.9 + 0.02 * next(cells) + 0.01 * next(cells) + 0.005 * charge


def write_table(path, rng):
    errors = ",".join(f"data_MC_uncertainty_{kind}_{side}" for kind in ("stat", "sys") for side in ("up", "dn"))
    lines, common = (
        [f"variable,threshold,charge,p_min,p_max,theta_min,theta_max,data_MC_ratio,{errors}"],
        rng.normal(0, 0.002),
    )
    for threshold, charge, p, theta in product((0.5, 0.9), (1, -1), pairwise(P_EDGES), pairwise(THETA_EDGES)):
        factor = true_factor(p[0], theta[0], charge) + common + rng.normal(0, 0.006) + 0.1 * (0.9 - threshold)
        cells = ("leptonID", threshold, "+-"[charge < 0], *p, *theta, f"{factor:.4f}", 0.006, 0.006, 0.0022, 0.0018)
        lines.append(",".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")


def events(rng, size, ratios, tracking, forced=None, is_data=False, thrust=(24, 1.5)):
    """Rows that hold both taus, before the skim."""
    sides = [
        tau_pairs(rng, size, side)
        for side in ({name: 1.0 * (name == forced) for name in DECAYS} if forced else ratios, ratios)
    ]
    flip, rows = rng.random(size) < 0.5, {"thrust": rng.beta(*thrust, size)}
    for number, charge in ((1, 1), (2, -1)):
        tau = {name: np.where(flip == (number == 1), sides[0][name][::2], sides[1][name][::2]) for name in sides[0]}
        p, theta, lepton = tau["p"] / 9, np.arccos(tau["cosTheta"]), (tau["eop"] > 0.82) | (tau["muHits"] >= 2)
        is_lost = rng.random(size) > tracking
        if is_data:
            is_lost |= lepton & (tau["nTrk"] == 1) & (rng.random(size) > true_factor(p, theta, charge))
        columns = {
            "mode": tau["trueMode"],
            "nTrk": tau["nTrk"] * ~is_lost,
            "nPi0": tau["nPi0"],
            "lepton": lepton,
            "p": p,
            "theta": theta,
        }
        rows |= {f"tau{number}_{name}": values for name, values in columns.items()}
    return rows


def write(path, rows, **others):
    has_tag = np.any([rows[f"tau{k}_lepton"] & (rows[f"tau{k}_nTrk"] == 1) for k in (1, 2)], axis=0)
    with uproot.recreate(path) as file:
        tree = file.mktree("tau", {name: values.dtype for name, values in rows.items()})
        tree.extend({name: values[has_tag] for name, values in rows.items()})
        file.update(others)


def b_factory(folder):
    rng = np.random.default_rng(11)
    write_table(folder / "lepton_id.csv", rng)
    for period, pairs, tracking in (("run1", 60_000, 0.85), ("run2", 100_000, 0.95)):
        generic = events(rng, 2 * pairs, SIMULATED_RATIOS, tracking)
        generated = hist.Hist.new.StrCat(sorted(set(MODES))).Weight()
        generated.fill(MODES[np.append(generic["tau1_mode"], generic["tau2_mode"])])
        write(folder / f"{period}_generic.root", generic, generated=generated)
        write(folder / f"{period}_signal.root", events(rng, 20_000, SIMULATED_RATIOS, tracking, forced="3pipi0"))
        write(folder / f"{period}_continuum.root", events(rng, pairs, CONTINUUM, tracking, thrust=(8, 2.5)))
        parts = (
            events(rng, rng.poisson(pairs), TRUE_RATIOS, tracking, is_data=True),
            events(rng, rng.poisson(0.4 * pairs), CONTINUUM, tracking, thrust=(8, 2.5)),
        )
        write(
            folder / f"{period}_data.root",
            {name: np.concatenate([part[name] for part in parts]) for name in generic if "mode" not in name},
        )
