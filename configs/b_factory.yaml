# A B-factory analysis: a lepton tag, two periods, generic and signal MC, a PID table, and a fitted continuum.
title: Tau branching ratios opposite a lepton

candidates:                              # a row holds both taus
  - {mode: tau1_mode, tracks: tau1_nTrk, pi0s: tau1_nPi0, lepton: tau1_lepton, p: tau1_p, theta: tau1_theta, q: 1}
  - {mode: tau2_mode, tracks: tau2_nTrk, pi0s: tau2_nPi0, lepton: tau2_lepton, p: tau2_p, theta: tau2_theta, q: -1}
define:
  is_lepton: tracks == 1 and lepton
  tau_like: thrust > 0.85

preselection: other(is_lepton)           # the tag
pairs: true                              # so the efficiencies follow the measured leptonic ratio

modes:                                   # `reference` is only shown; here it is the truth behind the data
  lepton: {truth: 'mode in [1, 2]', reference: 0.352}
  h: {truth: 'mode in [3, 4]', reference: 0.115}
  3h: {truth: mode == 7, reference: 0.090}
  3hpi0: {truth: mode == 8, reference: 0.045}
  hpi0s: {truth: rest, reference: 0.398}

selections:
  lepton: tau_like and is_lepton
  h: tau_like and tracks == 1 and not lepton and pi0s == 0
  hpi0s: tau_like and tracks == 1 and not lepton and pi0s > 0
  3h: tau_like and tracks > 1 and pi0s == 0
  3hpi0: tau_like and tracks > 1 and pi0s > 0
  low_thrust: not tau_like and tracks > 0     # the control region, which fixes the continuum's scale

corrections:
  lepton_id:
    table: inputs/lepton_id.csv
    axes: {p: p, theta: theta, charge: q}     # the columns p_min, p_max, theta_min, theta_max and charge
    rows: {variable: leptonID, threshold: 0.9}
    value: data_MC_ratio
    uncorrelated: [data_MC_uncertainty_stat_up, data_MC_uncertainty_stat_dn]
    correlated: [data_MC_uncertainty_sys_up, data_MC_uncertainty_sys_dn]
    where: is_lepton
    outside: nearest
    group: PID

mc:
  scale_factor: lepton_id
  preselection_scale_factor: other(lepton_id)  # the tag is corrected too
  productions:                           # each period gives the files. The ntuples are skimmed
    generic:
      generated:
        lepton: {histogram: generated, bin: lepton}
        h: {histogram: generated, bin: h}
        3h: {histogram: generated, bin: 3h}
        3hpi0: {histogram: generated, bin: 3hpi0}
        hpi0s: {histogram: generated, bin: hpi0s}
    signal:                              # one tau of each event decays to 3hpi0
      forced: 3hpi0
      generated: {3hpi0: 20000}          # events

backgrounds:
  continuum: {scale: free}               # fitted in each period

normalisation:
  cross_section: {value: 0.919, error: 0.003}    # nb; one parameter for both periods

periods:
  run1:
    mc: {productions: {generic: {files: inputs/run1_generic.root}, signal: {files: inputs/run1_signal.root}}}
    data: {files: inputs/run1_data.root}
    backgrounds: {continuum: {files: inputs/run1_continuum.root}}
    normalisation: {luminosity: {value: 65290, error: 900}}    # 1 / nb; this period's own parameter
  run2:
    mc: {productions: {generic: {files: inputs/run2_generic.root}, signal: {files: inputs/run2_signal.root}}}
    data: {files: inputs/run2_data.root}
    backgrounds: {continuum: {files: inputs/run2_continuum.root}}
    normalisation: {luminosity: {value: 108810, error: 450}}

systematics:
  tracking: {relative: 0.005, selections: [3h, 3hpi0], group: detector}
  pi0: {relative: 0.01, selections: [hpi0s, 3hpi0], group: detector}

parameters:
  phase_space: {value: 1.97256, error: 0.00001}  # (B(e) + B(mu)) / B(e)
derived:
  B_e: lepton / phase_space
