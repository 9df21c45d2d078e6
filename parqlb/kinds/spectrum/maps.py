"""The sums that become a spectrum's LDOS maps, with their noise, for each way of making them.

With f = √(Gaussian), the mean of |f(H) r|² over random vectors r is the LDOS. On each site it
scatters by its own mean, as any speckle does. methods/diagonal.py has two ways to avoid that.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.schedule import MapMethod, Recurrence
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.diagonal import Factors, probing_variance
from parqlb.methods.moments import TRUNCATION, sampling_factor
from parqlb.operators.vectors import ALL_ROWS, Stack, Vector, own_sites
from parqlb.storage.results import BlockDataset

Arrays = dict[str, np.ndarray]

NAMES = "ldos_map", "ldos_map_error"
_SERIES_ERROR = 4 * TRUNCATION  # relative; f's series is cut short, and enters twice


class Maps:
    """This rank's block of the sums, of the shape (map, valley, component, row, column).

    `unit` is the size of a cell over the weight of all momenta together.
    """

    def __init__(self, setup: StaticSetup, method: MapMethod, count: int, unit: float) -> None:
        self._setup, self._method, self._unit, block = setup, method, unit, setup.block
        valleys, self._momenta = len(setup.valleys), setup.momenta.size
        shape = count, valleys, setup.components, len(block.rows), len(block.columns)
        with setup.world.together():
            self._sums = np.zeros(shape)
            # A few momenta may give a site all its LDOS, so its noise is that of the squares.
            self._has_squares = method.is_random and self._momenta > 1
            self._squares = np.zeros(shape if self._has_squares else (0, *shape[1:]))
        #: The random vectors in each valley, of all momenta.
        self.vectors = np.zeros(valleys, int)
        #: For each map and valley, a squared error and the squared value that it belongs to.
        self._noise = np.zeros((count, valleys, 2))

    def add(self, job: Recurrence, filtered: Sequence[Vector]) -> None:
        """Add the filtered vectors of a recurrence. That of a probe measures the noise."""
        self.vectors[job.valley] += self._method.is_random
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
        self._mirror()

    def add_factors(self, job: Recurrence, factors: Sequence[Factors]) -> None:
        """Add the maps of a whole sector."""
        for index, each in enumerate(factors):
            self._sums[index, job.valley] += each.diagonal.reshape(self._sums.shape[2:])
            self._noise[index, job.valley] += each.left_over**2, each.trace**2
        self._mirror()

    def datasets(self, measured: np.ndarray | None, is_due: bool) -> dict[str, BlockDataset]:
        """Return the maps, and their errors with those `measured`. They are NaN until `is_due`."""

        def mean(index: int) -> np.ndarray:
            return self._sums[index] / np.where(is_due, self._divisors, np.nan)

        def error(index: int) -> np.ndarray:
            noise = self._noise_of(index, mean(index))
            return noise if measured is None else noise + measured[index, :, :, None, None]

        leading, block = self._sums.shape[:3], self._setup.block
        reads = zip(NAMES, (mean, error), strict=True)
        return {name: BlockDataset(leading, float, block, read) for name, read in reads}

    def largest_noise(self) -> float:
        """Return the largest random error of any finished map. It is collective."""
        noise = (self._noise_of(k, sums / self._divisors) for k, sums in enumerate(self._sums))
        return self._setup.world.max(max((each.max(initial=0) for each in noise), default=0.0))

    def fields(self) -> dict[str, Stack]:
        """Return the arrays over the grid that a checkpoint holds."""
        sums, squares = ([v for m in each for v in m] for each in (self._sums, self._squares))
        block = self._setup.block
        return Stack.named("maps", block, sums) | Stack.named("squares", block, squares)

    def history(self) -> Arrays:
        """Return the small arrays that a checkpoint holds, and that a resume fills in."""
        return {"map_vectors": self.vectors} if self._method.is_random else self.results()

    def results(self) -> Arrays:
        return {} if self._method.is_random else {"map_noise": self._noise}

    def recover(self, results: Mapping[str, Any]) -> None:
        """Take the sums back from the datasets of a run. `vectors` must have been set."""
        self._noise[...] = results.get("map_noise", 0)
        measured = results.get("measured_ldos_map_error", np.zeros(self._sums.shape[:3]))
        for index in range(len(self._sums)):
            own = index, *own_sites(self._setup.block)
            mean = np.nan_to_num(results["ldos_map"][own])
            self._sums[index] = mean * np.nan_to_num(self._divisors)
            if self._has_squares and self._unsampled.all():
                noise = results["ldos_map_error"][own] - measured[index, :, :, None, None]
                variance = np.maximum(noise**2 - (_SERIES_ERROR * mean) ** 2, 0)
                self._squares[index] = 2 * variance * self._divisors**2 / self._unsampled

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
            return np.hypot(spread, _SERIES_ERROR * mean)
        if self._method.is_random:
            shares = [sampling_factor(count, self._setup.size) for count in self.vectors]
        else:
            shares = [math.sqrt(error / (value or 1)) for error, value in self._noise[index]]
        factors = np.reshape([math.hypot(each, _SERIES_ERROR) for each in shares], (-1, 1, 1, 1))
        if self._method.name != "eigenstates":
            return mean * factors
        # The states that are left out lie in the Gaussian's tails, and may be anywhere.
        highest = self._setup.world.max(np.nan_to_num(mean).max(initial=0))
        return (0 * mean + highest) * factors

    def _measure(self, index: int, job: Recurrence, weights: np.ndarray) -> None:
        colouring, block, world = self._method.colouring, self._setup.block, self._setup.world
        assert colouring is not None
        colours = colouring.colours(block.rows, block.columns)
        variance = probing_variance(weights, colours, colouring.size, world)
        self._noise[index, job.valley] += variance, world.sum(np.array([weights.sum()]))[0] ** 2

    def _mirror(self) -> None:
        """Give K′ the maps of K, if those alone are run since time reversal relates the two."""
        setup = self._setup
        if not self._method.is_random and len(setup.valleys) > 1 and setup.time_reverses_valleys:
            self._sums[:, 1, setup.hamiltonians[0].sector.reversed_components] = self._sums[:, 0]
            self._noise[:, 1] = self._noise[:, 0]
