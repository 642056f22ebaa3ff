"""A hand-written uproot script on a pool of processes: by_hand.py WORKERS FILE..."""

import json
import sys
from multiprocessing import Pool

import uproot
from selections import count


def count_file(path):
    return sum(map(count, uproot.iterate({path: "Events"}, filter_name=["Tau_*", "weight"])))


if __name__ == "__main__":
    with Pool(int(sys.argv[1])) as pool:
        print(json.dumps(sum(pool.map(count_file, sys.argv[2:], 1)).values().tolist()))
