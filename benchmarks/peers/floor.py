"""The least that any counter must do: read and inflate the baskets or pages. floor.py WORKERS FILE...

Where they lie is looked up on the first run, and kept beside each file. So no tree is opened, and uproot is not loaded.
"""

import json
import os
import sys
from multiprocessing import Pool
from pathlib import Path

import cramjam
import deflate


def is_used(name):
    return name.startswith(("Tau_", "weight"))


def places_in(path):
    """The start and the length of each compressed payload."""
    import uproot

    with uproot.open(path) as file:
        events = file["Events"]
        if isinstance(events, uproot.TTree):
            branches = (branch for branch in events.branches if is_used(branch.name))
            keys = (branch.basket_key(k) for branch in branches for k in range(branch.num_baskets))
            return [(key.fSeekKey + key.fKeylen, key.fNbytes - key.fKeylen) for key in keys]
        fields = events.field_records
        owners = (fields[fields[column.field_id].parent_field_id].field_name for column in events.column_records)
        used = [number for number, name in enumerate(owners) if is_used(name)]
        pages = (page for cluster in events.page_link_list for number in used for page in cluster[number].pages)
        return [(page.locator.offset, page.locator.num_bytes) for page in pages]


def inflate(path):
    index = Path(path).with_suffix(".places")
    if not index.exists() or index.stat().st_mtime < Path(path).stat().st_mtime:
        index.write_text(json.dumps(places_in(path)))
    bytearray(31 * 2**20)  # once a block this large is freed, glibc keeps memory for reuse
    with Path(path).open("rb") as file:
        for start, length in json.loads(index.read_text()):
            payload = memoryview(os.pread(file.fileno(), length, start))
            size = int.from_bytes(payload[6:9], "little")
            if payload[:3] == b"ZL\x08":
                deflate.zlib_decompress(payload[9:], size)
            elif payload[:3] == b"ZS\x01":
                cramjam.zstd.decompress(payload[9:], output_len=size)


if __name__ == "__main__":
    with Pool(int(sys.argv[1])) as pool:
        pool.map(inflate, sys.argv[2:], 1)
