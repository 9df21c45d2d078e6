"""Localised initial states: the Gaussian packet and the oscillator state."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.errors import InputError
from parqlb.model.fields import ZERO, Vector, complex_product, is_zero, point, polar
from parqlb.model.lattice import is_absorbing
from parqlb.model.on_site import LocalTerm
from parqlb.model.sector import VALLEYS, Sector, Valley
from parqlb.model.sheet import Sheet
from parqlb.model.terms import ENERGY
from parqlb.states.initial import NamedState, Sublattice, require_inside

Band = Literal["positive", "negative"]


def band_spinor(
    sector: Sector, at: Vector, k1: float, k2: float, band: Band
) -> tuple[complex, complex]:
    """Return the unit eigenvector of σx k1 + τ σy k2 plus the on-site terms at one point.

    Its first entry is real. At the Dirac point it is the limit of a small positive mass.
    """
    # U does not turn the spinor, and may have a pole here.
    local = LocalTerm.of((sector.sheet.on_site(f, *at), m) for f, m in sector.terms if f != ENERGY)
    mass, real, imaginary = (part.item() for part in (local.mass, *local.lower))
    kx, ky = k1 + real, sector.valley * k2
    if imaginary:  # adding 0 would lose the sign of a zero, which picks the azimuth ±π
        ky += imaginary
    polar_angle, azimuth = math.atan2(math.hypot(kx, ky), mass + 0.0), math.atan2(ky, kx + 0.0)
    cos, sin = math.cos(polar_angle / 2), math.sin(polar_angle / 2)
    up, down = (cos, sin) if band == "positive" else (sin, -cos)
    return up, down * complex(math.cos(azimuth), math.sin(azimuth))


def with_column_momentum(sheet: Sheet, x0: float, ky: float) -> Sheet:
    """Return the sheet on which a state has the kinetic momentum `ky` at `x0`, if ny = 1."""
    if sheet.lattice.ny > 1:
        return sheet
    bare = sheet.with_column_momenta(0.0, 0.0)
    in_k, in_kp = (ky + bare.vector_potential(*point(x0, 0), v)[1].item() for v in (1, -1))
    return sheet.with_column_momenta(in_k, in_kp)


def _offsets(sheet: Sheet, axis: int, at: np.ndarray, centre: float) -> Vector:
    """Return the distance from the centre to each site's nearest image, and the boxes crossed."""
    length = (sheet.lattice.lx, sheet.lattice.ly)[axis]
    boxes = ZERO if is_absorbing(sheet.lattice, axis) else -np.floor((at - centre) / length + 0.5)
    return at - centre + boxes * length, boxes


class _Packet(NamedState):
    """A packet is an envelope at (x0, y0), times exp(i (k + 𝒜(r0))·(r − r0)) and a spinor."""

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
        if not is_zero(twist):  # an image across a magnetic seam is in another gauge
            along_y = complex_product(along_y, polar(boxes * twist))
        up, down = (
            complex_product(complex_product(along_x, entry), along_y) if entry else ZERO
            for entry in spinor
        )
        return up, down


