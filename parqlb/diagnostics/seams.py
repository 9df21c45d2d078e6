"""A seam is where the box closes on itself. These checks find the fields that jump there."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import sample_points
from parqlb.diagnostics.start import term_values
from parqlb.errors import InputError
from parqlb.findings import SEAM, Cures, Finding
from parqlb.model.fields import dot
from parqlb.model.flux import flux_quantum
from parqlb.model.lattice import box_of, is_absorbing
from parqlb.model.sheet import Sheet

GAUGE = "the vector potential"
NO_GRID_HELPS = "No grid resolves a jump, so this replaces any warning of the grid's measured error"
#: A state has reached a seam when the probability `ARRIVED` lies within the share `STRIP` of the
#: box on either side. That is a choice, a third of what a state that fills the box has there.
STRIP, ARRIVED = 1 / 32, 0.02
# These choices trade false alarms against jumps that scatter unnoticed.
_VELOCITY_JUMP = 1e-3  # in units of v_F
_PHASE_JUMP = 0.1  # radians: a step in an energy or a momentum, times the box's length
_LEVELS_READ = 10  # the Landau levels whose orbits must keep clear of a seam
_INSET = 1e-9  # in cells; keeps a field that wraps by itself on the side that is meant


class Seam(NamedTuple):
    """The seam across `axis`, and the fields that jump there."""

    axis: int
    fields: tuple[str, ...]

    def place(self, sheet: Sheet) -> str:
        """Return the words that follow "the seam". An oblique cell is told by its vectors."""
        lattice, name = sheet.lattice, "xy"[self.axis]
        if not lattice.is_oblique:
            return f"at {name} = ±l{name}/2"
        unit = " nm" if sheet.units.name == "physical" else ""
        first, second = (
            f"({x:.7g}, {y:.7g}){unit}" for x, y in (lattice.directions * box_of(lattice)).T
        )
        return (
            f"between the two sides of the cell that are a{self.axis + 1} apart (a periodic field "
            f"repeats along a1 = {first} and a2 = {second})"
        )

    def warning(self, sheet: Sheet, is_spectroscopy: bool = False) -> Finding:
        """Return the finding that a state has come here. Absorbers would spoil a spectroscopy."""
        name = "xy"[self.axis]
        text = (
            f"the state reaches the seam at {name} = ±l{name}/2, where the periodic box closes on "
            f"itself and there is a jump in {' and '.join(self.fields)}. {NO_GRID_HELPS}. "
        )
        cure = "Use a larger box or periodic fields"
        if not is_spectroscopy:
            cure = f"Use a larger box, periodic fields, or boundary_{name} = absorbing"
        cures = {f"lattice.l{name}": None, **self.cures(sheet, may_absorb=not is_spectroscopy)}
        return Finding(SEAM, text + self.best_cure(sheet, cure), cures, name)

    def best_cure(self, sheet: Sheet, otherwise: str) -> str:
        """Return the advice on a uniform field if that is all that jumps, and else both."""
        if self.fields == (GAUGE,) and self._closing_field(sheet):
            return self.magnetic_cure(sheet).removeprefix(". ")
        return otherwise + self.magnetic_cure(sheet)

    def cures(self, sheet: Sheet, may_absorb: bool = True) -> Cures:
        """Return the boundary that is rid of the jump: a magnetic one, or else an absorbing one."""
        if self.fields == (GAUGE,) and (field := self._closing_field(sheet)):
            boundaries = {"lattice.boundary_x": "magnetic", "lattice.boundary_y": "magnetic"}
            return {**boundaries, "fields.b": field}
        return {f"lattice.boundary_{'xy'[self.axis]}": "absorbing" if may_absorb else None}

    def magnetic_cure(self, sheet: Sheet) -> str:
        """Return a sentence to append on what closes a uniform field here, if anything does."""
        if not self._cuts_field(sheet):
            return ""
        text = ". Use boundary = magnetic for a uniform b"
        if sheet.lattice.ny == 1:
            return f"{text}, with ny above 1, and a whole number of flux quanta through the box"
        if not (nearest := self._closing_field(sheet)):
            return f"{text}, and give the field as fields.b and not in ax or ay"
        field = f"{nearest:.7g} {sheet.units.field}".rstrip()
        return f"{text}, with a whole number of flux quanta through the box, as at b = {field}"

    def _cuts_field(self, sheet: Sheet) -> bool:
        is_twisted = sheet.lattice.boundary_x == "magnetic" and self.axis == 0
        return GAUGE in self.fields and not is_twisted

    def _closing_field(self, sheet: Sheet) -> float | None:
        """Return the b nearest to the sheet's that a magnetic boundary closes here, if any does."""
        lattice = sheet.lattice
        can_close = self.axis == 0 and lattice.ny > 1 and sheet.b * sheet.charge
        if not (can_close and self._cuts_field(sheet)):
            return None
        quantum = flux_quantum(lattice, sheet.charge, sheet.units)
        return math.copysign(max(1, round(abs(sheet.b) / quantum)) * quantum, sheet.b)


