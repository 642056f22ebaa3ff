# Belle II: a lepton-tagged analysis. Flat rows hold both taus, with the mode codes stored as doubles, and are skimmed.
mc: {files: inputs/belle2_mc.root, tree: tau}
data: {files: inputs/belle2_data.root, tree: tau}

candidates:                            # data never use `mode`, so they need not have its branches
  - {mode: tauMinusMCMode, tracks: minus_nTracks, lepton: minus_isLepton}
  - {mode: tauPlusMCMode, tracks: plus_nTracks, lepton: plus_isLepton}
event_id: [__run__, __event__]         # an event may have several rows

preselection: other(tracks == 1 and lepton)   # the tag
pairs: true                            # so each efficiency follows the measured leptonic ratio, and not the MC's
# If a row held one signal candidate and its tag, this would be: pairs: {other: {sigMCMode: tagMCMode}}

modes:                                 # N_jk from a tree of all generated events, a side at a time
  lepton:
    truth: mode in [1, 2]
    generated: {expression: 'mode in [1, 2]', tree: generated}
  three_prong:
    truth: mode in [7, 8]
    generated: {expression: 'mode in [7, 8]', tree: generated}
  one_prong:                           # a cutflow would serve too: generated: {histogram: cutflow, bin: one_prong}
    truth: rest
    generated: {expression: 'mode not in [1, 2, 7, 8]', tree: generated}

selections:
  lepton: tracks == 1 and lepton
  one_prong: tracks == 1 and not lepton
  three_prong: tracks > 1

normalisation:                         # 1 / nb times nb
  luminosity: {value: 32640, error: 150}
  cross_section: {value: 0.919, error: 0.003}