@wrap_signature
@dataclass(frozen=True)
class Gaussian(_Packet):
    """A Gaussian wave packet, as an initial state. The simulation normalises it.

    With the sheet's 𝒜 taken at the centre r0 = (x0, y0), it is a fixed spinor times::

        exp(−(r − r0)² / 4 width²) exp(i (k + 𝒜)·(r − r0))

    So k is the kinetic momentum over ħ, and the packet moves alike wherever it starts.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    width : float
        The standard deviation of the density along each axis, in nm in physical units.
    x0, y0 : float, optional
        The centre, in the same unit. With ny = 1, ``y0`` must be 0.
    kx, ky : float, optional
        The wave vector k, measured from the Dirac point, in 1/nm in physical units.
    width_y : float, optional
        Another width along y.
    band : {"positive", "negative"}, optional
        The spinor is that of an electron, by default, or of a hole, for k and for the velocity and
        the mass at the centre.
    sublattice : {"A", "B"}, optional
        Puts the whole packet on one sublattice, in place of ``band``.
    valley : {"K", "Kp", "both"}, optional
        K by default; "Kp" is K′. With "both", each valley has half of the probability.

    Examples
    --------
    With k = 0.5/nm the mean energy is ħv_F k = 329 meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=512, ny=1, lx=128), units="physical")
    >>> packet = parqlb.Gaussian(width=6, x0=-10, kx=0.5)
    >>> series = parqlb.Simulation(sheet, packet, observables=["spread", "energy"]).series()
    >>> print(series["spread"].round(3), series["energy"].round())
    [6.] [329.]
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
            # Debus et al., eq. (25) with β² = 1 / 2 width², and the packet above eq. (29).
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
        return band_spinor(Sector(sheet, valley), centre, along_1, along_2, self.band or "positive")


@wrap_signature
@dataclass(frozen=True)
class Oscillator(_Packet):
    """An eigenstate of Schrödinger's harmonic oscillator on sublattice A, as an initial state.

    It is eq. (31) of Debus et al., where m is the sheet's positive ``mass`` at the centre.
    With ħ = v_F = 1 and r measured from (x0, y0)::

        H_nx(β x) H_ny(β y) exp(−β² r² / 2)        β² = m ω

    The well is not part of the state: give the sheet the ``mass`` m + m ω² r² / 2. In that well
    the state is nearly stationary if ħω is far below m. The simulation normalises it.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    omega : float
        The angular frequency ω, in 1/fs in physical units.
    n_x, n_y : int, optional
        The numbers of nodes along x and y.
    x0, y0 : float, optional
        The centre, in nm in physical units. With ny = 1, ``y0`` must be 0.
    valley : {"K", "Kp", "both"}, optional
        K by default; "Kp" is K′. With "both", each valley has half of the probability.

    Examples
    --------
    The ground state keeps its spread of 1/√(2mω) = 10. Without the well it would reach 22.

    >>> import parqlb
    >>> m, omega = 0.5, 0.01
    >>> lattice = parqlb.Lattice(nx=1024, ny=1, lx=160)
    >>> sheet = parqlb.Sheet(lattice, mass=lambda x, y: m + m * omega**2 * x**2 / 2)
    >>> simulation = parqlb.Simulation(sheet, parqlb.Oscillator(omega), observables="spread")
    >>> simulation.advance(time=200)
    >>> simulation.series()["spread"][[0, -1]].round()
    array([10., 10.])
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
        if (mass := sheet.mass_at(self.x0, self.y0)) <= 0:
            raise InputError("an oscillator state needs a positive mass", "model.mass")
        orders = self.n_x, self.n_y
        for name, order, sites in zip(("n_x", "n_y"), orders, sheet.lattice.shape, strict=True):
            if order >= sites:
                message = f"a state with {order} nodes needs more than {sites} grid points"
                raise InputError(message, f"initial.{name}")
        units = sheet.units
        beta = math.sqrt(mass / units.energy_scale * self.omega * units.time_scale)

        def envelope(axis: int, distance: np.ndarray) -> np.ndarray:
            return _hermite_function(orders[axis], beta * distance)  # Debus et al., eq. (31)

        return self._place(sheet, valley, (x, y), envelope, (0.0, 0.0), (1, 0))

    def adapt(self, sheet: Sheet) -> Sheet:
        require_inside(sheet, self.x0, self.y0)
        return with_column_momentum(sheet, self.x0, 0.0)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {"initial_kind": "oscillator"}


def _hermite_function(order: int, s: np.ndarray) -> np.ndarray:
    """Return H_n(s) exp(−s²/2) / √(2ⁿ n!), by a recurrence that does not overflow."""
    previous, current = np.zeros_like(s), np.exp(-s * s / 2)
    for n in range(1, order + 1):
        following = math.sqrt(2 / n) * s * current - math.sqrt((n - 1) / n) * previous
        previous, current = current, following
    return current
