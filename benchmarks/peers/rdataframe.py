"""The same count in RDataFrame, with optimised C++ and implicit threads: rdataframe.py THREADS FILE..."""

import json
import sys

import ROOT

ROOT.EnableImplicitMT(int(sys.argv[1]))
ROOT.gInterpreter.Declare("""
#pragma cling optimize(3)
using ROOT::RVecF, ROOT::RVecI;
int selection(int tracks, int pions, int hits, double eop, double dedx, double mass) {
    if (tracks == 2 || tracks == 3) return pions ? 7 : 6;
    if (tracks != 1) return 8;
    if (eop > 0.82 && hits == 0) return 0;
    if (eop < 0.25 && hits >= 2) return 1;
    if (pions) return pions == 1 ? 4 : 5;
    return mass < 0.55 ? 2 + (dedx <= -2.2) : 8;
}
RVecI selections(const RVecI &tracks, const RVecI &pions, const ROOT::RVec<unsigned char> &hits, const RVecF &eop,
                 const RVecF &dedx, const RVecF &mass, const RVecF &p, const RVecF &cosTheta) {
    RVecI rows(p.size(), 8);
    for (size_t k = 0; k < p.size(); ++k)
        if (p[k] > 1.5 && std::abs(cosTheta[k]) < 0.92)
            rows[k] = selection(tracks[k], pions[k], hits[k], eop[k], dedx[k], mass[k]);
    return rows;
}
""")
call = "selections(Tau_nTrk, Tau_nPi0, Tau_muHits, Tau_eop, Tau_dedx, Tau_mass, Tau_p, Tau_cosTheta)"
frame = ROOT.RDataFrame("Events", sys.argv[2:]).Define("row", call)
filled = frame.Histo2D(("table", "", 9, 0, 9, 9, 0, 9), "row", "Tau_trueMode", "weight")
table = [[filled.GetBinContent(row + 1, mode + 1) for mode in range(9)] for row in range(9)]
table[8] = [sum(column) for column in zip(*table, strict=True)]
print(json.dumps(table))
