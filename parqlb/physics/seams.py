"""The seams, where the box closes on itself, at which the fields do not join up."""

from typing import NamedTuple

import numpy as np

from parqlb.physics.boundaries import is_absorbing
from parqlb.physics.resolution import sample_points
from parqlb.physics.sheet import Sheet

_VELOCITY_JUMP = 1e-3
_PHASE_JUMP = 0.1  # of a step in an energy or momentum, times the box's length
_GAUGE = "the vector potential"
_INSET = 1e-9  # in cells; keeps a field that wraps by itself on the side that is meant


class Seam(NamedTuple):
    """The seam across `axis`, and the fields that jump there."""

    axis: int
    fields: tuple[str, ...]

    def warning(self) -> str:
        """What to tell a user whose state has come there."""
        name = "xy"[self.axis]
        text = (
            f"the state reaches the seam at {name} = ±l{name}/2, where there is a jump in "
            f"{' and '.join(self.fields)}. Use a larger box, fields that are periodic or "
            f"boundary_{name} = absorbing"
        )
        return text + "; boundary = magnetic closes a uniform b" * (_GAUGE in self.fields)


def jumping_seams(sheet: Sheet, valleys: tuple[int, ...]) -> list[Seam]:
    """The seams that would scatter a packet. It looks along the edges only."""
    lattice = sheet.lattice
    joined = [a for a in (0, 1) if lattice.shape[a] > 1 and not is_absorbing(lattice, a)]
    return [Seam(axis, fields) for axis in joined if (fields := _jumps(sheet, valleys, axis))]


def _jumps(sheet: Sheet, valleys: tuple[int, ...], axis: int) -> tuple[str, ...]:
    lattice = sheet.lattice
    length = (lattice.lx, lattice.ly)[axis]
    edges = np.array([-1, 1]) * (length / 2 - _INSET * (lattice.dx, lattice.dy)[axis])
    x, y = sample_points(sheet)
    x, y = (edges.reshape(2, 1), y) if axis == 0 else (x, edges.reshape(1, 2))

    def jump(values: np.ndarray, allowed: float = 0.0) -> float:
        steps = np.take(values, -1, axis) - np.take(values, 0, axis)
        return float(np.abs(steps - allowed).max())

    # A jump of the component across the seam is pure gauge, and a magnetic seam's twist undoes b's.
    twisted = -sheet.seam_phase(np.ones((1, 1))).item() if axis == 0 else 0.0
    tangential = (sheet.vector_potential(x, y, valley)[1 - axis] for valley in valleys)
    is_large = {
        "the surface": max(map(jump, sheet.velocity(x, y))) > _VELOCITY_JUMP,
        _GAUGE: any(jump(values, twisted) * length > _PHASE_JUMP for values in tangential),
        "the potential": jump(sheet.energy_term(x, y)) * length > _PHASE_JUMP,
        "the scalar potential": jump(sheet.mass_term(x, y)) * length > _PHASE_JUMP,
    }
    return tuple(name for name, large in is_large.items() if large)
