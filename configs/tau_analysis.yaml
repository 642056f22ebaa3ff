# A whole tau analysis. `python configs/make_inputs.py` writes the inputs of every config here.
title: Tau branching ratios at the Z pole

mc:
  files: inputs/demo_mc*.root          # a path, a glob or a URL, or a list of them
  tree: Events                         # optional when a file has one tree
  weight: weight                       # the generator's: it enters n_ij and N_j
  scale_factor: 'Tau_p < 3 ? 0.998 : 1'  # a correction to the efficiency: it enters n_ij alone

data:
  files: inputs/demo_data.root

backgrounds:
  dimuon:                              # a simulated sample, scaled to the data
    files: inputs/demo_dimuon.root
    scale: {value: 0.1, error: 0.002}
  bhabha:
    files: inputs/demo_bhabha.root
    scale: {value: 0.1, error: 0.004}
  two_photon:                          # an estimate from elsewhere
    counts: {e: {value: 12, error: 6}}
    total: 14                          # how many pass the preselection

define:
  electron: Tau_eop > 0.82 && Tau_muHits == 0
  muon: Tau_eop < 0.25 && Tau_muHits >= 2
  hadron: Tau_nTrk == 1 && !electron && !muon
  three_prong: 2 <= Tau_nTrk <= 3

preselection: Tau_p > 1.5 && TMath::Abs(Tau_cosTheta) < 0.92

modes:
  e: {truth: Tau_trueMode == 1, label: '$e\nu\bar{\nu}$'}
  mu: {truth: Tau_trueMode == 2, label: '$\mu\nu\bar{\nu}$'}
  pi: {truth: Tau_trueMode == 3, label: '$\pi\nu$'}
  K:                                   # with the extra `pdg`, this can be: fixed: {pdg: S035.7}
    truth: Tau_trueMode == 4
    fixed: {value: 0.00697, error: 0.0001}
  pipi0: Tau_trueMode == 5
  pi2pi0: Tau_trueMode == 6
  3h: Tau_trueMode in [7, 8]
  other: {truth: rest, fixed: {value: 0.05, error: 0.001}}

# Seven selections for six measured modes, so the result is a least-squares fit with a chi2.
selections:
  e: Tau_nTrk == 1 && electron
  mu: Tau_nTrk == 1 && muon
  h: hadron && Tau_nPi0 == 0
  hpi0: hadron && Tau_nPi0 == 1
  h2pi0: hadron && Tau_nPi0 >= 2
  three_tracks: Tau_nTrk == 3
  three_prong: three_prong             # selections may overlap

normalisation:                         # 1 / nb times nb; or sample, unitarity, or {decays: N}
  luminosity: {value: 67570, error: 200}
  cross_section: {value: 1.48, error: 0.003}

derived:
  universality: mu / e / 0.97256
  one_prong_hadronic: pi + K + pipi0 + pi2pi0

systematics:
  momentum_scale:                      # a shifted branch
    up: {replace: {Tau_p: Tau_p * 1.01}}
    down: {replace: {Tau_p: Tau_p * 0.99}}
  radiation:                           # another weight, and with it more Bhabha events
    up: {weight: weight * (1 + 0.0005 * Tau_p), background_factor: {bhabha: 1.02}}
    samples: mc
  tracking: {relative: 0.003, selections: [three_tracks, three_prong]}
