# CMS NanoAOD, as a TTree or an RNTuple. The truth is in another collection, which also gives N_j.
title: Hadronic tau decay modes in NanoAOD
mc:
  files: inputs/nano_*.root
  tree: Events
  weight: genWeight
  unmatched: ignore                    # jets and leptons that fake a tau: subtract them as a background
data: {expected: 50000}

define:
  # The index is -1 for a jet, and points into GenPart for a lepton, hence the test of the flavour.
  status: 'Tau_genPartFlav == 5 ? GenVisTau_status[Tau_genPartIdx] : -1'

preselection: Tau_pt > 20 && (Tau_idDeepTauVSjet & 4) != 0

modes:
  h: {truth: status == 0, generated: {expression: GenVisTau_status == 0}}
  hpi0: {truth: status == 1, generated: {expression: GenVisTau_status == 1}}
  3h: {truth: status >= 10, generated: {expression: GenVisTau_status >= 10}}

selections:
  h: Tau_decayMode == 0
  hpi0: Tau_decayMode == 1
  3h: Tau_decayMode >= 10

normalisation: unitarity
