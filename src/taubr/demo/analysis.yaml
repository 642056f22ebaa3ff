# Edit this, then: taubr run analysis.yaml
title: Tau branching ratios from simulated Z decays

mc:
  files: demo_mc.root
  weight: weight                # the generator's; some are negative

data:
  files: demo_data.root

backgrounds:                    # ten times the data's luminosity
  dimuon: {files: demo_dimuon.root, scale: {value: 0.1, error: 0.002}}
  bhabha: {files: demo_bhabha.root, scale: {value: 0.1, error: 0.004}}

# Each event has two candidates. An expression over the Tau_ branches has a value for each.
define:
  p_min: 1.5                    # try others: taubr scan analysis.yaml p_min 1 2 3 4
  is_electron: Tau_eop > 0.82 and Tau_muHits == 0
  is_muon: Tau_eop < 0.25 and Tau_muHits >= 2
  single_hadron: Tau_nTrk == 1 and not (is_electron or is_muon)
  bare: single_hadron and Tau_nPi0 == 0 and Tau_mass < 0.55
  two_electrons: is_electron and other(is_electron)   # as in a Bhabha event

preselection:                   # named steps give a cutflow
  momentum: Tau_p > p_min
  acceptance: abs(Tau_cosTheta) < 0.92
  bhabha_veto: not two_electrons
pairs: true                     # that veto makes an electron's efficiency depend on how the other tau decayed

modes:                          # `reference` is only shown; here it is the truth behind the data
  e: {truth: Tau_trueMode == 1, reference: 0.178, label: '$e^-\bar{\nu}_e\nu_\tau$'}
  mu: {truth: Tau_trueMode == 2, reference: 0.174, label: '$\mu^-\bar{\nu}_\mu\nu_\tau$'}
  pi: {truth: Tau_trueMode == 3, reference: 0.108, label: '$\pi^-\nu_\tau$'}
  K: {truth: Tau_trueMode == 4, reference: 0.007, label: '$K^-\nu_\tau$'}
  pipi0: {truth: Tau_trueMode == 5, reference: 0.255, label: '$\pi^-\pi^0\nu_\tau$'}
  pi2pi0: {truth: Tau_trueMode == 6, reference: 0.093, label: '$\pi^-2\pi^0\nu_\tau$'}
  3pi: {truth: Tau_trueMode == 7, reference: 0.090, label: '$2\pi^-\pi^+\nu_\tau$'}
  3pipi0: {truth: Tau_trueMode == 8, reference: 0.045, label: '$2\pi^-\pi^+\pi^0\nu_\tau$'}
  other: {truth: rest, fixed: {value: 0.050, error: 0.001}}

selections:
  e: Tau_nTrk == 1 and is_electron
  mu: Tau_nTrk == 1 and is_muon
  pi: bare and Tau_dedx > -2.2
  K: bare and Tau_dedx <= -2.2
  pipi0: single_hadron and Tau_nPi0 == 1
  pi2pi0: single_hadron and Tau_nPi0 > 1
  3pi: Tau_nTrk in [2, 3] and Tau_nPi0 == 0
  3pipi0: Tau_nTrk in [2, 3] and Tau_nPi0 > 0

normalisation: sample           # the number of decays comes from the preselected data

derived:
  mu_over_e: mu / e
  three_prong: '`3pi` + `3pipi0`'

systematics:
  calorimeter_scale:
    up: {replace: {Tau_eop: 1.003 * Tau_eop}}
    down: {replace: {Tau_eop: 0.997 * Tau_eop}}
  tracking: {relative: 0.003, selections: [3pi, 3pipi0]}

plots:                          # data against the MC, at the measured ratios
  momentum: {of: Tau_p, bins: {count: 50, low: 0, high: 50}, label: 'Momentum (GeV)'}
  mass: {of: Tau_mass, selections: [pipi0, 3pi], label: 'Visible mass (GeV)'}

cross_checks:                   # the analysis again, with the exact error of the difference
  barrel: {preselection: abs(Tau_cosTheta) < 0.7}
  fast: {define: {p_min: 5}}
