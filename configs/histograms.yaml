# Counts that are already histogrammed, summed over the files. The selections must be exclusive.
mc:
  files: inputs/histograms_*.root
  histograms: {selected: mc/matrix, generated: mc/generated, truth_axis: x}
data:
  files: inputs/histograms_*.root
  histograms: {selected: data/selected, total: data/total}

# Matched to the bins' labels, or taken in order if there are none.
modes: [lepton, one_prong, three_prong]
selections: [lepton, one_prong, three_prong]
