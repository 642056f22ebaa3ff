"""Count inside a coffea processor. Run `taubr demo` first, for its files."""

from coffea import processor
from coffea.nanoevents import BaseSchema

import taubr

CONFIG = "taubr-demo/analysis.yaml"  # its `files` play no part here


class TauCounter(processor.ProcessorABC):
    def process(self, events):
        return taubr.fill(CONFIG, events, events.metadata["dataset"])

    def postprocess(self, accumulator):
        return accumulator


if __name__ == "__main__":
    files = {"mc": "mc", "data": "data", "backgrounds.dimuon": "dimuon", "backgrounds.bhabha": "bhabha"}
    fileset = {sample: {"files": {f"taubr-demo/demo_{name}.root": "Events"}} for sample, name in files.items()}
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=60_000)
    counts = runner(fileset, processor_instance=TauCounter())
    print(taubr.solve(CONFIG, counts))
