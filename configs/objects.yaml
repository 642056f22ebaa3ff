# Members of objects by their dotted names, in a tree in a folder, in a file with an awkward name.
# std::vector branches and aliases that are stored in the tree need nothing special either.
mc:
  files: 'inputs/objects 12:30.root'
  tree: analysis/taus
data: {expected: 20000}

modes:
  lepton: tau.truth.mode <= 2 and tau.truth.mode > 0
  hadrons: rest
selections:
  lepton: tau.id.lepton
  hadrons: not tau.id.lepton
