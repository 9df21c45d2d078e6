"""The fields around a run's initial state, and the region that a state of one energy reaches.

All that is foreseen of a run comes from here: its Landau ladder, its errors and its warnings. The
fields are taken on the grid itself if that is small or varies along one axis, and otherwise on
fewer points.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from parqlb.diagnostics.start import StartSummary, summarise_start
from parqlb.model.fields import ZERO, Vector
from parqlb.model.lattice import cartesian_gradient, is_absorbing
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.states.initial import InitialState

#: A `reach` below this counts as none. It is a choice, a tenth of the 1% at which warnings begin.
FAINT = 1e-3
# The field times width² of the Gaussian over which the lowest levels average the sheet. Its area is
# 2π width², so this is the number of flux quanta that it holds.
_FLUX = 4
# The most points along each axis, which trade the time of a survey against the features it sees.
_POINTS_IN_A_LINE, _POINTS_IN_A_SQUARE = 2**13, 160
_WINDOW = 14  # magnetic lengths to each side of the start: 2√(2n), the diameter of the level n = 25


class Patch:
    """The fields on a rectangle of points around the initial state, in internal units.

    Arrays broadcast against the box coordinates `x` (n, 1) and `y` (1, m). An axis along which
    nothing varies has one point. Any other has the `points`, if they are given.
    """

    def __init__(
        self,
        sheet: Sheet,
        initial: InitialState | StartSummary,
        valleys: tuple[int, ...],
        points: Vector | None = None,
    ) -> None:
        self.sheet = sheet
        self.start = initial if isinstance(initial, tuple) else summarise_start(sheet, initial)
        varies = _varying_axes(sheet)
        #: Whether the state has one k_y, which it keeps.
        self.is_column = sheet.lattice.ny == 1 or (self.start.is_stripe and not varies[1])
        most = _POINTS_IN_A_SQUARE if all(varies) else _POINTS_IN_A_LINE
        x, y = (self._points(axis, most if varies[axis] else 1) for axis in (0, 1))
        if points is not None:
            x, y = (points[axis].ravel()[: None if varies[axis] else 1] for axis in (0, 1))
        self.x, self.y = x.reshape(-1, 1), y.reshape(1, -1)
        self.shape = x.size, y.size
        self.spacing = tuple(at[1] - at[0] if at.size > 1 else math.inf for at in (x, y))
        self.velocity = sheet.box_velocity(self.x, self.y)
        self.mass = sheet.mass_term(self.x, self.y, checked=False)
        self.energy = sheet.energy_term(self.x, self.y, checked=False)
        self.gauge = {v: sheet.vector_potential(self.x, self.y, v) for v in valleys}

    @cached_property
    def orbits(self) -> dict[int, tuple[np.ndarray, float]]:
        """The weight of each valley's lowest Landau levels, and the field curl 𝒜 there or 0."""
        return {valley: self._lowest_orbits(valley) for valley in self.gauge}

    def offsets(self, centre: tuple[float, float]) -> Vector:
        """Return the vector from `centre` to each point, the short way round the box."""
        lattice, found = self.sheet.lattice, []
        for axis, (at, length) in enumerate(((self.x, lattice.lx), (self.y, lattice.ly))):
            offset = at - centre[axis]
            if not is_absorbing(lattice, axis):
                offset = (offset + length / 2) % length - length / 2
            found.append(ZERO if at.size == 1 else offset)
        return found[0], found[1]

    @cached_property
    def distance(self) -> np.ndarray:
        """The distance of each point from the bulk of the initial state."""
        offsets, spread = self.offsets(self.start.centre), self.start.spread
        x, y = (np.maximum(np.abs(offsets[axis]) - 2 * spread[axis], 0) for axis in (0, 1))
        return np.hypot(x, y)

    def slope(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return central differences between the points, which add up exactly in a mean."""
        varies = values.shape[axis] > 1
        return np.gradient(values, self.spacing[axis], axis=axis) if varies else ZERO

    def curl(self, along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
        """Return the curl of a field that has these Cartesian components."""
        slopes = self.slope(along_x, 0), self.slope(along_x, 1)
        return self.slope(along_y, 0) - cartesian_gradient(self.sheet.lattice, *slopes)[1]

    def field(self, valley: int) -> np.ndarray:
        """Return curl 𝒜, which is the charge times the whole field that a valley feels."""
        return self.curl(*self.gauge[valley])

    def gap(self, valley: int) -> np.ndarray:
        """Return the least |E − U| of a wave. A k_y that is conserved acts like a mass."""
        if not self.is_column:
            return np.abs(self.mass)
        return np.hypot(self.mass, self.velocity[2] * self.gauge[valley][1])

    def reach(self, energy: float, valley: int) -> np.ndarray:
        """Return roughly the density of a state at `energy`, over that where it moves freely.

        It decays under barriers, and a field holds it within an orbit of the start.
        """
        kinetic = energy - self.energy
        decay = np.sqrt(np.maximum(self.gap(valley) ** 2 - kinetic**2, 0))
        decay = np.broadcast_to(decay, self.shape)
        furthest = max(self._orbit(energy, valley), self.distance.min())
        is_near = np.broadcast_to(self.distance <= furthest, self.shape)
        is_free = is_near & (decay <= decay[is_near].min())
        if (is_free == is_near).all():
            return is_near * 1.0
        depth = self._depth(self.distance <= self.distance.min(), decay)
        is_free &= depth < depth[is_free].min() - math.log(FAINT)  # not shut off from the start
        return is_near * np.exp(-2 * self._depth(is_free, decay))

    def energies_of(self, momentum: float) -> tuple[float, float]:
        """Return the energies of the hole and the electron of this momentum, at the start."""
        kinetic = math.hypot(momentum, self.mass_at_start)
        return self.start.potential - kinetic, self.start.potential + kinetic

    def reach_of(self, momentum: float, valley: int) -> np.ndarray:
        """Return the larger `reach` of the hole and the electron that have this momentum."""
        return np.maximum(*(self.reach(energy, valley) for energy in self.energies_of(momentum)))

    def typical_momenta(self, level: int) -> list[tuple[int, float]]:
        """Return each valley with the state's momentum, or a Landau level's if that is larger.

        A state that holds all waves, in no field, is given the longest wave that fits the box.
        """
        lattice = self.sheet.lattice
        own = math.hypot(*self.start.momenta) or 2 * math.pi / max(lattice.lx, lattice.ly)
        fields = {valley: abs(field) for valley, (_, field) in self.orbits.items()}
        return [(v, max(own, math.sqrt(2 * level * field))) for v, field in fields.items()]

    @cached_property
    def is_met(self) -> np.ndarray:
        """The points that the initial state's own waves and its lowest levels reach."""
        reaches = [self.reach_of(k, v) for v, k in self.typical_momenta(4)]
        is_met = np.maximum.reduce(reaches) > FAINT
        for axis in (0, 1):  # a wall's first cell is met, however little gets into it
            is_met = is_met | np.roll(is_met, 1, axis) | np.roll(is_met, -1, axis)
        return is_met

    def touches(self, margins: dict[int, float], momentum: float, valley: int) -> bool:
        """Tell whether a state comes within a margin of the box's ends. `margins` go by axis."""
        lattice, reach = self.sheet.lattice, self.reach_of(momentum, valley)
        for axis, margin in margins.items():
            length, cell = (lattice.lx, lattice.ly)[axis], (lattice.dx, lattice.dy)[axis]
            inner = length / 2 - max(margin, 1.5 * cell)
            if self.shape[axis] > 1:
                if np.max(reach * (np.abs((self.x, self.y)[axis]) >= inner)) > FAINT:
                    return True
                continue
            room = inner - abs(self.start.centre[axis]) - 2 * self.start.spread[axis]
            if room < self._orbit(self.energies_of(momentum)[1], valley):
                return True
        return False

    def pooled(
        self,
        measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
        axis: int,
        combine: np.ufunc = np.maximum,
        per_cell: int = 1,
    ) -> np.ndarray:
        """Combine `measure` over the sites nearest to each point, so as to miss no thin wall."""
        points, sites = [self.x, self.y], self._sites(axis, per_cell)
        own = points[axis].ravel()
        if len(own) > 1:
            sites = sites[(own[0] <= sites) & (sites <= own[-1])]
            points[axis] = sites.reshape((-1, 1) if axis == 0 else (1, -1))
        values = measure(*points)
        if values.shape[axis] == 1:
            return values
        starts = np.append(0, sites.searchsorted((own[1:] + own[:-1]) / 2))
        return combine.reduceat(values, starts, axis)

    def _orbit(self, energy: float, valley: int) -> float:
        """Return how far from the start a state gets: a cyclotron orbit's diameter and its tail."""
        field = abs(self.orbits[valley][1])
        if not field or self.is_column:
            return math.inf
        kinetic = (energy - self.start.potential) ** 2 - self.mass_at_start**2
        return 2 * math.sqrt(max(kinetic, 0)) / field + 2 / math.sqrt(field)

    def _lowest_orbits(self, valley: int) -> tuple[np.ndarray, float]:
        """Return the narrowest Gaussian at the start that holds `_FLUX`, and its mean field."""
        lattice, start, field = self.sheet.lattice, self.start, self.field(valley)
        is_column = self.is_column
        longest = lattice.lx if is_column else min(lattice.lx, lattice.ly)
        width, centre = 2 * min(*self.spacing, longest), start.centre
        while width < longest and field.any():
            for _ in range(3 if is_column else 1):
                x, y = (
                    np.exp(-(offset**2) / (2 * width**2 + (0 if is_column else 2 * spread**2)))
                    for offset, spread in zip(self.offsets(centre), start.spread, strict=True)
                )
                weight = (x / x.sum()) * (y / y.sum())
                felt = float(np.sum(weight * field))
                if is_column and abs(felt) * longest**2 > _FLUX:
                    # The orbits of a column all centre on the place where 𝒜_y vanishes.
                    move = np.clip(np.sum(weight * self.gauge[valley][1]) / felt, -width, width)
                    centre = (np.clip(centre[0] - move, self.x.min(), self.x.max()), 0.0)
            if abs(felt) * width**2 >= _FLUX:
                return weight, felt
            width *= 1.2
        return np.ones(self.shape), 0.0

    @cached_property
    def mass_at_start(self) -> float:
        """The least |M| under the bulk of the initial state."""
        near = self.distance <= self.distance.min()
        return float(np.where(near, np.abs(self.mass), np.inf).min())

    def _depth(self, is_source: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """Return the least WKB exponent ∫κ dl from any source, along x and then along y."""
        depth = np.where(np.broadcast_to(is_source, self.shape), 0.0, np.inf)
        for axis in (axis for axis in (0, 1) if self.shape[axis] > 1):
            path = (np.cumsum(decay, axis) - decay / 2) * self.spacing[axis]
            ahead = path + np.minimum.accumulate(depth - path, axis)
            behind = np.flip(np.minimum.accumulate(np.flip(depth + path, axis), axis), axis) - path
            depth = np.minimum(ahead, behind)
        return depth

    def _sites(self, axis: int, per_cell: int = 1) -> np.ndarray:
        lattice = self.sheet.lattice
        indices = np.arange(per_cell * lattice.shape[axis]) / per_cell
        return (lattice.x, lattice.y)[axis](indices).ravel()

    def _points(self, axis: int, most: int) -> np.ndarray:
        sheet, sites, centre = self.sheet, self._sites(axis), self.start.centre[axis]
        if most == 1:
            return sites[[np.abs(sites - centre).argmin()]]
        if len(sites) > most and sheet.landau_scale:
            length = math.sqrt(2) * sheet.units.energy_scale / sheet.landau_scale
            half = _WINDOW * length + 2 * self.start.spread[axis]
            sites = sites[np.abs(sites - centre) <= max(half, most * (sites[1] - sites[0]) / 2)]
        return sites if len(sites) <= most else np.linspace(sites[0], sites[-1], most)


def local_fields(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Return all that the Hamiltonian of valley K takes from the sheet at some points."""
    on_site = (sheet.on_site(field, x, y) for field, _ in Sector(sheet, +1).terms)
    return [*sheet.box_velocity(x, y), *on_site, *sheet.vector_potential(x, y, +1)]


def _varying_axes(sheet: Sheet) -> tuple[bool, bool]:
    """Tell along which axes any field varies. One that does not has a single value there."""
    fields = local_fields(sheet, sheet.lattice.x([0, 1]), sheet.lattice.y([0, 1]))
    rows, columns = np.broadcast_shapes(*(field.shape for field in fields))
    return rows > 1 and sheet.lattice.nx > 1, columns > 1 and sheet.lattice.ny > 1
