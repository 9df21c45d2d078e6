"""Localised initial states: the Gaussian packet and the oscillator state.

Their momenta are kinetic, p − 𝒜, and in inverse deck lengths.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.boundaries import is_absorbing
from parqlb.physics.fields import ZERO, Vector, complex_product, is_zero, point, polar
from parqlb.physics.initial import VALLEYS, NamedState, Sublattice, Valley, require_inside
from parqlb.physics.sheet import Sheet

Band = Literal["positive", "negative"]


def band_spinor(kx: float, ky: float, mass: float, band: Band) -> tuple[complex, complex]:
    """The unit eigenvector of σx kx + σy ky + σz mass, with a real first entry.

    At the Dirac point it is the limit of a small positive mass.
    """
    polar_angle, azimuth = math.atan2(math.hypot(kx, ky), mass + 0.0), math.atan2(ky, kx + 0.0)
    cos, sin = math.cos(polar_angle / 2), math.sin(polar_angle / 2)
    up, down = (cos, sin) if band == "positive" else (sin, -cos)
    return up, down * complex(math.cos(azimuth), math.sin(azimuth))


def with_column_momentum(sheet: Sheet, x0: float, ky: float) -> Sheet:
    """With ny = 1, the sheet on which a state has the kinetic momentum `ky` at `x0`."""
    if sheet.lattice.ny > 1:
        return sheet
    bare = replace(sheet, column_momenta=(0.0, 0.0))
    in_k, in_kp = (ky + bare.vector_potential(*point(x0, 0), v)[1].item() for v in (1, -1))
    return replace(sheet, column_momenta=(in_k, in_kp))


def _offsets(sheet: Sheet, axis: int, at: np.ndarray, centre: float) -> Vector:
    """The distance from the centre to each site's nearest image, and the boxes moved to it."""
    length = (sheet.lattice.lx, sheet.lattice.ly)[axis]
    boxes = ZERO if is_absorbing(sheet.lattice, axis) else -np.floor((at - centre) / length + 0.5)
    return at - centre + boxes * length, boxes


class _Packet(NamedState):
    """An envelope around (x0, y0), times exp(i (k + 𝒜(x0, y0))·(r − r0)) and a fixed spinor."""

    x0: float
    y0: float

    def _place(
        self,
        sheet: Sheet,
        valley: int,
        sites: Vector,
        envelope: Callable[[int, np.ndarray], np.ndarray],
        momentum: tuple[float, float],
        spinor: tuple[complex, complex],
    ) -> Vector:
        require_inside(sheet, self.x0, self.y0)
        x, y = sites
        ax, ay = sheet.vector_potential(*point(self.x0, self.y0), valley)
        from_x, boxes = _offsets(sheet, 0, x, self.x0)
        from_y, _ = _offsets(sheet, 1, y, self.y0)
        along_x = polar((momentum[0] + ax) * from_x, envelope(0, from_x))
        along_y = polar((momentum[1] + ay) * from_y, envelope(1, from_y))
        twist = sheet.seam_phase(y)
        if not is_zero(twist):
            along_y = complex_product(along_y, polar(boxes * twist))
        up, down = (
            complex_product(complex_product(along_x, entry), along_y) if entry else ZERO
            for entry in spinor
        )
        return up, down


@dataclass(frozen=True)
class Gaussian(_Packet):
    """exp(−|r − r0|² / 4 width²) with the kinetic momentum (kx, ky).

    `width` is the standard deviation of the density, and `width_y` another one along y. The spinor
    is that of `band` (positive by default) for the velocity and mass at the centre, or else lies on
    one `sublattice`.
    """

    width: float
    x0: float = 0.0
    y0: float = 0.0
    kx: float = 0.0
    ky: float = 0.0
    width_y: float | None = None
    band: Band | None = None
    sublattice: Sublattice | None = None
    valley: Valley = "K"

    def __post_init__(self) -> None:
        self._require_numbers("width", positive=True)
        if self.width_y is not None:
            self._require_numbers("width_y", positive=True)
        self._require_numbers("x0", "y0", "kx", "ky")
        self._require_choice("band", None, "positive", "negative")
        self._require_choice("sublattice", None, "A", "B")
        self._require_choice("valley", *VALLEYS)
        if self.band and self.sublattice:
            message = "give a band or a sublattice, not both: each fixes the spinor"
            raise InputError(message, "initial.sublattice")

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        widths = self.width, self.width_y or self.width

        def envelope(axis: int, distance: np.ndarray) -> np.ndarray:
            return np.exp(-np.square(distance / (2 * widths[axis])))

        direction = self._direction(sheet, valley)
        return self._place(sheet, valley, (x, y), envelope, (self.kx, self.ky), direction)

    def adapt(self, sheet: Sheet) -> Sheet:
        require_inside(sheet, self.x0, self.y0)
        return with_column_momentum(sheet, self.x0, self.ky)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {"initial_kind": "gaussian"}

    def _direction(self, sheet: Sheet, valley: int) -> tuple[complex, complex]:
        if self.sublattice:
            return (1, 0) if self.sublattice == "A" else (0, 1)
        centre = point(self.x0, self.y0)
        vxx, vxy, vyy = (entry.item() for entry in sheet.velocity(*centre))
        along_1, along_2 = vxx * self.kx + vxy * self.ky, vxy * self.kx + vyy * self.ky
        mass = sheet.mass_term(*centre).item()
        return band_spinor(along_1, valley * along_2, mass, self.band or "positive")


@dataclass(frozen=True)
class Oscillator(_Packet):
    """Schrödinger's oscillator state (n_x, n_y) on sublattice A, for the sheet's mass.

    It is H_nx(β x) H_ny(β y) exp(−β² r² / 2) with β² = m ω, where `omega` is in inverse deck times.
    The well that holds it is the sheet's scalar potential V = −m ω² r² / 2.
    """

    omega: float
    n_x: int = 0
    n_y: int = 0
    x0: float = 0.0
    y0: float = 0.0
    valley: Valley = "K"

    def __post_init__(self) -> None:
        self._require_numbers("omega", positive=True)
        self._require_numbers("x0", "y0")
        self._require_integers("n_x", "n_y")
        self._require_choice("valley", *VALLEYS)

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        if sheet.mass <= 0:
            raise InputError("an oscillator state needs a positive mass", "model.mass")
        orders = self.n_x, self.n_y
        for name, order, sites in zip(("n_x", "n_y"), orders, sheet.lattice.shape, strict=True):
            if order >= sites:
                message = f"a state with {order} nodes needs more than {sites} sites along its axis"
                raise InputError(message, f"initial.{name}")
        units = sheet.units
        beta = math.sqrt(sheet.mass / units.energy_scale * self.omega * units.time_scale)

        def envelope(axis: int, distance: np.ndarray) -> np.ndarray:
            return _hermite_function(orders[axis], beta * distance)

        return self._place(sheet, valley, (x, y), envelope, (0.0, 0.0), (1, 0))

    def adapt(self, sheet: Sheet) -> Sheet:
        require_inside(sheet, self.x0, self.y0)
        return with_column_momentum(sheet, self.x0, 0.0)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {"initial_kind": "oscillator"}


def _hermite_function(order: int, s: np.ndarray) -> np.ndarray:
    """H_n(s) exp(−s²/2) / √(2ⁿ n!), by a recurrence that does not overflow."""
    previous, current = np.zeros_like(s), np.exp(-s * s / 2)
    for n in range(1, order + 1):
        following = math.sqrt(2 / n) * s * current - math.sqrt((n - 1) / n) * previous
        previous, current = current, following
    return current
