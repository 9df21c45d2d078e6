"""The waves of an initial state tell on which grid a free packet would keep an accuracy.

A scheme puts a wave at an energy that is off by δE, so after a time t its amplitude is off by
min(2, δE t). This leaves the fields out, so it is only a first guess.
"""

import functools
import math

import numpy as np

from parqlb.diagnostics.start import summarise_start
from parqlb.model.fields import GOLDEN, point
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil
from parqlb.qlb.error_model import FACTORS
from parqlb.states.initial import InitialState

# The points on a line through a plane, and on a column. These choices trade time against the
# shortest wave that is seen.
_POINTS, _POINTS_OF_A_COLUMN = 4096, 32768
_LEAST_CELL = 16  # points; a choice that leaves waves beyond the cut-off of a quarter of it
_LEAST_ORDER = 1 / 3  # that of a step, under a scheme of second order
_ROUND_OFF = 1e-20  # a smaller share of the probability counts as none


class StartWaves:
    """The probability of each kinetic wave number along each axis. It is for one rank.

    It is taken on the two lines through the state's densest site, and is in internal units.
    """

    def __init__(self, sheet: Sheet, initial: InitialState) -> None:
        self.start = summarise_start(sheet, initial)
        #: The mass under the state, with what a conserved k_y adds to it.
        self.mass = _mass_at(sheet, self.start.centre, initial.valleys[0])
        self._sides = sheet.lattice.lx, sheet.lattice.ly
        self.axes = (0, 1) if sheet.lattice.ny > 1 else (0,)
        lines = [self._line(sheet, initial, axis) for axis in self.axes]
        self._shortest = [waves[-1] for waves, _ in lines]  # wave that a line can show
        # The longest wave stays in any case, so that no line is empty.
        held = [np.union1d([0], np.flatnonzero(weights)) for _, weights in lines]
        self._lines = [(k[at], shares[at]) for (k, shares), at in zip(lines, held, strict=True)]
        #: Gives the fewest grid points along an axis for an accuracy, a time and a stencil.
        self.sites = functools.cache(self._sites)

    def order(
        self, axis: int, cell: float, time: float, stencil: Stencil | None, felt: float
    ) -> float:
        """Return the order of the `error` if a step or a kink makes it more than is `felt`."""
        cell = max(cell, _LEAST_CELL * math.pi / self._shortest[axis])
        # What lies beyond the cut-off of a far finer grid belongs to a step or a kink.
        if self.error(axis, cell / 4, 0.0, stencil) <= felt:
            return math.inf
        coarse, fine = (self.error(axis, cell / n, time, stencil) for n in (1, 4))
        return max(math.log(coarse / fine, 4), _LEAST_ORDER)

    def quantile(self, axis: int, share: float) -> float:
        """Return the wave number below which this share of the probability lies."""
        waves, weights = self._lines[axis]
        return float(waves[min(int(np.cumsum(weights).searchsorted(share)), waves.size - 1)])

    def error(self, axis: int, cell: float, time: float, stencil: Stencil | None) -> float:
        """Return the error of Ψ with this stencil, or with lattice Boltzmann."""
        waves, weights = self._lines[axis]
        radians = np.minimum(waves * cell, math.pi)
        if stencil:
            momentum, wilson = stencil.taps(axis, cell).symbols(radians)
            # Wilson's term turns a massless spinor by a fixed angle, and hardly moves its energy.
            turned = np.abs(wilson) * np.minimum(time / cell, 1 / np.maximum(radians, 1e-100))
            missed = np.abs(np.hypot(momentum, wilson) - radians) * time / cell + turned
        else:
            missed = FACTORS["unitary"]["dispersion"] * radians**3 * time / cell
        return math.sqrt(weights @ np.where(radians < math.pi, np.minimum(missed, 2), 1) ** 2)

    def _sites(self, axis: int, accuracy: float, time: float, stencil: Stencil | None) -> float:
        """Return the fewest sites along an axis for which the `error` meets an accuracy."""
        few, many = 1.0, 2.0**30
        while many > 1.02 * few:
            middle = math.sqrt(few * many)
            meets = self.error(axis, self._sides[axis] / middle, time, stencil) <= accuracy
            few, many = (few, middle) if meets else (middle, many)
        return many

    def _line(self, sheet: Sheet, initial: InitialState, axis: int) -> tuple[np.ndarray, ...]:
        count = _POINTS if len(self.axes) > 1 else _POINTS_OF_A_COLUMN
        length = self._sides[axis]
        step = length / count
        along = step * (np.arange(count) + GOLDEN / 2) - length / 2
        x, y = point(*self.start.centre)
        x, y = (along[:, None], y) if axis == 0 else (x, along[None, :])

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(np.ravel(values), along.shape)

        waves, weights = [], []
        for valley in initial.valleys:
            state = np.array([*map(flat, initial.spinor(sheet, valley, x, y))])
            links = flat(sheet.link_phase(axis, x, y, step, valley))
            loop = links.sum() + (sheet.seam_phase(y).item() if axis == 0 else 0.0)
            # Without ∫𝒜·dl the state has its kinetic momentum. The ramp closes it round the box.
            phases = loop * np.arange(count) / count - (np.cumsum(links) - links)
            weights.append(np.abs(np.fft.fft(state * np.exp(1j * phases))))
            waves.append(np.abs(2 * math.pi * np.fft.fftfreq(count, step) - loop / length))
        order = np.argsort(np.concatenate(waves), kind="stable")
        sizes = np.nan_to_num(np.concatenate(weights, axis=1), posinf=0.0)[:, order]
        squares = np.sum((sizes / (sizes.max() or 1)) ** 2, axis=0)
        shares = squares / (squares.sum() or 1)
        return np.concatenate(waves)[order], shares * (shares > _ROUND_OFF)


def _mass_at(sheet: Sheet, centre: tuple[float, float], valley: int) -> float:
    at = point(*centre)
    across = sheet.vector_potential(*at, valley)[1].item() * (sheet.lattice.ny == 1)
    return math.hypot(sheet.mass_term(*at, checked=False).item(), across)
