"""The states that have been found. Every rank has their table, and its own block of each."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from parqlb.kinds.eigenstates.states import ROW
from parqlb.parallel.decomposition import Block
from parqlb.parallel.parcels import Area, exchange

#: The table's rows and Ψ on some block, by the number of each problem that has been solved.
Solved = Mapping[int, tuple[np.ndarray, np.ndarray]]


class FoundStates:
    """The states of the problems that are solved, on the `block` that the files are written from.

    They include those in the margins of the range. Methods are collective.
    """

    def __init__(self, block: Block, components: int) -> None:
        self._block, self._area = block, Area.of(block)
        self._shape = components, *self._area.shape
        self._solved: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __contains__(self, problem: object) -> bool:
        return problem in self._solved

    @property
    def problems(self) -> list[int]:
        """The rising numbers of the problems that are solved."""
        return sorted(self._solved)

    @cached_property
    def table(self) -> np.ndarray:
        """A row for each state, by problem and then by energy."""
        return np.concatenate([np.zeros(0, ROW), *(self._solved[n][0] for n in self.problems)])

    @property
    def states(self) -> list[np.ndarray]:
        """This rank's block of each Ψ, in the order of the table."""
        return [state for number in self.problems for state in self._solved[number][1]]

    def add(self, solved: Solved, block: Block | None) -> None:
        """Take what each rank has solved on its `block`, which an idle rank lacks."""
        world = self._block.world
        if world.size == 1:
            return self.keep(solved)
        own = block and Area.of(block)
        parcels: dict[int, dict[int, tuple[Area, np.ndarray]]] = defaultdict(dict)
        for rank, area in enumerate(self._areas):
            if own and (shared := own.shared_with(area)):
                for number, (_, states) in solved.items():
                    parcels[rank][number] = shared, states[shared.within(own)]
        speaks = block is not None and block.world.is_root
        tables = world.gather({number: solved[number][0] for number in solved if speaks})
        with world.together():
            found = {n: (rows, self.room_for(len(rows))) for t in tables for n, rows in t.items()}
        for parcel in exchange(world, parcels).values():
            for number, (shared, part) in parcel.items():
                found[number][1][shared.within(self._area)] = part
        self.keep(found)

    def room_for(self, states: int) -> np.ndarray:
        """Return an array for this rank's block of so many states. This is not collective."""
        return np.zeros((states, *self._shape), complex)

    def keep(self, solved: Solved) -> None:
        """Take states that are on the right blocks already."""
        self._solved.update(solved)
        vars(self).pop("table", None)

    @cached_property
    def _areas(self) -> list[Area]:
        return self._block.world.gather(self._area)
