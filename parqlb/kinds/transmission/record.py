"""The record of a transmission's results, which is spread over the ranks."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from parqlb.methods.slicing.landauer import Solution
from parqlb.methods.slicing.widths import Total
from parqlb.operators.vectors import PlainVector
from parqlb.parallel.decomposition import Block
from parqlb.parallel.parcels import exchange
from parqlb.parallel.world import World
from parqlb.runner.calculation import Arrays
from parqlb.storage.results import BlockDataset

#: The values that each valley has at each energy.
SCALARS = (
    *("conductance", "conductance_error", "transmission_error", "unitarity", "fano"),
    *("waves", "slices", "wave_error"),
)

#: The index of a valley and that of an energy, and what was found there.
Entry = tuple[int, int, Solution, Total]


class Record:
    """The results at so many energies, for the modes of these `numbers`. Methods are collective.

    Rank 0 holds the `scalars`. Each rank holds the `modes` of its own stretch of energies.
    """

    def __init__(self, world: World, valleys: int, energies: int, numbers: range) -> None:
        self._world, self._valleys, self._numbers = world, valleys, numbers
        self._block = block = Block(
            (energies, len(numbers)), (world.size, 1), (world.rank, 0), world
        )
        #: The indices of this rank's energies.
        self.own = slice(block.rows.start, block.rows.stop)
        with world.together():
            shape = valleys, energies * world.is_root
            self.scalars = {name: np.full(shape, np.nan) for name in SCALARS}
            #: The modes for a checkpoint, which takes complex numbers and so has them in pairs.
            self.pairs = PlainVector(
                replace(block, shape=(energies, (len(numbers) + 1) // 2)), valleys
            )
            self.pairs.values.fill(complex(math.nan, math.nan))
        self.modes = self.pairs.values.view(float)[..., : len(numbers)]

    def add(self, entries: Iterable[Entry]) -> None:
        """Enter what this rank has found, which goes to the ranks that hold it."""
        world, energies = self._world, self._block.shape[0]
        scalars, modes = [], defaultdict(list)
        for valley, number, solution, total in entries:
            scalars.append((valley, number, _scalars(solution, total)))
            holder = ((number + 1) * world.size - 1) // energies
            modes[holder].append((valley, number, self._of_modes(solution)))
        for parcel in exchange(world, {0: scalars}).values():
            for valley, number, values in parcel:
                for name, value in values.items():
                    self.scalars[name][valley, number] = value
        for rows in exchange(world, modes).values():
            for valley, number, row in rows:
                self.modes[valley, number - self.own.start] = row

    def restore(self, history: Arrays) -> None:
        """Take over a checkpoint's history, which in an earlier release also had the modes."""
        if self._world.is_root:
            self.scalars = {name: np.array(history[name]) for name in SCALARS}
        if "transmission" in history:
            self.modes[...] = history["transmission"][:, self.own]

    def dataset(self, read: Callable[[int], np.ndarray]) -> BlockDataset:
        """Return a dataset (valley, energy, ky), of which `read` gives this rank's part."""
        return BlockDataset((self._valleys,), float, self._block, read)

    def _of_modes(self, solution: Solution) -> np.ndarray:
        row = np.zeros(len(self._numbers))
        places = np.arange(solution.numbers.start, solution.numbers.stop) - self._numbers.start
        is_kept = (places >= 0) & (places < len(row))  # the others are open only on the right
        row[places[is_kept]] = solution.scattering.transmission[is_kept]
        return row


def _scalars(solution: Solution, total: Total) -> dict[str, float]:
    conductance = float(total.conductance)
    return {
        "conductance": conductance,
        "conductance_error": float(total.error),
        "transmission_error": float(solution.errors[0].max(initial=0)),
        "unitarity": solution.scattering.unitarity,
        "fano": min(1, float(total.noise) / conductance) if conductance > 0 else math.nan,
        "waves": solution.waves,
        "slices": solution.slices,
        "wave_error": float(solution.wave_error),
    }
