"""A made-up state for the storage tests. As a script: write it and read it back on every rank.

python stored_state.py DIRECTORY NX NY METHOD... [--split BYTES]
"""

import argparse
import os
from pathlib import Path

import numpy as np

from parqlb.kinds.evolution.calculation import write_snapshot
from parqlb.model.lattice import Lattice
from parqlb.parallel import decomposition
from parqlb.parallel.world import get_world
from parqlb.storage import checkpoint, shared_file

HISTORY = {"step": np.arange(0, 10, 2), "autocorrelation": np.exp(1j * np.arange(5.0))}
ATTRIBUTES = {
    "step": 8,
    "time": 0.25,
    "deck": "[lattice]\n; Δx\n",
    "note": "",
    "length_unit": "nm",
    "is_unitary": True,
    "probe_positions": np.array([[0.0, 1.0], [2.0, 3.0]]),
}


def pattern(components, rows, columns):
    """Exact values that name their own place."""
    c, i, j = np.ix_(np.arange(components), np.array(rows, int), np.array(columns, int))
    return (1 + c + 8 * i) + 1j * (j + 0.5)


class Array:
    def __init__(self, data, block):
        self.data, self.components, self.block = data, len(data), block

    def read(self, rows):
        return self.data[:, rows]

    def write(self, rows, data):
        self.data[:, rows] = data


def write_files(directory, block, prefix=""):
    state = {"K": Array(pattern(2, block.rows, block.columns), block)}
    checkpoint.write_checkpoint(
        directory / f"{prefix}state.h5", block.world, state, HISTORY, ATTRIBUTES
    )
    psi = Array(pattern(4, block.rows, block.columns), block)
    lattice = Lattice(*block.shape, lx=2.0 * block.shape[0], ly=0.5 * block.shape[1])
    write_snapshot(directory / f"{prefix}psi.h5", lattice, block, psi.read, ATTRIBUTES)


def read_back(path, block):
    state = Array(np.zeros((2, len(block.rows), len(block.columns)), complex), block)
    header = checkpoint.read_header(path)
    checkpoint.read_state(path, header, block.world, {"K": state})
    return header, state.data


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("directory", type=Path)
    parser.add_argument("shape", type=int, nargs=2)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--split", type=int, default=shared_file.MAX_WRITE_BYTES)
    arguments = parser.parse_args()
    shared_file.MAX_WRITE_BYTES = arguments.split
    # Slabs of one row, gathered in twos for a snapshot, so that some ranks run out of rows.
    decomposition.Block.slabs.__defaults__ = (1,)
    shared_file.GATHERED_BYTES = 800
    block = decomposition.decompose(tuple(arguments.shape), get_world())
    empty = block.world.gather(any(s.start == s.stop for s in block.slabs()))
    for method in arguments.methods:
        os.environ["PARQLB_IO"] = method
        write_files(arguments.directory, block, f"{method}-")
        _, data = read_back(arguments.directory / f"{method}-state.h5", block)
        assert np.array_equal(data, pattern(2, block.rows, block.columns))
    if block.world.is_root:
        print(f"grid {block.grid}, ranks with an empty slab: {sum(empty)}")
