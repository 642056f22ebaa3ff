"""The least that any counter must do: read and inflate the baskets. floor.py WORKERS FILE..."""

import sys
from multiprocessing import Pool
from pathlib import Path

import deflate
import uproot


def inflate(path):
    with uproot.open(path) as file, Path(path).open("rb") as stream:
        for branch in file["Events"].itervalues(filter_name=["Tau_*", "weight"]):
            for basket in range(branch.num_baskets):
                stream.seek(int(branch.member("fBasketSeek")[basket]))
                record = memoryview(stream.read(int(branch.member("fBasketBytes")[basket])))
                size, key_length = int.from_bytes(record[6:10], "big"), int.from_bytes(record[14:16], "big")
                if len(record) - key_length < size:
                    deflate.zlib_decompress(record[key_length + 9 :], size)


if __name__ == "__main__":
    with Pool(int(sys.argv[1])) as pool:
        pool.map(inflate, sys.argv[2:], 1)
