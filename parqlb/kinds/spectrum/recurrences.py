"""The recurrences of a spectrum, each with its first term, its operator and its filters."""

import math
from functools import lru_cache, partial
from typing import cast

import numpy as np

from parqlb.kinds.spectrum.pilots import Asked
from parqlb.kinds.spectrum.schedule import Recurrence, Schedule
from parqlb.kinds.spectrum.sectors import Scaling, Sectors
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.expansion import expand
from parqlb.methods.moments import gaussian
from parqlb.model.lattice import layer_widths
from parqlb.operators.backend import STEP, Operator
from parqlb.operators.shared_noise import SharedNoise
from parqlb.operators.vectors import PointVector, RandomBasis, fill

_SEEDS_APART = 2**40  # those of two momenta, as no two seeds of a user are
_KEPT_POINTS = 1024  # of 3 kB each; on a strained sheet, one takes longer than a short recurrence
_NUDGE = 1e-9  # of a cell
_TAPER = 8  # cells of a pilot's noise, over which its vectors fade towards an absorbing layer


class Recurrences:
    """Sets a group's backend to work on each job of a schedule. Methods are collective on it.

    Each momentum has random vectors of its own.
    """

    def __init__(
        self, schedule: Schedule, sectors: Sectors, scaling: Scaling, asked: Asked, seed: int
    ) -> None:
        setup, method, terms = schedule.setup, schedule.method, schedule.filter_terms
        self._setup, self._sectors, self._scaling = setup, sectors, scaling
        self.backend = sectors.backend
        #: The height of each map's Gaussian.
        self.peak = gaussian(np.zeros(()), asked.broadening).item()
        self._asked, self._method, self._seed = asked, method, seed
        filters = {centre: self._filter_weights(centre, terms) for centre in set(scaling.centres)}
        self._filters = [filters[centre] for centre in scaling.centres]
        self._point = lru_cache(_KEPT_POINTS)(self._interpolation)
        self._basis = lru_cache(len(setup.valleys))(self._random_basis)

    def begin(self, job: Recurrence) -> None:
        """Give the backend the first term of a recurrence, and all else that it needs."""
        first = self.backend.even
        if job.point is None:
            fill(first, partial(self._random_vector, job))
        else:
            place = (self._method.probes if job.for_maps else self._asked.points)[job.point]
            at_rest, momentum = self._point(job.valley, *place), self._sectors.momenta[job.momentum]
            at_rest.at_momentum(self._setup.sheet.lattice, momentum).write_to(first, job.component)
        self.backend.begin(*self._arguments(job))

    def resume(self, job: Recurrence, overlaps: np.ndarray, norm: float) -> None:
        """Go on with a recurrence whose terms have been restored."""
        self.backend.resume(*self._arguments(job), overlaps, norm)

    def _arguments(self, job: Recurrence) -> tuple[Operator, int, np.ndarray]:
        """Return the operator, the products and the filters' weights of a recurrence."""
        weights = self._filters[job.valley] if job.for_maps else np.zeros((0, 0))
        centres, radius = self._scaling
        operator = self._sectors.operator(job.momentum, job.valley, centres[job.valley])
        operator.radius = radius
        return operator, STEP * job.steps, weights

    def _filter_weights(self, centre: float, terms: int) -> np.ndarray:
        """Return the series of each map's Gaussian, or of its root, as a column."""
        scale, radius = self._setup.energy_scale, self._scaling.radius

        def function(offset: float, x: np.ndarray) -> np.ndarray:
            values = gaussian(offset + scale * radius * x, self._asked.broadening)
            return values if self._method.is_by_eigenstates else np.sqrt(values)

        offsets = scale * centre - self._asked.map_energies
        series = [expand(partial(function, offset), 2 * terms)[:terms] for offset in offsets]
        return np.reshape(series, (-1, terms)).T

    def _random_vector(self, job: Recurrence, rows: slice) -> np.ndarray:
        """Return a random vector, on the sites of its colour or on those that a DOS counts."""
        basis, block = self._basis(job.momentum, job.valley), self.backend.block
        if job.for_maps and (colouring := self._method.colouring):
            is_own = colouring.colours(block.rows[rows], block.columns) == job.vector
            return basis.vector(0, rows) * is_own
        values = basis.vector(job.vector, rows)
        if job.for_maps or not layer_widths(self._setup.sheet.lattice):
            return values
        return values * np.outer(self._window(0)[block.rows[rows]], self._window(1)[block.columns])

    def _interpolation(self, valley: int, x: float, y: float) -> PointVector:
        setup, lattice = self._setup, self._setup.sheet.lattice
        # Midway between two sites, round-off must not give a larger box's point other neighbours.
        if setup.is_trial or setup.request.chosen:
            x, y = np.add((x, y), lattice.cartesian(_NUDGE * lattice.dx, _NUDGE * lattice.dy))
        # A file's surface is known only on and around each rank's own block.
        block, found = self.backend.block, None
        shares = np.divide(lattice.box_coordinates(x, y), (lattice.lx, lattice.ly)) + 0.5
        row, column = np.clip(shares * block.shape, 0, np.subtract(block.shape, 1)).astype(int)
        is_own = int(row) in block.rows and int(column) in block.columns
        with block.world.together():
            if is_own:
                found = PointVector.at(setup.hamiltonians[valley], x, y)
        return cast(PointVector, block.world.broadcast(found, block.world.first_rank(is_own) or 0))

    def _random_basis(self, momentum: int, valley: int) -> RandomBasis | SharedNoise:
        hamiltonian = self._sectors.hamiltonian(momentum, valley)
        seed = self._seed + _SEEDS_APART * momentum
        block, drawn_on = self.backend.block, self._setup.noise_grid
        if drawn_on is None or drawn_on == block.shape:
            return RandomBasis(hamiltonian, block, seed)
        return SharedNoise(hamiltonian, block, seed, drawn_on, of_a_run=True)

    def _window(self, axis: int) -> np.ndarray:
        """Return the factor of a DOS's vectors on each row or column.

        A sharp edge would give each grid other noise. So a pilot's vectors fade
        smoothly, and are scaled to stand for the interior.
        """
        setup, lattice = self._setup, self._setup.sheet.lattice
        if setup.noise_grid is None or axis not in layer_widths(lattice):
            return np.sqrt(counted_shares(setup, axis))
        half, side = setup.interior[axis][1], (lattice.lx, lattice.ly)[axis]
        taper = min(_TAPER * side / setup.noise_grid[axis], half)
        depth = np.clip((half - np.abs(_centres(setup, axis))) / taper, 0, 1)
        smooth = depth - np.sin(2 * np.pi * depth) / (2 * np.pi)
        return smooth * math.sqrt(2 * half / side / np.mean(smooth**2))


def counted_shares(setup: StaticSetup, axis: int) -> np.ndarray:
    """Return the share of each row or column that lies outside the absorbing layers.

    A given grid counts whole cells. The area must not depend on one that is chosen.
    """
    (low, high), centres = setup.interior[axis], _centres(setup, axis)
    lattice = setup.sheet.lattice
    if setup.request.chooses_grid and axis in layer_widths(lattice):
        return np.clip((high - np.abs(centres)) / (lattice.dx, lattice.dy)[axis] + 0.5, 0, 1)
    return 1.0 * ((low <= centres) & (centres < high))


def _centres(setup: StaticSetup, axis: int) -> np.ndarray:
    lattice = setup.sheet.lattice
    return (lattice.x, lattice.y)[axis](np.arange(lattice.shape[axis]), 1e-6).ravel()
