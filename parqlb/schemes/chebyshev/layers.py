"""The absorbing layers, as a damping before and after each series."""

from typing import NamedTuple

import numpy as np

from parqlb.schemes.field import SpinorField
from parqlb.schemes.propagator import Task


class _Layer(NamedTuple):
    axis: int
    edge: int  # −x, +x, −y or +y
    lines: slice  # local
    rates: np.ndarray


class Layers:
    """Those parts of them that lie on this block. `peak` is the largest rate on the whole sheet."""

    def __init__(self, task: Task) -> None:
        sheet, block, lattice = task.sheet, task.block, task.sheet.lattice
        ends = enumerate((lattice.x(0), lattice.y(0)))
        self.peak = max(sheet.absorption(axis, end).item() for axis, end in ends)
        self._layers = []
        for axis, at in enumerate((lattice.x(block.rows), lattice.y(block.columns))):
            rates = sheet.absorption(axis, at).ravel()
            for side in (0, 1) if rates.any() else ():
                if (inside := np.flatnonzero((rates > 0) & ((at.ravel() >= 0) == side))).size:
                    lines = slice(inside[0], inside[-1] + 1)
                    self._layers.append(_Layer(axis, 2 * axis + side, lines, rates[lines]))

    def damp(self, field: SpinorField, time: float) -> np.ndarray:
        """Multiply by exp(−W time), and return the Σ |value|² that each of the four edges took."""
        taken = np.zeros(4)
        for axis, edge, lines, rates in self._layers:
            taken[edge] = field.damp(axis, lines, np.exp(-time * rates))
        return taken
