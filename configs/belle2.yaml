# Belle II: flat rows that hold both taus, with the mode codes stored as doubles. The ntuple is skimmed.
mc: {files: inputs/belle2_mc.root, tree: tau}
data: {files: inputs/belle2_data.root, tree: tau}

candidates:                            # data never use `mode`, so they need not have its branches
  - {mode: tauMinusMCMode, tracks: minus_nTracks, lepton: minus_isLepton}
  - {mode: tauPlusMCMode, tracks: plus_nTracks, lepton: plus_isLepton}
event_id: [__run__, __event__]         # an event may have several rows

modes:
  lepton:                              # N_j from a tree of all generated events, a side at a time
    truth: mode in [1, 2]
    generated: {expression: 'mode in [1, 2]', tree: generated}
  three_prong:                         # or from a cutflow histogram
    truth: mode in [7, 8]
    generated: {histogram: cutflow, bin: three_prong}
  one_prong:
    truth: rest
    generated: {histogram: cutflow, bin: 2}

selections:
  lepton: tracks == 1 and lepton
  one_prong: tracks == 1 and not lepton
  three_prong: tracks > 1

normalisation: unitarity
