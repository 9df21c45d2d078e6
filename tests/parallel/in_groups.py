"""Five ranks form two groups of two, save and restore an array of each, and send long messages."""

import sys
from pathlib import Path

import h5py
import numpy as np

from parqlb.operators.vectors import PlainVector, own_sites
from parqlb.parallel import world as worlds
from parqlb.parallel.groups import Division, Groups
from parqlb.storage import checkpoint, shared_file
from parqlb.storage.results import BlockDataset, write_results

SHAPE = 7, 5
WHOLE = np.arange(4 * 35).reshape(4, *SHAPE) * (1 + 2j)

world, folder = worlds.get_world(), Path(sys.argv[1])
groups = Groups.of(world, Division(5, 2, 2))
assert groups.index == (0, 0, 1, 1, None)[world.rank]
assert groups.team.gather(world.rank) == ([0, 1], [2, 3], [4])[world.rank // 2]
assert groups.peers.gather(world.rank) == ([0, 2], [1, 3], [0, 2], [1, 3], [4])[world.rank]
assert list(groups.own(range(3, 8))) == ([3, 5, 7], [4, 6], [])[world.rank // 2]

block = groups.block(SHAPE)
saved, restored = (None if groups.is_idle else PlainVector(block, 2) for _ in range(2))
if saved:
    saved.values[...] = WHOLE[2 * groups.index :][:2][own_sites(block)]
for gathered_bytes in (shared_file.GATHERED_BYTES, 64):
    shared_file.GATHERED_BYTES = gathered_bytes
    path = folder / f"{gathered_bytes}.h5"
    checkpoint.write_checkpoint(
        path, world, {"a": checkpoint.GroupArray(groups, block, 2, saved)}, {}, {}
    )
    arrays = {"a": checkpoint.GroupArray(groups, block, 2, restored)}
    checkpoint.read_state(path, checkpoint.read_header(path), world, arrays)
    assert groups.is_idle or np.array_equal(restored.values, saved.values)
    with h5py.File(path, "r", locking=False) as file:
        assert np.array_equal(file["state/a"], WHOLE)

entries = BlockDataset(
    (2, 2), complex, block, lambda i: saved.values if i == groups.index else None
)
write_results(folder / "results.h5", world, {}, {"a": entries}, {})
with h5py.File(folder / "results.h5", "r", locking=False) as file:
    assert np.array_equal(file["a"], WHOLE.reshape(entries.shape))
assert np.array_equal(entries.gathered(world), WHOLE.reshape(entries.shape))

worlds.MESSAGE_BYTES = 100
assert np.array_equal(world.broadcast(WHOLE if world.rank == 3 else None, 3), WHOLE)
assert np.array_equal(world.sum(WHOLE), 5 * WHOLE)
assert np.array_equal(world.sum_on_root(WHOLE), 5 * WHOLE if world.is_root else None)
