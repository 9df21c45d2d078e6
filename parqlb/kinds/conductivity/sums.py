"""The sums of a conductivity's moments and curves, of which each group of ranks has a part."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parqlb.kinds.static_setup import GROUPS
from parqlb.methods.kubo import HALL, PARTS
from parqlb.methods.node_share import NodeShare
from parqlb.parallel.decomposition import Block
from parqlb.parallel.groups import Groups
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import GroupArray
from parqlb.storage.results import BlockDataset

WHOLE, OPEN = 0, 1  # the sums of the finished vectors, and of the one that is begun
#: The names of their moments in a checkpoint.
NAMES = "moments", "open_moments"


@dataclass(frozen=True)
class RealPair:
    """Two real arrays of shape (components, rows, columns), saved as one that is complex."""

    block: Block
    pair: np.ndarray

    @property
    def components(self) -> int:
        return self.pair.shape[1]

    def read(self, rows: slice) -> np.ndarray:
        return self.pair[0, :, rows] + 1j * self.pair[1, :, rows]

    def write(self, rows: slice, data: np.ndarray) -> None:
        self.pair[:, :, rows] = data.real, data.imag


def saved_pair(groups: Groups, block: Block, pair: np.ndarray, is_held: bool) -> GroupArray:
    """Return each group's pair of arrays for a checkpoint. A rank need not hold any of it."""
    array = RealPair(block, pair)
    if is_held:
        return GroupArray(groups, block, array.components, array)
    return GroupArray(replace(groups, index=None), block, array.components, None)


class Sums:
    """The sums of a run of so many `vectors`. Its groups add to them with no communication.

    The ranks of a group split its moments, and the first holds its curves. `collect` moves all
    that to the first group, and so the curves to rank 0.
    """

    def __init__(
        self, groups: Groups, nodes: int, valleys: int, energies: int, vectors: int
    ) -> None:
        self._groups, size = groups, groups.division.size
        rank = size if groups.is_idle else groups.team.rank
        self.share = share = NodeShare(nodes, groups.team, size, rank)
        # A checkpoint holds the matrices in pairs, so one valley has a spare one.
        self._moments = np.zeros((2, 2 * valleys + 2, share.length, nodes))
        self._of_valleys = self._moments[:, : 3 * valleys].reshape(
            2, valleys, 3, share.length, nodes
        )
        curves = np.zeros((min(vectors, GROUPS) + 1, valleys, len(PARTS), energies * (rank == 0)))
        #: Each vector's curves are added to one of `GROUPS` sums, whose scatter gives the errors.
        self._all_curves, self.curves, self._open_curves = curves, curves[:-1], curves[-1]
        #: The vectors that are finished.
        self.vectors = 0

    @property
    def in_group(self) -> np.ndarray:
        """The number of vectors in each sum of curves."""
        return (self.vectors - 1 - np.arange(GROUPS)) // GROUPS + 1

    def add(self, vector: int, valley: int, moments: np.ndarray, curves: np.ndarray) -> None:
        """Add the share of one valley at one momentum, to a finished vector or to the next."""
        is_open = vector >= self.vectors
        self._of_valleys[int(is_open), valley] += moments
        if self.share.rank == 0:
            (self._open_curves if is_open else self.curves[vector % GROUPS])[valley] += curves

    def close(self, vectors: int) -> None:
        """Count so many vectors as finished. What they still lack must be added next."""
        if vectors > self.vectors:
            self._moments[WHOLE] += self._moments[OPEN]
            self.curves[self.vectors % GROUPS] += self._open_curves
            self.forget_open()
            self.vectors = vectors

    def close_as_exact(self, vectors: int) -> None:
        """Let the open sums stand for each vector of a whole basis, in place of any others."""
        self.vectors, self._moments[WHOLE] = vectors, vectors * self._moments[OPEN]
        self.curves[...] = np.multiply.outer(self.in_group[: len(self.curves)], self._open_curves)

    def forget_open(self) -> None:
        self._moments[OPEN] = self._open_curves[...] = 0

    def collect(self) -> None:
        """Move the sums of all groups to the first. Collective."""
        peers = self._groups.peers
        for each in (*self._moments, self._all_curves) if peers.size > 1 else ():
            total = peers.sum_on_root(each)
            each[...] = 0 if total is None else total

    def reverse_time(self, share_of_k: float) -> None:
        """Make the valleys each other's time reverse. K counts for that share, and K′ for the rest.

        By Onsager's relation, σ_ij of one valley is σ_ji of the other. It follows `collect`.
        """
        if self._groups.index != 0:
            return
        moments, curves = self._of_valleys[WHOLE], self.curves.swapaxes(0, 1)

        def reverse_kp() -> None:
            moments[1, 2] = self.share.transposed(moments[1, 2])
            curves[1, :, HALL] *= -1

        reverse_kp()
        for each in (moments, curves):
            each[...] = share_of_k * each[0] + (1 - share_of_k) * each[1]
        reverse_kp()

    def dataset(self) -> BlockDataset:
        """Return the moments of the finished vectors for the results, after `collect`."""
        whole = self._of_valleys[WHOLE]
        return BlockDataset(
            whole.shape[:2], float, self.share.block, lambda i: whole[i] if self._holds else None
        )

    def saved(self) -> dict[str, GroupArray]:
        """Return the moments for a checkpoint, after `collect`."""
        first = replace(self._groups, division=self._groups.division._replace(groups=1))
        shape = self._moments.shape
        pairs = zip(NAMES, self._moments.reshape(2, 2, shape[1] // 2, *shape[2:]), strict=True)
        return {
            name: saved_pair(first, self.share.block, each, self._holds) for name, each in pairs
        }

    def history(self) -> Arrays:
        """Return the rest for a checkpoint. Only rank 0 has the curves."""
        curves = self.curves[: max(1, self.vectors)]
        found = {"curves": curves, "vectors_in_group": self.in_group}
        return found | {"open_curves": self._open_curves}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take over what rank 0 has of a checkpoint's history or of the results. Collective.

        The moments are among them, unless they have been read into `saved`.
        """
        world, team = self._groups.world, self._groups.team
        self.vectors, *are_given = world.on_root(
            lambda: (int(stored["vectors_in_group"].sum()), *(name in stored for name in NAMES))
        )
        self._all_curves[...] = 0
        if world.is_root:
            curves = stored["curves"][: len(self.curves)]
            self.curves[: len(curves)] = curves
            self._open_curves[...] = stored.get("open_curves", 0)
        if any(are_given) or self._groups.index != 0:
            self._moments[...] = 0
        for kind in np.flatnonzero(are_given) if self._groups.index == 0 else ():
            for index in np.ndindex(self._of_valleys.shape[1:3]):
                matrix = stored[NAMES[kind]][index] if team.is_root else None
                self._of_valleys[kind][index] = self.share.scattered(matrix)

    @property
    def _holds(self) -> bool:
        return self._groups.index == 0 and self.share.length > 0
