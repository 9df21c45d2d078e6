"""The plane wave of a surface that is curved along x alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.errors import InputError
from parqlb.model.fields import Vector, complex_product, point, polar
from parqlb.model.sector import VALLEYS, Sector, Valley
from parqlb.model.sheet import Sheet
from parqlb.states.initial import NamedState
from parqlb.states.packets import Band, band_spinor, with_column_momentum

_UNIFORM = 1e-9  # far above the round-off in a velocity from finite differences


@wrap_signature
@dataclass(frozen=True)
class PlaneWave(NamedState):
    """A plane wave on a surface that is flat or curved along x alone, as an initial state.

    It is eq. (19) of Debus et al. for "curved", and eq. (20) for "graphene": the spinor of ``band``
    times::

        exp(i (kx ℓ(x) + ky y)) / √v_xx        ℓ(x) = ∫₀ˣ dx / v_xx        kx = 2π n_x / ℓ(box)

    For "curved", Ψ is this over (det g)^(1/4). Without fields it is the eigenstate of energy
    ±√(kx² + ky² + m²), with ħ = v_F = 1. It carries the phase ∫𝒜·dl, rounded so that it closes on
    itself. The simulation normalises it.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    n_x : int, optional
        The number of wavelengths along the box, negative for a wave vector along −x.
    n_y : int, optional
        Likewise across the box, if ny > 1.
    ky : float, optional
        The wave number across, if ny = 1, where any fits. In 1/nm in physical units.
    band : {"positive", "negative"}, optional
        The sign of the energy.
    valley : {"K", "Kp", "both"}, optional
        K by default; "Kp" is K′. With "both", each valley has half of the probability.

    Examples
    --------
    Two wavelengths in 10π have k = 0.4, so a mass of 0.3 gives the energy 0.5.

    >>> import numpy as np, parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=256, ny=1, lx=10 * np.pi), mass=0.3)
    >>> simulation = parqlb.Simulation(sheet, parqlb.PlaneWave(n_x=2), observables="energy")
    >>> simulation.series()["energy"].round(4)
    array([0.5])
    """

    n_x: int = 1
    n_y: int = 0
    ky: float = 0.0
    band: Band = "positive"
    valley: Valley = "K"

    def __post_init__(self) -> None:
        self._require_integers("n_x", "n_y", signed=True)
        self._require_numbers("ky")
        self._require_choice("band", "positive", "negative")
        self._require_choice("valley", *VALLEYS)

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        lattice, origin = sheet.lattice, point(0, 0)
        self._check_fits(sheet, x, y)
        path, gauge, length, loop = _integrals_along_x(sheet, valley)
        # The whole phase round the box, with ∮𝒜·dl, must be a multiple of 2π.
        kx = (2 * math.pi * (self.n_x + round(loop / (2 * math.pi))) - loop) / length
        ky, canonical_ky = self.ky, 0.0
        if lattice.ny > 1:
            ay = sheet.vector_potential(*origin, valley)[1].item()
            quantum = 2 * math.pi / lattice.ly
            canonical_ky = (self.n_y + round(ay / quantum)) * quantum
            ky = canonical_ky - ay

        rows = -lattice.lx / 2 + np.arange(lattice.nx + 1) * lattice.dx
        axis = origin[1]
        # Debus et al., eq. (20), with the density of eq. (21). For `curved` it is 1: eq. (19).
        amplitude = 1 / (np.sqrt(sheet.velocity(x, axis)[0]) * sheet.amplitude_weight(x, axis))
        along_x = polar(np.interp(x, rows, kx * path + gauge), amplitude)
        vyy = sheet.velocity(*origin)[2].item()
        up, down = (
            complex_product(complex_product(along_x, entry), polar(canonical_ky * y))
            for entry in band_spinor(Sector(sheet, valley), origin, kx, vyy * ky, self.band)
        )
        return up, down

    def adapt(self, sheet: Sheet) -> Sheet:
        return with_column_momentum(sheet, 0.0, self.ky)

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {"initial_kind": "plane_wave"}

    def _check_fits(self, sheet: Sheet, x: np.ndarray, y: np.ndarray) -> None:
        if sheet.lattice.ny == 1 and self.n_y:
            raise InputError("a single column has no width to count on: give ky", "initial.n_y")
        if sheet.lattice.ny > 1 and self.ky:
            message = "is for ny = 1. On a wider lattice give n_y, the wavelengths across the box"
            raise InputError(message, "initial.ky")
        pairs = zip(sheet.velocity(x, y), sheet.velocity(x, 0 * y[:, :1]), strict=True)
        for here, on_axis in pairs:
            if np.abs(here - on_axis).max() > _UNIFORM:
                message = "a plane wave needs a surface that varies along x alone"
                raise InputError(message, "initial.kind")


def _integrals_along_x(sheet: Sheet, valley: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return ∫ dx / v_xx and ∫ 𝒜_x dx from x = 0 to each row, and both around the box.

    They take one number for each row, so every rank can afford the whole of them.
    """
    lattice, y = sheet.lattice, np.zeros((1, 1))
    half = lattice.dx / 2  # in half cells, x = 0 is a point of the sum for an odd nx too
    starts = (-lattice.lx / 2 + half * np.arange(2 * lattice.nx)).reshape(-1, 1)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    inverse_speed = sum(
        weight / sheet.velocity(starts + half * (node + 1) / 2, y)[0]
        for node, weight in zip(nodes, weights, strict=True)
    )
    path, gauge = (
        np.cumsum(np.append(0.0, np.broadcast_to(pieces, starts.shape)))
        for pieces in (inverse_speed * half / 2, sheet.link_phase(0, starts, y, half, valley))
    )
    centre = lattice.nx
    return path[::2] - path[centre], gauge[::2] - gauge[centre], path[-1], gauge[-1]
