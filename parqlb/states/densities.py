"""The densities of probability, current, energy and momentum of a spinor.

`Densities` defines them. The spin connection adds nothing to their real parts, and the energy holds
any further on-site term. Π is a difference along the links' phases, of fourth order or with the
taps of the run's own stencil.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.model.fields import ZERO, Tensor, Vector, is_zero, plus, times
from parqlb.model.on_site import LocalTerm
from parqlb.model.sector import COMPONENTS, Sector
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import SHAPE
from parqlb.operators.stencil import Stencil

REACH = 2  # sites on each side of a difference of fourth order


def reach_for(order: int) -> int:
    """Return the reach of a difference that is no worse than a scheme of this order."""
    return max(REACH, order // 2)


class Densities(NamedTuple):
    """The densities of a state on the grid, as the named tuple that ``densities`` returns.

    Each is summed over the valleys, and is per area of the sheet, which for "curved" is √g dx dy.
    Below, Π = −i∇ − 𝒜 and α^i = σx v_1^i + τ σy v_2^i. The units are the physical ones.

    Attributes
    ----------
    probability : ndarray of shape (nx, ny)
        Ψ†Ψ, in 1/nm².
    current : ndarray of shape (2, nx, ny)
        The current of probability Ψ† α^i Ψ along x and y, in 1/(nm fs).
    energy : ndarray of shape (nx, ny)
        Re Ψ† (α^i Π_i + σz M + U) Ψ, in meV/nm².
    momentum : ndarray of shape (2, nx, ny)
        The kinetic momentum over ħ, in 1/nm³. It is Re Ψ† Π_i Ψ for "graphene", and
        Re Ψ† v_a^i Π_i Ψ, along the surface, for "curved".

    Examples
    --------
    A wave of length 10 nm has k = 0.628/nm and E = ħv_F k = 413.6 meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=100, ny=100, lx=10), units="physical")
    >>> psi = parqlb.Simulation(sheet, parqlb.PlaneWave(n_x=1)).psi()
    >>> found = parqlb.densities(sheet, psi)
    >>> print((found.momentum[0] / found.probability).mean().round(3))
    0.628
    >>> print((found.energy / found.probability).mean().round(1))
    413.6
    """

    probability: np.ndarray
    current: np.ndarray
    energy: np.ndarray
    momentum: np.ndarray


def densities(sheet: Sheet, psi: np.ndarray) -> Densities:
    """Return the densities of probability, current, energy and momentum of a state.

    Derivatives are fourth-order differences along the links' phases, so that no density depends on
    the gauge.

    Parameters
    ----------
    sheet : Sheet
        The sheet that the state lives on. With ny = 1 give ``simulation.sheet``, which also
        holds the state's k_y. If it moves, give ``sheet.at(time)``.
    psi : ndarray of shape (4, nx, ny)
        Ψ, as ``Simulation.psi`` or a snapshot gives it.

    Returns
    -------
    Densities
        Arrays on the grid, in the sheet's units.

    Examples
    --------
    A plane wave fills 100 nm² evenly, and moves at v_F = 1 nm/fs.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=100, ny=100, lx=10), units="physical")
    >>> psi = parqlb.Simulation(sheet, parqlb.PlaneWave(n_x=1)).psi()
    >>> found = parqlb.densities(sheet, psi)
    >>> print(found.probability.mean().round(6), found.current[0].mean().round(6))
    0.01 0.01
    """
    require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
    require_type(psi, np.ndarray, "an array, such as Simulation.psi() gives", "psi")
    if sheet.moving_keys:
        raise InputError("depends on time, so give sheet.at(time), with the time of psi", "sheet")
    Sector(sheet, +1).require_one_cone("parqlb.densities")
    nx, ny = sheet.lattice.shape
    if psi.shape != (4, nx, ny):
        raise InputError(f"psi has the shape {psi.shape}, but the sheet needs {(4, nx, ny)}")
    padded = np.pad(psi, [(0, 0), (REACH, REACH), (REACH, REACH)], mode="wrap")
    valleys = [
        densities_of_patch(sheet, valley, padded[components], range(nx), range(ny))
        for valley, components in COMPONENTS.items()
    ]
    return Densities(*map(np.add, *valleys))


def densities_of_patch(
    sheet: Sheet,
    valley: int,
    padded: np.ndarray,
    rows: range,
    columns: range,
    stencil: Stencil | None = None,
) -> Densities:
    """Return the densities of one valley on the global `rows` and `columns`.

    `padded` is its 2-spinor there, with as many more sites on each side as the difference reaches.
    Without a `stencil`, the difference is Taylor's of that reach.
    """
    stencil = stencil or Stencil(padded.shape[1] - len(rows))
    return PatchFields(sheet, valley, rows, columns, stencil).densities(padded)


def current_density(sector: Sector, spinor: np.ndarray, velocity: Tensor) -> np.ndarray:
    """Return Ψ† α^i Ψ of one valley, in the deck's units. It needs no neighbours."""
    up, down = spinor
    current = [2 * (down.conj() * alpha * up).real for alpha in sector.complex_velocities(velocity)]
    return np.stack(current) / sector.sheet.units.time_scale


def link_phases(
    sheet: Sheet, valley: int, axis: int, rows: np.ndarray, columns: np.ndarray, order: int
) -> np.ndarray:
    """Return ∫𝒜·dl from each grid point to the next, as a difference of this order takes it."""
    lattice, points = sheet.lattice, 2 if order == 2 * REACH else 5  # Gauss's, on a link
    x, y, cell = lattice.x(rows), lattice.y(columns), (lattice.dx, lattice.dy)[axis]
    phase = sheet.link_phase(axis, x, y, cell, valley, points)
    if axis == 1:
        return phase
    return plus(phase, times(sheet.seam_phase(y), (rows[:, None] + 1) % lattice.nx == 0))


