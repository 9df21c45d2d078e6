"""Jumps in the height or the displacements, which no strain model can take.

A slope is a difference over a small part of a cell. So a jump gives an enormous strain if a site
happens to lie on it, and none at all otherwise. It is therefore sought in the fields themselves.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.fields import Field, off_grid, sample, terms_of
from parqlb.model.lattice import Lattice

#: The height, ux and uy of a sheet, by name.
Surface = Mapping[str, Field | float | None]

_POINTS, _ZOOMS = 513, 5  # each zoom keeps 3 of 512 intervals, so the last is 7e-12 of the first
_LINES = 16  # along each axis of the box; more would find shorter tears, and take longer
_LEAST = 1e-4  # of a cell; a smaller jump is the rounding of a table


class Jump(NamedTuple):
    """A jump of this size, at (x, y), in the field of a key."""

    key: str
    size: float
    x: float
    y: float

    def text(self) -> str:
        """Say what is wrong with the field, and the cure."""
        return (
            f"jumps by {self.size:.3g} at x = {self.x:.6g}, y = {self.y:.6g}, which tears the "
            "sheet. The strain is its slope, so it must be continuous: round the step, as with "
            "tanh, over several cells and to a slope well under 1"
        )


def refuse_jump_near(surface: Surface, lattice: Lattice, x: float, y: float) -> None:
    """Raise an InputError if a jump can be why the sheet fails at this place."""
    # The atom that has come here was at rest as far away as it is displaced.
    cell = min(lattice.dx, lattice.dy)
    around = [at + cell * np.array([-1, 0, 1]) for at in (x, y)]
    moves = (term for name, term in _terms(surface) if name != "height")
    sizes = [np.abs(sample(term, around[0][:, None], around[1][None, :])).max() for term in moves]
    reach = cell + 2 * max(sizes, default=0.0)
    for name, term in _terms(surface):
        for axis, (along, across) in enumerate(((x, y), (y, x))):
            ends = along - reach, along + reach
            if jump := _jump_on(name, term, lattice, axis, ends, np.array([across])):
                raise InputError(jump.text(), jump.key)


def jumps_in_box(surface: Surface, lattice: Lattice) -> Iterator[Jump]:
    """Yield one jump of each field that has any on a few lines through the box."""
    lengths = lattice.lx, lattice.ly
    for name, term in _terms(surface):
        for axis in (0, 1) if lattice.ny > 1 else (0,):
            lines = np.append(0.0, off_grid(lengths[1 - axis], _LINES) if lattice.ny > 1 else [])
            half = (lengths[axis] + min(lattice.dx, lattice.dy) / 8) / 2  # a site lies on the seam
            if jump := _jump_on(name, term, lattice, axis, (-half, half), lines):
                yield jump
                break


def _terms(surface: Surface) -> list[tuple[str, Field]]:
    """List the terms whose slopes are taken by differences, with the names of their fields."""
    found = [(name, term) for name, field in surface.items() for term in terms_of(field)]
    return [(name, term) for name, term in found if not hasattr(term, "gradient")]


def _jump_on(
    name: str,
    field: Field,
    lattice: Lattice,
    axis: int,
    ends: tuple[float, float],
    lines: np.ndarray,
) -> Jump | None:
    """Zoom in on the roughest place of these lines. Only at a jump does the rise keep its size."""
    low, high = ends
    rises = []
    for _ in range(_ZOOMS):
        along = np.linspace(low, high, _POINTS)
        x, y = (along, lines) if axis == 0 else (lines, along)
        values = sample(field, x[:, None], y[None, :]).swapaxes(0, axis)
        if len(values) == 1:
            return None
        roughness = np.abs(np.diff(values, 3, axis=0))
        first, line = np.unravel_index(roughness.argmax(), roughness.shape)
        low, high, lines = along[first], along[first + 3], lines[line : line + 1]
        rises.append(float(abs(values[first + 3, line] - values[first, line])))
    cell = min(lattice.dx, lattice.dy)
    if rises[-1] < max(rises[-2] / 2, _LEAST * cell):
        return None
    place = round(low / cell, 6) * cell + 0.0, float(lines[0])
    return Jump(f"surface.{name}", rises[-1], *(place if axis == 0 else place[::-1]))
