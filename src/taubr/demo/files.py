"""Writing the demo's ntuples and config."""

from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taubr.demo import generator
from taubr.errors import TaubrError
from taubr.output.staging import staged


class _Background(NamedTuple):
    """A process that gives two leptons which pass for taus.

    Attributes:
        lepton: "e" or "mu".
        rate: The mean number of its events in the data for each tau pair.
    """

    lepton: str
    rate: float


_MC_EVENTS = 200_000
_DATA_EVENTS = 100_000
_BACKGROUNDS = {"dimuon": _Background("mu", rate=0.01), "bhabha": _Background("e", rate=0.006)}
_BACKGROUND_SCALE = 0.1  # the data's luminosity over that of a background's MC, as analysis.yaml gives it


def write_demo(folder: Path) -> Path:
    """Write the demo's ntuples and config into a folder, and return the path of the config.

    A config that an earlier demo left is kept, as it may have been edited since.

    Raises:
        TaubrError: If the folder holds another analysis.
    """
    config = folder / "analysis.yaml"
    with staged(folder) as scratch:
        holds_an_analysis = config.exists() or (folder / "results").exists()
        if holds_an_analysis and not (folder / "demo_mc.root").exists():
            raise TaubrError(f"{folder} holds another analysis. Give the demo a folder of its own: taubr demo DIR")
        write_samples(scratch)
        if not config.exists():
            packaged_config = files("taubr.demo").joinpath(config.name)
            (scratch / config.name).write_bytes(packaged_config.read_bytes())
    return config


def write_samples(folder: Path, mc_events: int = _MC_EVENTS, data_events: int = _DATA_EVENTS, seed: int = 1) -> None:
    """Write demo_mc.root, demo_data.root, and a file demo_NAME.root with the MC of each background.

    Args:
        folder: Where to write them.
        mc_events: The number of tau pairs in the MC.
        data_events: The mean number of tau pairs in the data, to which the backgrounds add.
        seed: The seed of the one stream of random numbers from which all samples are drawn in turn.
    """
    rng = np.random.default_rng(seed)
    mc_taus = generator.tau_pairs(rng, mc_events, generator.SIMULATED_RATIOS)
    mc_weights = generator.generator_weights(rng, mc_events)
    samples = {"mc": generator.as_events(mc_taus, weight=mc_weights)}

    data_processes = [generator.tau_pairs(rng, rng.poisson(data_events), generator.TRUE_RATIOS)]
    for name, background in _BACKGROUNDS.items():
        expected_in_data = background.rate * data_events
        events_in_data = rng.poisson(expected_in_data)
        data_processes.append(generator.lepton_pairs(rng, events_in_data, background.lepton))

        simulated_events = rng.poisson(expected_in_data / _BACKGROUND_SCALE)
        simulated_leptons = generator.lepton_pairs(rng, simulated_events, background.lepton)
        samples[name] = generator.as_events(simulated_leptons)

    data_taus = {}
    for branch in mc_taus:
        if branch != "trueMode":  # data have no truth
            data_taus[branch] = np.concatenate([process[branch] for process in data_processes])
    samples["data"] = generator.as_events(data_taus)

    for name, branches in samples.items():
        generator.write_tree(folder / f"demo_{name}.root", [branches])
