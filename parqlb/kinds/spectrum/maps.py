"""The sums that become a spectrum's LDOS maps, with their noise, for each way of making them.

With f = √(Gaussian), the mean of |f(H) r|² over random vectors r is the LDOS. On each site it
scatters by its own mean, as any speckle does. methods/diagonal.py has two ways to avoid that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.schedule import MAPS, Recurrence, Schedule
from parqlb.methods.diagonal import probing_variance
from parqlb.methods.moments import REACH, sampling_factor
from parqlb.operators.vectors import ALL_ROWS, Stack, Vector, own_sites
from parqlb.parallel.decomposition import Block
from parqlb.parallel.groups import Groups
from parqlb.storage.checkpoint import GroupArray
from parqlb.storage.results import BlockDataset

Arrays = dict[str, np.ndarray]

NAMES = "ldos_map", "ldos_map_error"
_COLLECTED_BYTES = 2**22  # of small maps, which travel together


class Maps:
    """The sums of the shape (map, valley, component, row, column), on this rank's `block`.

    The first group keeps them. Each other holds only what it adds in one round, until `collect`.
    `unit` is the size of a cell over the weight of all momenta together. Rounding may `shift`
    a level by so many broadenings.
    """

    def __init__(
        self, schedule: Schedule, groups: Groups, block: Block, unit: float, shift: float
    ) -> None:
        setup, method = schedule.setup, schedule.method
        self._setup, self._method, self._unit = setup, method, unit
        # A level that is n broadenings off changes by n times its shift, and counts up to REACH.
        # The series of f is cut short too, and enters twice.
        self._floor = REACH * shift + 4 * math.erfc(schedule.reach / math.sqrt(2))
        self._groups, self._block, self._is_keeper = groups, block, groups.index == 0
        valleys, self._momenta = len(setup.valleys), schedule.momenta
        self._leading = schedule.maps, valleys, setup.components
        is_copied = schedule.stages[-1 if method.is_random else MAPS].valleys < valleys
        self._partners = schedule.partners if is_copied else None
        # A few momenta may give a site all its LDOS, so its noise is that of the squares.
        self._has_squares = method.is_random and self._momenta > 1
        with groups.world.together():
            self._clear(self._is_keeper)
        #: The random vectors in each valley, of all momenta.
        self.vectors = np.zeros(valleys, int)

    def add(self, job: Recurrence, filtered: Sequence[Vector]) -> None:
        """Add the filtered vectors of a recurrence. That of a probe measures the noise."""
        self._open()
        for index, field in enumerate(filtered):
            if job.point is not None:
                self._measure(index, job, np.abs(field.read(ALL_ROWS)) ** 2)
                continue
            for rows in field.block.slabs():
                values = field.read(rows)
                density = values.real**2 + values.imag**2
                self._sums[index, job.valley, :, rows] += density
                if self._has_squares:
                    self._squares[index, job.valley, :, rows] += density**2

    def add_diagonal(self, index: int, valley: int, values: np.ndarray, noise: np.ndarray) -> None:
        """Add the flattened map of a whole sector."""
        self._open()
        self._sums[index, valley] += values.reshape(self._sums.shape[2:])
        self._noise[index, valley] += noise

    def collect(self) -> None:
        """Hand the first group what the others have added. It is collective."""
        peers = self._groups.peers
        if peers.size > 1:
            self._open()
            count = max(1, _COLLECTED_BYTES // self._sums[0].nbytes)
            for sums in (self._sums, self._squares, self._noise):
                for part in np.split(sums, range(count, len(sums), count)):
                    if (total := peers.sum_on_root(part)) is not None:
                        part[...] = total
        if not self._is_keeper:
            self._clear(False)
        elif self._partners:  # a symmetry gives K′ the maps of K
            for of_map in (*self._sums, *self._squares):
                of_map[1, self._partners] = of_map[0]
            self._noise[:, 1] = self._noise[:, 0]

    def datasets(self, measured: np.ndarray | None, is_due: bool) -> dict[str, BlockDataset]:
        """Return the maps, and their errors with those `measured`. They are NaN until `is_due`."""

        def mean(index: int) -> np.ndarray:
            return self._sums[index] / np.where(is_due, self._divisors, np.nan)

        def error(index: int) -> np.ndarray:
            noise = self._noise_of(index, mean(index))
            return noise if measured is None else noise + measured[index, :, :, None, None]

        reads = zip(NAMES, (mean, error) if self._is_keeper else [lambda _: None] * 2, strict=True)
        return {name: BlockDataset(self._leading, float, self._block, read) for name, read in reads}

    def largest_noise(self) -> float:
        """Return the largest random error of any finished map. It is collective."""
        maps = enumerate(self._sums if self._is_keeper else ())
        noise = (self._noise_of(index, sums / self._divisors) for index, sums in maps)
        return self._setup.world.max(max((each.max(initial=0) for each in noise), default=0.0))

    def fields(self) -> dict[str, GroupArray]:
        """Return the arrays over the grid that a checkpoint holds."""
        sums, squares = ([v for m in each for v in m] for each in (self._sums, self._squares))
        stacks = Stack.named("maps", self._block, sums)
        stacks |= Stack.named("squares", self._block, squares)
        alone = self._groups.division._replace(groups=1)
        first = replace(self._groups, division=alone, index=0 if self._is_keeper else None)
        return {
            name: GroupArray(first, self._block, each.components, each if self._is_keeper else None)
            for name, each in stacks.items()
        }

    def history(self) -> Arrays:
        """Return the small arrays that a checkpoint holds."""
        return {"map_vectors": self.vectors} if self._method.is_random else self.results()

    def results(self) -> Arrays:
        return {} if self._method.is_random else {"map_noise": self._noise}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take the noise back from rank 0's checkpoint or results. It is collective."""
        self._noise[...] = self._setup.world.on_root(lambda: stored.get("map_noise", 0))
        self._noise *= self._is_keeper

    def recover(self, results: Mapping[str, Any]) -> None:
        """Take the sums back from the datasets of a run. `vectors` must have been set."""
        measured = results.get("measured_ldos_map_error", np.zeros(self._leading))
        for index in range(len(self._sums) if self._is_keeper else 0):
            own = index, *own_sites(self._block)
            mean = np.nan_to_num(results["ldos_map"][own])
            self._sums[index] = mean * np.nan_to_num(self._divisors)
            if self._has_squares and self._unsampled.all():
                noise = results["ldos_map_error"][own] - measured[index, :, :, None, None]
                variance = np.maximum(noise**2 - (self._floor * mean) ** 2, 0)
                self._squares[index] = 2 * variance * self._divisors**2 / self._unsampled

    def _open(self) -> None:
        if not self._sums.size:
            self._clear(True)

    def _clear(self, has_sites: bool) -> None:
        """Begin with empty sums. Without `has_sites` they take no memory."""
        block, (count, *parts) = self._block, self._leading
        shape = *parts, len(block.rows) * has_sites, len(block.columns)
        self._sums = np.zeros((count, *shape))
        self._squares = np.zeros((count * self._has_squares, *shape))
        #: For each map and valley, a squared error and the squared value that it belongs to.
        self._noise = np.zeros((*self._leading[:2], 2))

    @property
    def _divisors(self) -> np.ndarray:
        """What each valley's sums are divided by."""
        counts = self.vectors if self._method.is_random else 0 * self.vectors + self._momenta
        return np.where(counts, counts * self._unit, np.nan)[:, None, None, None]

    @property
    def _unsampled(self) -> np.ndarray:
        """The share of each valley's basis that its random vectors have left out."""
        return 1 - self.vectors[:, None, None, None] / (self._momenta * self._setup.size)

    def _noise_of(self, index: int, mean: np.ndarray) -> np.ndarray:
        if self._has_squares:  # the mean square of a speckle is twice its variance
            spread = np.sqrt(self._squares[index] / 2 * self._unsampled) / self._divisors
            return np.hypot(spread, self._floor * mean)
        if self._method.is_random:
            shares = [sampling_factor(count, self._setup.size) for count in self.vectors]
        else:
            shares = [math.sqrt(error / (value or 1)) for error, value in self._noise[index]]
        factors = np.reshape([math.hypot(each, self._floor) for each in shares], (-1, 1, 1, 1))
        if not self._method.is_by_eigenstates:
            return mean * factors
        # The states that are left out lie in the Gaussian's tails, and may be anywhere.
        highest = self._block.world.max(np.nan_to_num(mean).max(initial=0))
        return (0 * mean + highest) * factors

    def _measure(self, index: int, job: Recurrence, weights: np.ndarray) -> None:
        colouring, block, world = self._method.colouring, self._block, self._block.world
        assert colouring is not None
        colours = colouring.colours(block.rows, block.columns)
        variance = probing_variance(weights, colours, colouring.size, world)
        self._noise[index, job.valley] += variance, world.sum(np.array([weights.sum()]))[0] ** 2
