"""The roughest spot of a sheet tells how fast a result converges as the grid is refined.

A difference of high order vanishes on a field that is smooth at its step h. At a singular spot it
goes as h^s instead, with s = 1 for a kink, 0 for a step and −1 for Coulomb's pole. The grid gets a
strip of width h wrong by that much, so the error of a result goes as h^(s + 1).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.accuracy.coefficients import Coefficient, coefficients
from parqlb.diagnostics.resolution import length_text
from parqlb.model.fields import GOLDEN, off_grid, point
from parqlb.model.sheet import Sheet

Cells = tuple[float, float]

_ORDER = 12  # of the difference; it leaves 1e-5 of a wave that has eight steps in its period
_REACH = _ORDER // 2
# The points of the first look along each axis of a plane, and along a line. This choice trades
# time against the narrowest feature that is found.
_SCAN, _SCAN_OF_A_LINE = 256, 4096
_ZOOMS = 10  # halvings of the step, which place a spot more finely than any grid will need
_NEGLIGIBLE = 0.1  # of the error that is allowed
_NOISE = 1e-7  # of a field's size; above the steps at which a random field's Gaussians are cut off
# The exponents s that part a pole from a step, a step from a kink, and that from a smooth field.
_POLE, _KINK, _SMOOTH = -0.25, 0.25, 2.5


@dataclass(frozen=True)
class Spot:
    """The place at which one coefficient is roughest. `sides` are 0 along a uniform axis."""

    coefficient: Coefficient
    sides: tuple[float, float]
    place: tuple[float, float]
    #: The steps of the scan that found it.
    steps: Cells
    #: The size of a difference that is taken for none.
    noise: float

    def size(self, steps: Cells) -> float:
        """Return the largest difference on a grid whose sites lie half a step from the spot."""
        offsets = np.arange(-_REACH - 2, _REACH + 2) + 0.5
        return float(self._differences(steps, offsets).max())

    def exponent(self, steps: Cells) -> float:
        """Return the s with which the differences fall from these steps to a quarter of them."""
        coarse, fine = self.size(steps), self.size(_scaled(steps, 1 / 4))
        return math.log(coarse / fine, 4) if coarse and fine else math.inf

    @cached_property
    def own_exponent(self) -> float:
        """The s that it has from close up, which is infinite if it is smooth."""
        steps = _scaled(self.steps, 1 / 4)
        return self.exponent(steps) if self.size(steps) > self.noise else math.inf

    @property
    def is_singular(self) -> bool:
        return self.own_exponent < _SMOOTH

    def order(self, cells: Cells) -> float:
        """Return the power of the cell with which its error falls.

        An on-site field gains one power at a step, of which a cell takes the mean, and at a pole
        that is cut off, which is a kink from close up.
        """
        least = 2.0 if self.coefficient.is_averaged and self.own_exponent > _POLE else 1.0
        return max(self.exponent(_scaled(cells, 1 / 2)) + 1, least)

    def name(self, cells: Cells) -> str:
        """Return what the key's field has here. A pole that is cut off still is one from afar."""
        if not self.is_singular:
            return "detail that is finer than the cells"
        if self.coefficient.is_slope:
            return "a kink" if self.own_exponent > _POLE else "an edge of infinite slope"
        if _POLE < self.own_exponent < _KINK:
            return "a step"
        exponent = min(self.own_exponent, self.exponent(_scaled(cells, 4)))
        return "a pole" if exponent < _POLE else "a kink"

    @property
    def is_at_seam(self) -> bool:
        pairs = zip(self.sides, self.place, self.steps, strict=True)
        return any(side and side / 2 - abs(at) < step for side, at, step in pairs)

    def zoomed(self, steps: Cells) -> "Spot":
        """Return the spot at the largest difference that these steps show nearby."""
        offsets = np.arange(-_REACH - 3, _REACH + 4) + GOLDEN - 0.5
        differences = self._differences(steps, offsets)
        index = np.unravel_index(differences.argmax(), differences.shape)
        axes = self._axes(steps, offsets[_REACH:-_REACH])
        place = float(axes[0][index[0]]), float(axes[1][index[1]])
        return replace(self, place=place)

    def _axes(self, steps: Cells, offsets: np.ndarray) -> list[np.ndarray]:
        """Return the coordinates at so many steps from the spot, wrapped into the box."""
        return [
            (at + step * offsets + side / 2) % side - side / 2 if side else np.array([at])
            for at, step, side in zip(self.place, steps, self.sides, strict=True)
        ]

    def _differences(self, steps: Cells, offsets: np.ndarray) -> np.ndarray:
        x, y = self._axes(steps, offsets)
        return _differences(self.coefficient.values(x[:, None], y[None, :]))


