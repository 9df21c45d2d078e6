"""Each code that is raced on the barrier, set up from a grid and one more number."""

import math
from abc import ABC, abstractmethod

import numpy as np

from benchmarks.peers import barrier
from parqlb import Lattice, Sheet, Simulation, Spinor


def cell_steps(nx: int, ny: int) -> int:
    """The least even number of steps in which nothing moves more than one cell a step."""
    return 2 * math.ceil(barrier.TIME * max(nx, ny) / barrier.BOX / 2)


class Solver(ABC):
    """`setting` is that of one tile: nx, ny, and the steps or what a subclass names."""

    name: str

    def __init__(
        self, setting: tuple, tiles: int = 1, potential: barrier.Field = barrier.straight_barrier
    ) -> None:
        self._setting, self._box = setting, tiles * barrier.BOX
        self._shape = tiles * setting[0], tiles * setting[1]
        self._prepare(*(barrier.tiled(f, tiles) for f in (potential, barrier.up, barrier.down)))

    @abstractmethod
    def _prepare(
        self, potential: barrier.Field, up: barrier.Field, down: barrier.Field
    ) -> None: ...

    @abstractmethod
    def advance(self, steps: int) -> None: ...

    @abstractmethod
    def solve(self) -> np.ndarray:
        """The final spinor on the whole box, with a norm of 1 in each tile."""


class Unitary(Solver):
    name = "unitary"

    def _prepare(self, potential: barrier.Field, up: barrier.Field, down: barrier.Field) -> None:
        sheet = Sheet(Lattice(*self._shape, self._box, self._box), potential=potential)
        start = Spinor(psi1=up, psi4=down)
        self._simulation = Simulation(sheet, start, scheme=self.name, **self._options())

    def _options(self) -> dict:
        nx, ny, steps = self._setting
        return {"courant": barrier.TIME * max(nx, ny) / barrier.BOX / steps}

    def advance(self, steps: int) -> None:
        self._simulation.advance(steps)

    def solve(self) -> np.ndarray:
        self._simulation.advance(time=barrier.TIME)
        return self._simulation.psi()[::3] * (self._box / barrier.BOX)


class Paper(Unitary):
    name = "paper"


class Chebyshev(Unitary):
    """After nx and ny come the order, the taps' band in radians per cell, and the precision.

    Wilson's r keeps its default: 0.5 saves 2% of the products here, and raises the error by more.
    """

    name = "chebyshev"

    def _options(self) -> dict:
        nx, ny, order, band, precision = self._setting
        k_max = band * nx / barrier.BOX, band * ny / barrier.BOX
        return {"order": order, "k_max": k_max, "precision": precision}


def with_chosen_grid(accuracy: float, tiles: int = 1) -> Simulation:
    """The finished run of a user who gives the accuracy, and leaves all else to parqlb."""
    fields = barrier.straight_barrier, barrier.up, barrier.down
    potential, up, down = (barrier.tiled(field, tiles) for field in fields)
    sheet = Sheet(Lattice(lx=tiles * barrier.BOX, ly=tiles * barrier.BOX), potential=potential)
    simulation = Simulation(
        sheet, Spinor(psi1=up, psi4=down), scheme="chebyshev", accuracy=accuracy
    )
    simulation.advance(time=barrier.TIME)
    return simulation


class Peer(Solver):
    name = "dirac-wavepacket"

    def _prepare(self, potential: barrier.Field, up: barrier.Field, down: barrier.Field) -> None:
        from dirac_wavepacket import Grid, SplitOperatorPropagator

        x, y = barrier.sites(*self._shape, self._box)
        self._psi = np.ascontiguousarray([up(x, y).T, down(x, y).T], np.complex64)
        self._propagator = SplitOperatorPropagator(
            Grid(*self._shape, self._box, self._box),
            np.ascontiguousarray(np.broadcast_to(potential(x, y), self._shape).T),
            vf=1.0,
            wx=0.0,
            wy=0.0,
            dt=barrier.TIME / self._setting[2],
            fft_backend="pyfftw",
            fft_threads=1,
        )

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self._propagator.step(self._psi)

    def solve(self) -> np.ndarray:
        self.advance(self._setting[2])
        return self._psi.swapaxes(1, 2).astype(complex)