class PatchFields:
    """The fields in one valley's densities, on some global rows and columns.

    Each is evaluated once, when it is first needed. A sheet that moves counts as that at t = 0, and
    `at` gives its later fields. Their links stay those of the start, as in the run itself.
    """

    def __init__(
        self,
        sheet: Sheet,
        valley: int,
        rows: range,
        columns: range,
        stencil: Stencil,
    ) -> None:
        self.sheet, self.sector = sheet, Sector(sheet, valley)
        self._start: PatchFields | None = None
        self._surface_moves = sheet.surface_moves
        self._lines, self._stencil = (rows, columns), stencil
        self.sites = sheet.lattice.x(rows), sheet.lattice.y(columns)

    @cached_property
    def weight(self) -> np.ndarray:
        """The factor (det g)^(1/4), whose square is the area of the sheet per area of the box."""
        return self.sheet.amplitude_weight(*self.sites)

    @cached_property
    def velocity(self) -> Tensor:
        return self.sheet.velocity(*self.sites)

    @cached_property
    def local(self) -> LocalTerm:
        return self.sector.local(*self.sites)

    @cached_property
    def shift(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of Π that acts on the grid point itself.

        It is minus what 𝒜 has gained since the start. With ny = 1, it is all of Π_y.
        """
        if start := self._start:
            along_x, along_y = (
                plus(shift, then - now)
                for shift, then, now in zip(start.shift, start._drive, self._drive, strict=True)
            )
            return along_x, along_y
        if self.sheet.lattice.ny > 1:
            return ZERO, ZERO
        return ZERO, -self.sheet.vector_potential(*self.sites, self.sector.valley)[1]

    def at(self, sheet: Sheet) -> PatchFields:
        """Return the fields of this sheet, which is the present one's at a later time."""
        later = PatchFields(sheet, self.sector.valley, *self._lines, self._stencil)
        later._start, later._surface_moves = self, self._surface_moves
        return later

    def densities(self, padded: np.ndarray) -> Densities:
        """Return the densities of a 2-spinor that has as many ghosts as the difference reaches."""
        own = slice(reach := self._stencil.order // 2, -reach)
        spinor, sheet, local = padded[:, own, own], self.sheet, self.local
        up, down = bra = spinor.conj()
        weights = (bra * spinor).real
        probability = weights[0] + weights[1]

        # The integrand of Debus et al., eqs. (7) and (8), with all the on-site terms.
        energy = local.mass * (weights[0] - weights[1])
        energy += local.energy * probability
        if not all(map(is_zero, local.lower)):
            energy += 2 * (down * (local.lower[0] + 1j * local.lower[1]) * spinor[0]).real
        momentum = np.empty((2, *probability.shape))
        for axis, alpha in enumerate(self.sector.complex_velocities(self.velocity)):
            moved = self._difference(padded, axis) if axis == 0 or sheet.lattice.ny > 1 else 0
            moved = moved + self.shift[axis] * spinor
            energy += (up * alpha.conj() * moved[1] + down * alpha * moved[0]).real
            momentum[axis] = (bra * moved).real.sum(axis=0)
        if sheet.kind == "curved":
            (vxx, vxy, vyy), (px, py) = self.velocity, momentum
            momentum = np.stack([vxx * px + vxy * py, vxy * px + vyy * py])
        current = current_density(self.sector, spinor, self.velocity)
        return Densities(probability, current, energy * sheet.units.energy_scale, momentum)

    @cached_property
    def _drive(self) -> Vector:
        """The vector potential 𝒜, without the slow part of the strain if that stays the same."""
        sheet = self.sheet
        if sheet.given(*SHAPE) and not self._surface_moves:
            sheet = sheet.with_fields(**dict.fromkeys(SHAPE))
        return sheet.vector_potential(*self.sites, self.sector.valley)

    @cached_property
    def _gauges(self) -> list[np.ndarray]:
        """For each axis, e^(−iΦ) on the patch and its ghosts, where Φ is the sum of the links."""
        if self._start:
            return self._start._gauges
        order, gauges = self._stencil.order, []
        for axis in range(1 + (self.sheet.lattice.ny > 1)):
            sites, along = list(map(np.asarray, self._lines)), self._lines[axis]
            sites[axis] = np.arange(along.start - order // 2 - 1, along.stop + order // 2 - 1)
            angles = link_phases(self.sheet, self.sector.valley, axis, sites[0], sites[1], order)
            gauges.append(np.cumprod(np.exp(-1j * angles) + 0 * np.ix_(*sites)[axis], axis))
        return gauges

    def _difference(self, padded: np.ndarray, axis: int) -> np.ndarray:
        """Return −i times the central difference along the links of an axis, on the patch."""
        reach, count = self._stencil.order // 2, len(self._lines[axis])
        cell, gauge = (self.sheet.lattice.dx, self.sheet.lattice.dy)[axis], self._gauges[axis]

        def shifted(values: np.ndarray, m: int) -> np.ndarray:
            part = slice(reach + m, reach + m + count)
            return values[..., part] if axis else values[..., part, :]

        line = gauge * (padded[:, reach:-reach] if axis else padded[:, :, reach:-reach])
        taps = enumerate(self._stencil.taps(axis, cell).momentum, 1)
        difference = sum(tap * (shifted(line, m) - shifted(line, -m)) for m, tap in taps)
        return np.asarray(shifted(gauge, 0).conj() * (-1j / cell) * difference)
