"""Write simulated inputs for the configs in this folder: python configs/make_inputs.py"""

from pathlib import Path

import awkward as ak
import hist
import numpy as np
import uproot

from taubr.demo.files import write_samples
from taubr.demo.generator import SIMULATED_RATIOS, TRUE_RATIOS, tau_pairs

from make_b_factory import b_factory

CLASSES = ["lepton", "one_prong", "three_prong"]
rng = np.random.default_rng(7)


def classified(events, ratios):
    """Taus with the position in CLASSES of what they are and of what they look like; 3 is nothing."""
    taus = tau_pairs(rng, events, ratios)
    taus["lepton"] = (taus["eop"] > 0.82) | (taus["muHits"] >= 2)
    taus["true"] = np.array([1, 0, 0, 1, 1, 1, 1, 2, 2])[taus["trueMode"]]
    taus["seen"] = np.select([taus["nTrk"] == 0, taus["nTrk"] > 1, taus["lepton"]], [3, 2, 0], 1)
    return taus


def filled(*columns):
    histogram = hist.Hist(*(hist.axis.StrCategory(CLASSES) for _ in columns), storage=hist.storage.Weight())
    return histogram.fill(*(np.array([*CLASSES, "nothing"])[column] for column in columns))


def write_ttree(file, name, branches):
    file.mktree(name, {branch: ak.Array(values).type.content for branch, values in branches.items()}).extend(branches)


def histograms(folder):
    for part in range(2):
        mc, data = classified(20_000, SIMULATED_RATIOS), classified(10_000, TRUE_RATIOS)
        with uproot.recreate(folder / f"histograms_{part}.root") as file:
            file["mc/matrix"], file["mc/generated"] = filled(mc["true"], mc["seen"]), filled(mc["true"])
            file["data/selected"] = filled(data["seen"])
            file["data/total"] = hist.Hist.new.Regular(1, 0, 1).Double().fill(np.zeros(len(data["seen"])))


def nanoaod(folder):
    for kind in ("ttree", "rntuple"):
        taus = {name: ak.unflatten(values, 2) for name, values in classified(20_000, SIMULATED_RATIOS).items()}
        taus = ak.from_regular(ak.zip(taus))
        visible = taus[taus.true > 0]
        status = ak.where(visible.true == 2, 10, visible.trueMode > 4)
        index = ak.where(taus.true > 0, ak.local_index(taus) * (taus.true[:, 0] > 0), 17)
        reconstructed = {
            "pt": 20 + taus.p,
            "decayMode": ak.where(taus.nTrk > 1, 10, taus.nPi0 > 0),
            "idDeepTauVSjet": ak.values_astype(ak.where(taus.mass < 1.5, 7, 3), np.uint8),
            "genPartFlav": ak.values_astype(ak.where(taus.true > 0, 5, 3), np.uint8),
            "genPartIdx": index,
        }
        branches = {f"Tau_{name}": values[taus.nTrk > 0] for name, values in reconstructed.items()}
        branches |= {"GenVisTau_status": status, "genWeight": rng.choice([1.0, -1.0], len(taus), p=[0.9, 0.1])}
        with uproot.recreate(folder / f"nano_{kind}.root") as file:
            if kind == "rntuple":
                file.mkrntuple("Events", branches)
            else:
                write_ttree(file, "Events", branches)


def belle2(folder):
    for name, ratios in (("mc", SIMULATED_RATIOS), ("data", TRUE_RATIOS)):
        taus = classified(30_000, ratios)
        rows = {"__run__": np.full(30_000, 12), "__event__": np.arange(30_000)}
        truth = {"tauMinusMCMode": taus["trueMode"][0::2] * 1.0, "tauPlusMCMode": taus["trueMode"][1::2] * 1.0}
        for side, start in (("minus", 0), ("plus", 1)):
            rows |= {
                f"{side}_nTracks": taus["nTrk"][start::2] * 1.0,
                f"{side}_isLepton": taus["lepton"][start::2] * 1.0,
            }
        rows |= truth if name == "mc" else {}
        kept = (np.abs(taus["cosTheta"][::2]) < 0.8) & (taus["lepton"][0::2] | taus["lepton"][1::2])
        with uproot.recreate(folder / f"belle2_{name}.root") as file:
            write_ttree(file, "tau", {branch: values[kept] for branch, values in rows.items()})
            if name == "mc":
                write_ttree(file, "generated", truth)
                file["cutflow"] = filled(taus["true"])


def one_file_a_mode(folder):
    mc, data = classified(50_000, SIMULATED_RATIOS), classified(20_000, TRUE_RATIOS)
    samples = {name: (mc, np.flatnonzero(mc["true"] == code)[:10_000]) for code, name in enumerate(CLASSES)}
    for name, (taus, rows) in (samples | {"data": (data, np.arange(40_000))}).items():
        kept = rows[taus["p"][rows] > 3]
        with uproot.recreate(folder / f"skim_{name}.root") as file:
            write_ttree(file, "taus", {"run": kept // 2000, "nTrk": taus["nTrk"][kept], "lepton": taus["lepton"][kept]})


def objects(folder):
    taus = classified(10_000, SIMULATED_RATIOS)
    tau = ak.zip({"truth": ak.zip({"mode": taus["trueMode"]}), "id": ak.zip({"lepton": taus["lepton"]})})
    with (folder / "objects 12:30.root").open("w+b") as stream, uproot.recreate(stream) as file:
        file.mkdir("analysis").mkrntuple("taus", {"tau": ak.unflatten(tau, np.full(10_000, 2))})


if __name__ == "__main__":
    inputs = Path(__file__).parent / "inputs"
    inputs.mkdir(exist_ok=True)
    for write in (write_samples, histograms, nanoaod, belle2, objects, one_file_a_mode, b_factory):
        write(inputs)
