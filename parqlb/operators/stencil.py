"""The Hamiltonian of high order: its taps, its coefficients on the sites, and a bound on it.

With w_i = v_1^i + iτ v_2^i, G_i = diag(√w_i, √w_i*) and S the shift by a cell along its link,

    H = Σ_i G_i† (σx Π_i + σz W_i) G_i + σz M + U
    Π = −(i/Δx) Σ_m c_m (S^m − S^−m)        W = (r/Δx) ((2 − S − S⁻¹)/4)^p

at order 2p. This is eqs. (6) and (7) of Debus et al. with the anticommutator factorised, and with
Wilson's term W, which lifts the lattice's three spurious cones. docs/method.md has more.
"""

import functools
import math
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.cells import CellFields
from parqlb.model.fields import ZERO, is_zero, plus, times
from parqlb.model.sheet import Sheet

ORDERS, DEFAULT_ORDER = range(4, 17, 2), 12
WILSON = 1.5  # r
_GAUSS_POINTS = 5  # on a link
_WAVES = np.linspace(0, math.pi, 129)  # in radians per cell


def require_order(order: object, key: str = "model.order") -> None:
    if not (isinstance(order, Integral) and int(order) in ORDERS):
        raise InputError(f"must be even, from {ORDERS[0]} to {ORDERS[-1]}, not {order!r:.60}", key)


@functools.cache
def taps(order: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Those of W at the distances 0 to p, and the c_m for m = 1 to p; for a cell of 1."""
    p = order // 2
    rows = [(-1) ** m * math.comb(order, p + m) for m in range(p + 1)]
    wilson = tuple(WILSON * entry / 4**p for entry in rows)
    return wilson, tuple(-rows[m] / (m * rows[0]) for m in range(1, p + 1))


def symbols(order: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Π and W of a wave of k radians per cell, for a cell of 1."""
    momentum = 2 * sum(c * np.sin(m * k) for m, c in enumerate(taps(order)[1], 1))
    return np.asarray(momentum), WILSON * np.sin(k / 2) ** order


@functools.cache
def shortest_wave(order: int, error: float) -> float:
    """The most radians per cell at which Π is within this relative error of the momentum."""
    k = _WAVES[1:]
    return float(np.interp(error, np.maximum.accumulate(1 - symbols(order, k)[0] / k), k))


@functools.lru_cache(maxsize=64)
def _flat_norm(order: int, along_x: float, along_y: float) -> float:
    """A bound on the kinetic term of a sheet with no field, for these |w_i| / Δx_i."""
    momentum, wilson = symbols(order, _WAVES)
    squares = np.add.outer((along_x * momentum) ** 2, (along_y * momentum) ** 2)
    squares += np.add.outer(along_x * wilson, along_y * wilson) ** 2
    # Bernstein's inequality bounds a trigonometric polynomial between the waves that were tried.
    between = order / 2 * _WAVES[1] / 2 * ((along_x > 0) + (along_y > 0))
    return math.sqrt(squares.max()) / math.cos(between)


class Extremes(NamedTuple):
    """What bounds H. Each is a maximum over sites, so those of several slabs or ranks combine."""

    speed_x: float  # |w_x|
    speed_y: float
    above: float  # the local term's highest eigenvalue
    below: float  # and minus its lowest

    def rates(self, sheet: Sheet) -> tuple[float, float]:
        """|w_i| / Δx_i, along the axes that have a stencil."""
        lattice = sheet.lattice
        return self.speed_x / lattice.dx, self.speed_y / lattice.dy * (lattice.ny > 1)

    def spectrum(self, sheet: Sheet, order: int, is_plain: bool = False) -> tuple[float, float]:
        """The centre and the radius of an interval that holds all of H's spectrum.

        Along an axis S is unitary, so the term is at most max |w| times that of a flat sheet.
        `is_plain`: G and S are those of a flat sheet in no field, so the axes commute.
        """
        rates = self.rates(sheet)
        kinetic = _flat_norm(order, *rates) if is_plain else sum(rates) * _flat_norm(order, 1, 0)
        return (self.above - self.below) / 2, kinetic + (self.above + self.below) / 2


class LocalTerm(NamedTuple):
    """All that joins a site to itself, but for W."""

    energy: np.ndarray  # U
    mass: np.ndarray  # M
    lower: tuple[np.ndarray, np.ndarray]  # Re and Im of −w_y 𝒜_y with ny = 1, below the diagonal


@dataclass(frozen=True)
class Coefficients:
    """One valley's, on global rows and columns. Results keep their broadcast shape."""

    cells: CellFields
    valley: int

    @property
    def axes(self) -> tuple[int, ...]:
        """Those with a stencil. With ny = 1 the term along y is exact and local."""
        return (0, 1) if self.cells.sheet.lattice.ny > 1 else (0,)

    def roots(self, rows: np.ndarray, columns: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The modulus and the angle of √w_x and of √(w_y / iτ), both 1 on a flat sheet.

        What is left out of G_y turns σx into τ σy.
        """
        vxx, vxy, vyy = self.cells.sheet.velocity(*self._sites(rows, columns))
        return [
            (np.sqrt(_modulus(along, vxy)), np.arctan2(sign * vxy, along) / 2)
            if not is_zero(vxy)
            else (np.sqrt(along), ZERO)
            for along, sign in ((vxx, self.valley), (vyy, -self.valley))
        ]

    def links(self, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """∫𝒜·dl from each site to the next along an axis, with a magnetic seam's twist."""
        sheet, (x, y) = self.cells.sheet, self._sites(rows, columns)
        cell = (sheet.lattice.dx, sheet.lattice.dy)[axis]
        phase = sheet.link_phase(axis, x, y, cell, self.valley, _GAUSS_POINTS)
        if axis == 1:
            return phase
        return plus(phase, times(sheet.seam_phase(y), (rows[:, None] + 1) % sheet.lattice.nx == 0))

    def local(self, rows: np.ndarray, columns: np.ndarray) -> LocalTerm:
        sheet, lower = self.cells.sheet, (ZERO, ZERO)
        if 1 not in self.axes:
            sites = self._sites(rows, columns)
            _, vxy, vyy = sheet.velocity(*sites)
            momentum = -sheet.vector_potential(*sites, self.valley)[1]
            lower = times(momentum, vxy), times(momentum, self.valley * vyy)
        return LocalTerm(self.cells.energy(rows, columns), self.cells.mass(rows, columns), lower)

    def _sites(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.cells.sheet.lattice.x(rows), self.cells.sheet.lattice.y(columns)


def extremes(roots: list[tuple[np.ndarray, np.ndarray]], local: LocalTerm) -> Extremes:
    gap = _modulus(local.mass, *local.lower)
    speed_x, speed_y = (modulus.max() ** 2 for modulus, _ in roots)
    return Extremes(speed_x, speed_y, (gap + local.energy).max(), (gap - local.energy).max())


def _modulus(*parts: np.ndarray) -> np.ndarray:
    return np.sqrt(plus(*(part * part for part in parts)))