class Roughness:
    """The roughest spot of each coefficient of a sheet. It is for one rank.

    `momentum` is that of the fastest wave, and `tolerance` the error that a level may have.
    """

    def __init__(self, sheet: Sheet, momentum: float, tolerance: float) -> None:
        self._sheet, self._momentum, self._negligible = sheet, momentum, _NEGLIGIBLE * tolerance
        found = (spot for each in coefficients(sheet, momentum) for spot in _spots(sheet, each))
        self._spots = [spot for spot in found if any(spot.sides)]
        #: Whether anything varies along x, and along y.
        self.varies = tuple(any(spot.sides[axis] for spot in self._spots) for axis in (0, 1))

    def order(self, cells: Cells) -> float:
        """Return the power of the cell with which the fields' share of the error falls."""
        return min((spot.order(cells) for spot in self._felt(cells)), default=math.inf)

    def is_singular(self, cells: Cells) -> bool:
        """Tell whether a spot that matters on these cells will still be rough on any finer ones."""
        return any(spot.is_singular for spot in self._felt(cells))

    def has_singular_term(self, cells: Cells) -> bool:
        """Tell whether that holds for the spot of an on-site term."""
        return any(spot.is_singular and spot.coefficient.is_averaged for spot in self._felt(cells))

    def has_singular_kinetics(self, cells: Cells) -> bool:
        """Tell whether that holds for the spot of the surface or of a vector potential."""
        felt = self._felt(cells)
        return any(spot.is_singular and not spot.coefficient.is_averaged for spot in felt)

    def hides_detail(self, cells: Cells) -> bool:
        """Tell whether a feature that matters is so narrow that it can lie between the sites."""
        for spot in self._spots:
            shares = 0.5 ** np.arange(_ZOOMS)
            # No singularity that H can have is stronger than 1/h, so this grows only for a feature
            # that the coarser steps have missed.
            strengths = [share * spot.size(_scaled(cells, share)) for share in shares]
            matters = max(strengths) * max(cells) * self._momentum > self._negligible
            if matters and strengths[0] < _NEGLIGIBLE * max(strengths):
                return True
        return False

    def cause(self, cells: Cells) -> tuple[str, str] | None:
        """Return the key of the roughest field that matters on these cells, and what it has."""
        inside = [spot for spot in self._felt(cells) if not spot.is_at_seam]
        if not inside:
            return None
        spot = max(inside, key=lambda spot: (spot.is_singular, spot.size(cells)))
        lattice = self._sheet.lattice
        place = (at.item() for at in lattice.cartesian(*point(*spot.place)))
        where = (
            f"{name} = {length_text(self._sheet, round(at, -math.floor(math.log10(step))) + 0.0)}"
            for name, at, side, step in zip("xy", place, spot.sides, spot.steps, strict=True)
            if side or lattice.is_oblique
        )
        return spot.coefficient.key, f"{spot.name(cells)} near {', '.join(where)}"

    def _felt(self, cells: Cells) -> list[Spot]:
        """Return the spots with waves that the sites mistake for long ones."""
        return [spot for spot in self._spots if spot.size(_scaled(cells, 0.5)) > self._negligible]


def _spots(sheet: Sheet, coefficient: Coefficient) -> Iterator[Spot]:
    """Scan the box for the largest difference, and then close in on it.

    A jump at the seam must not hide a kink inside, so the inside gets a spot of its own.
    """
    lattice, is_line = sheet.lattice, sheet.lattice.ny == 1
    count = _SCAN_OF_A_LINE if is_line else _SCAN
    x, y = off_grid(lattice.lx, count), np.zeros(1) if is_line else off_grid(lattice.ly, count)
    values = coefficient.values(x[:, None], y[None, :])
    noise = _NOISE * np.abs(values).max()
    varies = [np.ptp(values, axis).max() > noise for axis in (1, 2)]
    values = values[:, : count if varies[0] else 1, : count if varies[1] else 1]
    wrapped = np.pad(values, [(0, 0), *((_REACH * each,) * 2 for each in map(int, varies))], "wrap")
    differences = _differences(wrapped)
    inside = np.pad(_differences(values), [(_REACH * each,) * 2 for each in map(int, varies)])
    sides = lattice.lx * varies[0], lattice.ly * varies[1]
    steps = lattice.lx / count, lattice.ly / count
    # Nor must a spike that no grid feels, such as the slopes have at the ridge of a tent.
    first = np.unravel_index(inside.argmax(), inside.shape)
    further = inside.copy()
    further[tuple(slice(max(at - 2 * _ORDER, 0), at + 2 * _ORDER) for at in first)] = 0
    found = {differences.argmax(), inside.argmax()}
    if further.max() > _NEGLIGIBLE * inside.max():
        found.add(further.argmax())
    for index in sorted(found):
        i, j = np.unravel_index(index, differences.shape)
        spot = Spot(coefficient, sides, (float(x[i]), float(y[j])), steps, noise)
        for zoom in range(_ZOOMS if differences[i, j] > noise else 0):
            spot = spot.zoomed(_scaled(steps, 0.5 ** (zoom + 1)))
        yield spot


def _differences(values: np.ndarray) -> np.ndarray:
    """Return the size of the differences of (component, x, y), at the points that have them all."""
    inner = [slice(_REACH, -_REACH) if count > 1 else slice(None) for count in values.shape[1:]]
    found = np.zeros(values[0, inner[0], inner[1]].shape)
    for axis in np.flatnonzero(np.array(values.shape[1:]) > 1):
        across = (slice(None), inner[0], slice(None)) if axis else (..., inner[1])
        along = np.diff(values[across], _ORDER, axis + 1) / 2**_ORDER
        found = np.maximum(found, np.abs(along).max(axis=0))
    return found


def _scaled(cells: Cells, factor: float) -> Cells:
    return cells[0] * factor, cells[1] * factor
