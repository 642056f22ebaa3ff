# Files on a server. To try it: python -m http.server --bind 127.0.0.1 --directory configs/inputs 8000
# With the extra `xrootd`, a file may also be root://server//store/mc_*.root
mc: {files: 'http://127.0.0.1:8000/demo_mc.root', weight: weight}
data: {files: 'http://127.0.0.1:8000/demo_data.root'}

modes:
  three_prong: Tau_trueMode in [7, 8]
  one_prong: rest
selections:
  three_prong: Tau_nTrk > 1
  one_prong: Tau_nTrk == 1
