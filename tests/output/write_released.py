"""Write this version's counts and results files into released/, where the tests hold later versions to them.

Run it from the top of the project while the format is not yet released, and never for that format afterwards:

    PYTHONPATH=tests python tests/output/write_released.py
"""

from pathlib import Path

import taubr
from taubr.output.root import FORMAT_VERSION

from support import simulate

# The events are filled from memory and there is no table, so the files name no path and solve in any folder.
CONFIG = {
    "title": f"Written in format {FORMAT_VERSION}",
    "mc": {"weight": "w"},
    "define": {"least": 1},
    "preselection": {"moving": "p > least"},
    "modes": {"a": "mode == 0", "b": "mode == 1", "c": {"truth": "rest", "fixed": {"value": 0.3, "error": 0.01}}},
    "selections": {"x": {"of": "x", "bins": [-1, 0.5, 1.5, 4]}},
    "normalisation": "unitarity",
    "pairs": True,
    "backgrounds": {"f": {"scale": {"value": 0.1, "error": 0.01}}},
    "systematics": {
        "s": {"up": {"replace": {"x": "x + 0.1"}}},
        "r": {"replicas": {"count": 2, "scale_factor": "1 + (0.02 * {} - 0.01) * (x < 0.5)"}},
    },
    "plots": {"n": "floor(x)"},
    "cross_checks": {"fast": {"define": {"least": 3}}},
    "periods": {"exp:7": {}},
}


def main():
    samples = {
        "mc": simulate(1, 6000, taus=2),
        "data": simulate(2, 4000, taus=2),
        "backgrounds.f": simulate(3, 500, taus=2),
    }
    counts = sum(taubr.fill(CONFIG, events, f"exp:7/{name}") for name, events in samples.items())
    folder = Path(__file__).with_name("released") / f"format-{FORMAT_VERSION}"
    taubr.save(taubr.solve(CONFIG, counts), folder, report=False)
    taubr.save_counts(counts, folder / "counts.root")


if __name__ == "__main__":
    main()
