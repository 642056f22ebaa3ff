"""The demo's ntuples and config."""

from importlib.resources import files
from pathlib import Path

import numpy as np

from taubr.demo import generator
from taubr.errors import TaubrError
from taubr.output.staging import staged

_MC_EVENTS, _DATA_EVENTS = 200_000, 100_000
_BACKGROUNDS = {"dimuon": ("mu", 0.01), "bhabha": ("e", 0.006)}  # events for each tau pair
_BACKGROUND_SCALE = 0.1  # as in the config


def write_samples(folder: Path, mc_events: int = _MC_EVENTS, data_events: int = _DATA_EVENTS, seed: int = 1) -> None:
    rng = np.random.default_rng(seed)
    taus = generator.tau_pairs(rng, mc_events, generator.SIMULATED_RATIOS)
    samples = {"mc": generator.as_events(taus, weight=generator.generator_weights(rng, mc_events))}
    recorded = [generator.tau_pairs(rng, rng.poisson(data_events), generator.TRUE_RATIOS)]
    for name, (lepton, rate) in _BACKGROUNDS.items():
        recorded.append(generator.lepton_pairs(rng, rng.poisson(rate * data_events), lepton))
        samples[name] = generator.as_events(
            generator.lepton_pairs(rng, rng.poisson(rate * data_events / _BACKGROUND_SCALE), lepton)
        )
    samples["data"] = generator.as_events(
        {name: np.concatenate([part[name] for part in recorded]) for name in taus if name != "trueMode"}
    )
    for name, branches in samples.items():
        generator.write_tree(folder / f"demo_{name}.root", [branches])


def write_demo(folder: Path) -> Path:
    """The path of the config. One that an earlier demo left, and that may have been edited since, is kept."""
    config = folder / "analysis.yaml"
    with staged(folder) as scratch:
        if (config.exists() or (folder / "results").exists()) and not (folder / "demo_mc.root").exists():
            raise TaubrError(f"{folder} holds another analysis. Give the demo a folder of its own: taubr demo DIR")
        write_samples(scratch)
        if not config.exists():
            (scratch / config.name).write_bytes(files("taubr.demo").joinpath(config.name).read_bytes())
    return config
