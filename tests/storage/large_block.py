"""Under mpirun: each rank writes over 2 GiB in one call, and reads it back.

mpirun -n 2 python large_block.py DIRECTORY
"""

import sys
from pathlib import Path

import h5py
import numpy as np
from stored_state import pattern

from parqlb.parallel.world import get_world
from parqlb.storage.shared_file import SharedFile

world = get_world()
path = Path(sys.argv[1]) / "large.h5"
height, width = 8448, 8192
rows = range(world.rank * height, (world.rank + 1) * height)
block = pattern(2, rows, range(width))
assert block.nbytes > 2**31
try:
    datasets = {"state": ((2, world.size * height, width), complex)}
    with SharedFile(path, world, datasets, lambda file: None) as shared:
        shared.write("state", (0, rows.start, 0), block)
        shared.finish()
    with h5py.File(path, "r") as file:
        for start in range(0, height, 256):
            stored = file["state"][:, rows.start + start : rows.start + start + 256]
            assert np.array_equal(stored, block[:, start : start + 256])
    world.barrier()
finally:
    path.unlink(missing_ok=True)
if world.is_root:
    size = block.nbytes / 2**30
    print(f"{shared.method}: {size:.2f} GiB a rank written in one call and read back")