def seams_to_watch(patch: Patch, valleys: tuple[int, ...]) -> tuple[list[Seam], list[Seam]]:
    """Return the seams to watch in a run, and those with a jump that its low levels can reach."""

    def in_reach(seams: list[Seam]) -> list[Seam]:
        momenta = patch.typical_momenta(_LEVELS_READ)
        return [s for s in seams if any(patch.touches({s.axis: 0.0}, k, v) for v, k in momenta)]

    watched = jumping = jumping_seams(patch.sheet, valleys)
    if patch.sheet.moving_keys:  # any seam may come to have a jump
        watched = [Seam(axis, ()) for axis in _closed_axes(patch.sheet)]
    # A point's fast waves go anywhere, but only low levels count.
    return in_reach(watched) if patch.start.has_all_waves else watched, in_reach(jumping)


def jumping_seams(sheet: Sheet, valleys: tuple[int, ...]) -> list[Seam]:
    """Return the seams that would scatter a packet. It looks along the edges only."""
    seams = (Seam(axis, jumping_fields(sheet, valleys, axis)) for axis in _closed_axes(sheet))
    return [seam for seam in seams if seam.fields]


def _closed_axes(sheet: Sheet) -> list[int]:
    return [a for a in (0, 1) if sheet.lattice.shape[a] > 1 and not is_absorbing(sheet.lattice, a)]


def jumping_fields(sheet: Sheet, valleys: tuple[int, ...], axis: int) -> tuple[str, ...]:
    """Return the names of the fields that differ between the box's two ends along an axis."""
    lattice = sheet.lattice
    length = (lattice.lx, lattice.ly)[axis]
    edges = np.array([-1, 1]) * (length / 2 - _INSET * (lattice.dx, lattice.dy)[axis])
    x, y = sample_points(sheet)
    further = edges[0] + np.array([0, length])
    one_box_apart = (further.reshape(2, 1), y) if axis == 0 else (x, further.reshape(1, 2))
    x, y = (edges.reshape(2, 1), y) if axis == 0 else (x, edges.reshape(1, 2))

    def jump(values: np.ndarray, allowed: float = 0.0) -> float:
        steps = np.take(values, -1, axis) - np.take(values, 0, axis)
        return float(np.abs(steps - allowed).max())

    def is_cut(field: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> bool:
        """Tell whether a field jumps here, unless that is a step of a superlattice that goes on."""
        try:
            beyond = field(*one_box_apart)
        except InputError:
            beyond = field(x, y)
        return min(jump(field(x, y)), jump(beyond)) * length > _PHASE_JUMP

    # A jump of the component across the seam is pure gauge, and a magnetic seam's twist undoes b's.
    twisted = -sheet.seam_phase(np.ones((1, 1))).item() if axis == 0 else 0.0
    along_seam = tuple(lattice.directions[:, 1 - axis])
    tangential = (dot(sheet.vector_potential(x, y, valley), along_seam) for valley in valleys)
    is_large = {
        "the surface": max(map(jump, sheet.box_velocity(x, y))) > _VELOCITY_JUMP,
        GAUGE: any(jump(values, twisted) * length > _PHASE_JUMP for values in tangential),
        "the potential": is_cut(sheet.energy_term),
        "the mass": is_cut(sheet.mass_term),
    }
    for term in sheet.further_terms:
        is_large[term.key] = is_cut(partial(term_values, sheet, term))
    return tuple(name for name, large in is_large.items() if large)
