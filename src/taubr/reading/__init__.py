"""Reading input files. No other part of the package opens one.

- `storage/` fetches ranges of bytes from a disk, a web server or XRootD.
- `rootfile` finds the objects in a ROOT file, and `keys` tells whether the file was closed.
- `trees/` turns the branches of TTrees and RNTuples into flat arrays, through uproot's public interface.
- `fast/` does the slow steps of that by itself. It alone knows uproot's internals, and only `readers` imports it.
- `histograms` and `tables/` read histograms and correction tables.
"""
