"""The moments of a spectrum, summed over its momenta and over groups of its random vectors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.schedule import Recurrence
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.methods.moments import Moments
from parqlb.operators.backend import require_bounded

Arrays = dict[str, np.ndarray]


class MomentSums:
    """So many moments of the DOS and of each point, which are the same on every rank.

    A vector or a point counts once its last momentum is done. Their weights add up to `measure`.
    """

    def __init__(
        self, setup: StaticSetup, points: int, count: int, cell: float, measure: float
    ) -> None:
        self._setup, self._cell, valleys = setup, cell, len(setup.valleys)
        self._weights = np.full(setup.momenta.size, measure / setup.momenta.size)
        self._of_dos = np.zeros((valleys, GROUPS, count))
        self._in_group = np.zeros((valleys, GROUPS), int)
        self._of_points = np.full((points, valleys, setup.components, count), np.nan)
        self._open_dos = np.zeros((valleys, count))
        self._open_points = np.zeros_like(self._of_points)

    @property
    def vectors(self) -> int:
        """The random vectors that are done in every valley."""
        return int(self._in_group.sum(axis=1).min())

    def add(self, job: Recurrence, moments: np.ndarray) -> None:
        """Add the moments of a finished recurrence, if they serve the DOS or a point."""
        moments = moments[: self._of_dos.shape[-1]]
        require_bounded(moments)
        moments, is_last = self._weights[0] * moments, job.momentum == len(self._weights) - 1
        if job.for_dos:
            self._open_dos[job.valley] += moments
            if is_last:
                self._of_dos[job.valley, job.vector % GROUPS] += self._open_dos[job.valley]
                self._in_group[job.valley, job.vector % GROUPS] += 1
                self._open_dos[job.valley] = 0
        elif job.point is not None and not job.for_maps:
            total = self._open_points[job.point, job.valley, job.component]
            total += moments / self._cell
            if is_last:
                self._close_point(job, self._of_points[job.point], total)

    def stored(self, vectors: int, centres: np.ndarray, radii: np.ndarray) -> Moments:
        """Return the moments as the results of a run with so many vectors hold them."""
        groups, basis = max(1, min(vectors, GROUPS)), np.array(self._setup.size)
        sums = self._of_dos[:, :groups], self._in_group[:, :groups], self._of_points
        return Moments(*sums, centres, radii, basis, self._weights)

    def history(self) -> Arrays:
        """Return the arrays that a checkpoint holds, and that a resume fills in."""
        found = {"moments": self._of_dos, "vectors_in_group": self._in_group}
        found["ldos_moments"] = self._of_points
        if len(self._weights) > 1:
            found |= {"open_moments": self._open_dos, "open_ldos_moments": self._open_points}
        return found

    def recover(self, results: Mapping[str, Any]) -> None:
        """Take the sums back from the datasets of a run that had none open."""
        groups = results["moments"].shape[1]
        self._of_dos[:, :groups] = results["moments"]
        self._in_group[:, :groups] = results["vectors_in_group"]
        self._of_points[...] = results["ldos_moments"]
        self._open_dos[...] = self._open_points[...] = 0

    def _close_point(self, job: Recurrence, of_point: np.ndarray, total: np.ndarray) -> None:
        of_point[job.valley, job.component] = total
        # K′ at −k has what K has at k, and the momenta hold both.
        if len(of_point) > 1 and self._setup.time_reverses_valleys:
            turned = self._setup.hamiltonians[0].sector.reversed_components
            of_point[1, turned[job.component]] = total
