# Each mode has its own MC, skimmed from a known number of decays. No truth branch and no `mc` section are needed.
data:
  files: inputs/skim_data.root
  cut: run >= 3                        # chooses the data; a cut for data and MC alike is the `preselection`

modes:
  lepton: {files: inputs/skim_lepton.root, generated: 10000}
  one_prong: {files: inputs/skim_one_prong.root, generated: 10000}
  three_prong: {files: inputs/skim_three_prong.root, generated: 10000}

selections:
  lepton: nTrk == 1 and lepton
  one_prong: nTrk == 1 and not lepton
  three_prong: nTrk > 1

normalisation: unitarity
