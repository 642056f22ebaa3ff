"""The benchmark's count in awkward, as an analyst writes it. Rows are the selections, then all; columns the modes."""

import awkward as ak
import hist
import numpy as np


def count(events):
    double = np.float64  # so that cuts on float32 are made as ROOT makes them
    electron = (events.Tau_eop > double(0.82)) & (events.Tau_muHits == 0)
    muon = (events.Tau_eop < 0.25) & (events.Tau_muHits >= 2)
    single, three = events.Tau_nTrk == 1, (events.Tau_nTrk >= 2) & (events.Tau_nTrk <= 3)
    hadron = single & ~electron & ~muon
    bare = hadron & (events.Tau_nPi0 == 0) & (events.Tau_mass < double(0.55))
    accepted = (events.Tau_p > 1.5) & (abs(events.Tau_cosTheta) < double(0.92))
    selections = [
        single & electron,
        single & muon,
        bare & (events.Tau_dedx > double(-2.2)),
        bare & (events.Tau_dedx <= double(-2.2)),
        hadron & (events.Tau_nPi0 == 1),
        hadron & (events.Tau_nPi0 > 1),
        three & (events.Tau_nPi0 == 0),
        three & (events.Tau_nPi0 > 0),
    ]
    mode = ak.to_numpy(ak.flatten(events.Tau_trueMode))
    weight = np.repeat(ak.to_numpy(events.weight), ak.to_numpy(ak.num(events.Tau_trueMode)))
    table = hist.Hist.new.Integer(0, 9).Integer(0, 9).Weight().fill(8, mode, weight=weight)
    for row, selection in enumerate(selections):
        taken = ak.to_numpy(ak.flatten(selection & accepted))
        table.fill(row, mode[taken], weight=weight[taken])
    return table
