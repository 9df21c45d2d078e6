"""The ranks of a group split each matrix that has a row for every one of Kubo's energy nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World


@dataclass(frozen=True)
class NodeShare:
    """The rows that one rank holds, of `count`, in a group of `size` ranks.

    An idle rank has the `rank` of `size`, and no rows. The methods are collective over the `team`.
    """

    count: int
    team: World
    size: int = 1
    rank: int = 0

    @property
    def own(self) -> slice:
        """This rank's rows. There are none if the group has more ranks than there are nodes."""
        return self._rows_of(self.rank)

    @property
    def length(self) -> int:
        """The number of this rank's rows."""
        return self.own.stop - self.own.start

    @property
    def block(self) -> Block:
        """This rank's rows of a square matrix, for a file. Without any, it only gives the sizes."""
        position = min(self.rank, self._holders - 1), 0
        return Block((self.count, self.count), (self._holders, 1), position, self.team)

    def gathered(self, part: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return some rows of a narrow matrix on all ranks, from each one's own `part`."""
        whole = np.zeros((self.count, part.shape[1]))
        whole[self.own] = part
        return self.team.sum(whole[rows])

    def scattered(self, matrix: Any) -> np.ndarray:
        """Return this rank's rows of a square matrix that the group's first rank has."""
        own: Any = np.zeros((0, self.count))
        for rank in range(self._holders):
            rows = self.team.broadcast(matrix[self._rows_of(rank)] if self.team.is_root else None)
            own = rows if rank == self.rank else own
        return own

    def transposed(self, part: np.ndarray) -> np.ndarray:
        """Return this rank's rows of the transposes of some square matrices, from its own."""
        if self.size == 1:
            return part.swapaxes(-1, -2)
        found = np.empty_like(part)
        for rank in range(self._holders):
            theirs = self.team.broadcast(part, rank)
            found[..., self._rows_of(rank)] = theirs[..., self.own].swapaxes(-1, -2)
        return found

    @property
    def _holders(self) -> int:
        return min(self.size, self.count)

    def _rows_of(self, rank: int) -> slice:
        ends = (min(self.count * each // self._holders, self.count) for each in (rank, rank + 1))
        return slice(*ends)
