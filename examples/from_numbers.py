"""Numbers in, ratios out."""

import numpy as np

import taubr

efficiency = np.array([[0.7, 0.2], [0.4, 0.6]])  # rows are selections, columns are modes
result = taubr.run(
    {
        "modes": ["pi", "rho"],
        "selections": ["no_photon", "photons"],
        "efficiency": {"values": efficiency, "errors": 0.01 * efficiency},
        "fractions": {"values": [0.126, 0.195], "errors": [0.002, 0.003]},
        "derived": {"ratio": "pi / rho"},
    }
)
print(result)
print("B(pi) =", result["pi"])
