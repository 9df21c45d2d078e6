"""The moments of a spectrum, summed over its momenta and over groups of its random vectors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.precision import level_shift
from parqlb.kinds.spectrum.schedule import Recurrence, Schedule
from parqlb.kinds.static_setup import GROUPS
from parqlb.methods.moments import Moments

Arrays = dict[str, np.ndarray]


class MomentSums:
    """The moments of the DOS and of each point. Only rank 0 holds them, and adds to them.

    A vector or a point counts once its last momentum is done. Their weights add up to `measure`.
    """

    NAMES = "moments", "ldos_moments", "open_moments", "open_ldos_moments"

    def __init__(self, schedule: Schedule, cell: float, measure: float) -> None:
        setup, valleys = schedule.setup, len(schedule.setup.valleys)
        count = schedule.moments if setup.world.is_root else 0
        self._setup, self._copies, self._cell = setup, schedule.copies, cell
        self._partners = schedule.partners
        self._weights = np.full(schedule.momenta, measure / schedule.momenta)
        self._of_dos = np.zeros((valleys, GROUPS, count))
        self._of_points = np.full((schedule.points, valleys, setup.components, count), np.nan)
        self._open_dos = np.zeros(self._of_dos.shape) if schedule.momenta > 1 else self._of_dos
        self._open_points = np.zeros(self._of_points.shape)
        #: The random vectors that count in each valley. Every rank knows these.
        self.vectors = np.zeros(valleys, int)

    def add(self, job: Recurrence, moments: np.ndarray) -> None:
        """Add the moments of a finished recurrence that serves the DOS or a point."""
        moments = self._weights[0] * moments
        if job.point is None:
            valleys = slice(None) if self._copies.valleys else job.valley
            self._open_dos[valleys, job.vector % GROUPS] += moments
            return
        index = job.point, job.valley, job.component
        total = self._open_points[index] + moments / self._cell
        if job.momentum < len(self._weights) - 1:
            self._open_points[index] = total
        else:
            self._close_point(job, self._of_points[job.point], total)

    def begin_with(self, moments: np.ndarray) -> None:
        """Count the moments of `FirstVectors`. Those of K alone serve both valleys."""
        valleys, _, count = self._of_dos.shape
        self._of_dos[:, : moments.shape[1]] = moments[:valleys, :, :count]

    def close_batch(self) -> None:
        """Count the random vectors that have now been through all momenta."""
        self._of_dos += self._open_dos
        self._open_dos[...] = 0

    def stored(self, vectors: int, centres: np.ndarray, radii: np.ndarray) -> Moments:
        """Return the moments as the results of a run with so many vectors hold them."""
        groups, basis = max(1, min(vectors, GROUPS)), np.array(self._setup.size)
        sums = self._of_dos[:, :groups], self._in_group[:, :groups], self._of_points
        shift = np.array(level_shift(self._setup, radii.max()))
        return Moments(*sums, centres, radii, basis, self._weights, shift)

    def history(self) -> Arrays:
        """Return the arrays that a checkpoint holds."""
        found = {"moments": self._of_dos, "vectors_in_group": self._in_group}
        found["ldos_moments"] = self._of_points
        if len(self._weights) > 1:
            found |= {"open_moments": self._open_dos, "open_ldos_moments": self._open_points}
        return found

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take the sums back from a checkpoint, or from results, in which none is open."""
        self._open_dos[...], self._open_points[...] = 0, stored.get("open_ldos_moments", 0)
        if np.ndim(open_dos := stored.get("open_moments", 0)) == 2:  # of one vector at a time
            self._open_dos[:, self.vectors[0] % GROUPS] = open_dos
        else:
            self._open_dos[...] = open_dos
        self._of_dos[:, : stored["moments"].shape[1]] = stored["moments"]
        self._of_points[...] = stored["ldos_moments"]

    @property
    def _in_group(self) -> np.ndarray:
        return (self.vectors[:, None] + GROUPS - 1 - np.arange(GROUPS)) // GROUPS

    def _close_point(self, job: Recurrence, of_point: np.ndarray, total: np.ndarray) -> None:
        # Time reversal takes k to −k, and the momenta hold both.
        if self._copies.sublattices:
            of_point[...] = total
            return
        of_point[job.valley, job.component] = total
        if self._partners:
            of_point[1, self._partners[job.component]] = total
