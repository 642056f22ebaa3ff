"""The same count as a coffea processor: with_coffea.py WORKERS FILE..."""

import json
import sys

from coffea import processor
from coffea.nanoevents import BaseSchema
from selections import count


class Counter(processor.ProcessorABC):
    def process(self, events):
        return {"table": count(events)}

    def postprocess(self, accumulator):
        return accumulator


if __name__ == "__main__":
    executor = processor.FuturesExecutor(workers=int(sys.argv[1]), status=False)
    runner = processor.Runner(executor, schema=BaseSchema, chunksize=500_000)
    total = runner({"mc": {"files": dict.fromkeys(sys.argv[2:], "Events")}}, processor_instance=Counter())
    print(json.dumps(total["table"].values().tolist()))
