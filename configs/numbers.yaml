# No files at all. Rows are selections and columns are modes.
modes: [pi, pipi0]
selections: [no_photon, photons]
efficiency:
  selected: [[7810, 1620], [440, 14350]]
  generated: [10000, 22000]
fractions:
  values: [0.1032, 0.1711]
  covariance: [[9.3e-7, -1.8e-7], [-1.8e-7, 1.4e-6]]
