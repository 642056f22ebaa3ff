"""Systematic shifts, signed as an averaging group needs them. Run `taubr demo` first, for its files."""

import taubr

result = taubr.run(
    {
        "mc": {"files": "taubr-demo/demo_mc.root", "weight": "weight"},
        "data": {"expected": 1e6},
        "preselection": "Tau_p > 1.5",
        "modes": {"three_prong": "Tau_trueMode >= 7", "one_prong": "rest"},
        "selections": {"three_prong": "Tau_nTrk > 1", "one_prong": "Tau_nTrk == 1"},
        "systematics": {
            "momentum_scale": {
                "up": {"replace": {"Tau_p": "1.02 * Tau_p"}},
                "down": {"replace": {"Tau_p": "0.98 * Tau_p"}},
            },
            "lost_tracks": {"up": {"weight": "weight * (Tau_nTrk == 0 ? 1.1 : 1)"}},
            "vertexing": {"up": {"scale_factor": "Tau_nTrk == 3 ? 1.002 : 1"}},
            "trigger": {"relative": 0.001, "selections": "one_prong"},
        },
    }
)
print(result, end="\n\n")
for source, shift in result.shifts.items():
    print(f"{source:28}", *(f"{mode} {change:+.5f}" for mode, change in zip(result.modes, shift, strict=True)))
