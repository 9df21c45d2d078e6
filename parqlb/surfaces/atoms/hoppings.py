"""Turn the bonds of a frame of atoms into smooth fields of hoppings and of deformation.

The bonds are sorted into the honeycomb's three directions. Each direction's values are blurred onto
a fine grid over the frame, with weights that add up to 1 even at edges and vacancies. One filter
then undoes that blur, applies the user's, and removes the waves that are too short for the box's
grid.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import distance_transform_edt, map_coordinates, maximum_filter
from scipy.spatial import KDTree

from parqlb.findings import COARSE_GRID, Finding
from parqlb.model.gridded import Outline, SampledAxis
from parqlb.model.lattice import Lattice, box_of
from parqlb.model.strain.cone import hopping
from parqlb.surfaces.levelling import level_of_edges
from parqlb.surfaces.limits import require_grid
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.placing import window_of
from parqlb.surfaces.samples import HeightSamples, Points, point_spacing, with_images

# The bonds of one direction form a pattern whose wave number is 4π/3 = 4.2 radians per bond length.
_FINE_STEP = 0.6  # bonds; the fine grid holds wave numbers up to 5.2, and so resolves that pattern
_BLUR = 0.85  # bonds; a Gaussian of this width leaves 0.2% of that pattern
_BOND_CUT = 1.75  # radians per bond at which the filter is 1/e; the Brillouin zone ends at 2.1
_CELL_CUT = 2.0  # the same per cell of the box's grid; waves of eight cells keep 99.6%
_MARGIN = 10  # filter lengths beyond an open edge, chosen so that opposite edges do not mix
_EMPTY = 0.15  # a density of bonds, over that in the sheet; it is reached a bond beyond an edge

_SHORTEST, _LONGEST = 0.83, 1.4  # typical bonds; hydrogen is at 0.77, second neighbours at 1.73
_MOST_ASKEW = 20  # degrees; the turned bond of a Stone–Wales defect is 30 off
_NEIGHBOURHOOD = 4.2  # bonds; a circle of this radius holds 43 atoms of a whole sheet
_INNER_SHARE = 0.8  # of those atoms; at a straight edge 0.6 are left, and at a vacancy 0.98
_MOST_DEFECTS = 0.25  # of the inner atoms; a chosen limit, beyond which they are no single grain


@dataclass(frozen=True)
class Honeycomb:
    """The bonds from sublattice A to B, as `middles` (n, 2) and `vectors` (n, 3) by direction.

    The directions are 90, 210 and 330 degrees from `zigzag_angle`. `defects` (n, 2) are the atoms
    away from the edges that do not have exactly one bond in each direction.
    """

    middles: list[np.ndarray]
    vectors: list[np.ndarray]
    zigzag_angle: float
    defects: np.ndarray

    @cached_property
    def mean_length(self) -> float:
        return float(np.mean([np.linalg.norm(bonds, axis=1).mean() for bonds in self.vectors]))


def bond_maps(
    samples: HeightSamples,
    source: SurfaceFile,
    lattice: Lattice,
    beta: float,
    bond_length: float,
    zigzag_angle: float,
) -> tuple[np.ndarray, Outline]:
    """Return maps of the three hoppings and of the deformation gradient F, and their outline.

    F's four entries include the rotation of the honeycomb. The maps' means are taken off, and kept
    in the outline. An infinite `bond_length` stands for the frame's mean. `zigzag_angle` picks one
    of the six zigzag directions that the atoms have.
    """
    atoms = samples.data
    assert isinstance(atoms, Points)
    honeycomb = _find_honeycomb(atoms, zigzag_angle, source)
    bond = honeycomb.mean_length
    at_rest = bond if bond_length == math.inf else bond_length
    cells = np.array([lattice.dx, lattice.dy if lattice.ny > 1 else lattice.dx])
    cuts = np.minimum(_CELL_CUT / cells, _BOND_CUT / bond)
    grid = _FrameGrid(atoms, bond, max(1 / cuts.min(), source.smoothing))

    hoppings, vectors, densities = [], [], []
    for middles, bonds in zip(honeycomb.middles, honeycomb.vectors, strict=True):
        stretch = np.linalg.norm(bonds, axis=1) / at_rest
        values = np.column_stack([hopping(stretch, beta), bonds[:, :2] / at_rest])
        (of_hopping, *of_vector), density = grid.spectra(middles, values)
        hoppings.append(of_hopping)
        vectors.append(np.array(of_vector))
        densities.append(density)
    # Differences of bonds are lattice vectors, in which a shift of one sublattice cancels.
    zigzag, armchair = (vectors[2] - vectors[1]) / math.sqrt(3), vectors[0] - sum(vectors) / 3
    spectra = [*hoppings, zigzag[0], armchair[0], zigzag[1], armchair[1]]

    (kx, ky), squared = grid.waves, grid.squared
    # `wanted` undoes our blur, applies the user's, and cuts off at the atomic scale. `fits` removes
    # the waves that the box's grid would mistake for longer ones.
    wanted = np.exp(squared * (grid.blur**2 - source.smoothing**2) / 2)
    wanted *= np.exp(-((squared * (bond / _BOND_CUT) ** 2) ** 6))
    fits = np.exp(-(((np.square(kx * cells[0]) + np.square(ky * cells[1])) / _CELL_CUT**2) ** 3))
    centre, window = window_of(samples, source, box_of(lattice))
    if source.smoothing:
        cuts = np.minimum(cuts, 3 / source.smoothing)
    axes = _axes(atoms, lattice, centre, window, cuts, source.taper)
    require_grid(float(axes[0].count) * axes[1].count, 3 * 8 * len(spectra), source)
    x, y = (
        at + axis.start + axis.step * np.arange(axis.count)
        for at, axis in zip(centre, axes, strict=True)
    )
    places = grid.places(x[:, None], y[None, :])
    values = np.stack([grid.sampled(spectrum * wanted * fits, places) for spectrum in spectra])
    base = values.mean(axis=(1, 2), keepdims=True)
    if source.taper and source.taper_to == "edges":
        steps = np.array([source.taper / axis.step for axis in axes])
        base += np.stack([level_of_edges(each, steps) for each in values - base])

    lost = grid.velocity_lost([t * wanted * (1 - fits) for t in hoppings], at_rest)
    empty = grid.share_empty(np.mean(densities, axis=0), places)
    summary = _summary(honeycomb, centre, source)
    warnings = tuple(_warnings(honeycomb, bond_length, zigzag_angle, empty, lost, source))
    return values - base, Outline(axes, summary, warnings, base)


def _find_honeycomb(atoms: Points, near_angle: float, source: SurfaceFile) -> Honeycomb:
    """Sort the bonds into three directions, and find the defects.

    Of the six zigzag directions, the one nearest to `near_angle` decides which sublattice is A.
    """
    positions = atoms.positions
    if atoms.carbon is not None and atoms.carbon.any():
        positions = positions[atoms.carbon]
    count = len(positions)
    # The mean spacing of the atoms is at least 1.1 bonds, so these copies reach far enough.
    images = with_images(positions, atoms.periods, 1.3 * _NEIGHBOURHOOD * point_spacing(atoms))
    own, tree = images[:count], KDTree(images)
    lengths, others = tree.query(own, k=list(range(2, 7)))
    typical = np.median(lengths[:, :2])
    is_bond = (_SHORTEST * typical < lengths) & (lengths < _LONGEST * typical)
    starts = np.nonzero(is_bond)[0]
    vectors = images[others[is_bond]] - own[starts]

    headings = np.arctan2(vectors[:, 1], vectors[:, 0])
    # The bonds of a honeycomb are multiples of 60° apart, so e^(6iθ) is the same for them all.
    found = math.degrees(np.angle(np.exp(6j * headings).sum())) / 6 - 90
    # With half a degree to spare, armchair along x always gives −30°, and never +30° by rounding.
    lowest = near_angle - 30 - 0.5
    angle = lowest + (found - lowest) % 60
    # Even sixths of a turn from the first bond leave an A atom, and odd ones a B atom.
    turns = (np.degrees(headings) - angle - 90) / 60
    is_straight = np.abs(turns - np.rint(turns)) < _MOST_ASKEW / 60
    sixths = np.rint(turns).astype(np.int64) % 6
    # Each octal digit of an atom's pattern counts its bonds in one of the six directions.
    pattern = np.bincount(starts, np.where(is_straight, 8.0**sixths, 8.0**6), count)
    of_a = 1 + 8**2 + 8**4
    odd = np.flatnonzero((pattern != of_a) & (pattern != 8 * of_a))

    def crowd(chosen: np.ndarray) -> np.ndarray:
        return tree.query_ball_point(own[chosen], _NEIGHBOURHOOD * typical, return_length=True)

    whole = math.pi * _NEIGHBOURHOOD**2 * 4 / (3 * math.sqrt(3))
    # An edge only takes bonds away, so an atom with a bond askew is a defect even there.
    is_wrong = np.bincount(starts, ~is_straight, count)[odd] > 0
    defects = odd[is_wrong | (crowd(odd) > _INNER_SHARE * whole)]
    families = [is_straight & (sixths == sixth) for sixth in (0, 2, 4)]
    inner = count - len(odd) + len(defects)
    if len(odd) == count or len(defects) > _MOST_DEFECTS * inner:
        raise source.error(
            f"its atoms are not one honeycomb: only {count - len(odd)} of {count} have three bonds "
            "along the same three directions, so strain = bonds cannot take hoppings from them. "
            "Keep a single grain of graphene, or take only the heights with model.strain = linear"
        )
    middles = own[starts, :2] + vectors[:, :2] / 2
    return Honeycomb(
        [middles[family] for family in families],
        [vectors[family] for family in families],
        angle,
        own[defects, :2],
    )


class _FrameGrid:
    """A fine grid over the frame's periodic cell, which has a margin along any open direction.

    `reach` is the length over which the filter will average.
    """

    def __init__(self, atoms: Points, bond: float, reach: float) -> None:
        sides = list(atoms.periods)
        if len(sides) < 2:
            sides += [row for row in np.eye(2) if not any(abs(row @ p) > bond / 2 for p in sides)]
        self._cell, self._origin = np.array(sides), np.zeros(2)
        reach = max(reach, 2 * bond)
        for side in self._cell[len(atoms.periods) :]:
            along = atoms.positions[:, np.argmax(side)]
            margin = max(min(_MARGIN * reach, np.ptp(along)), 2 * _MARGIN * bond)
            self._origin += side * (along.min() - margin)
            side *= np.ptp(along) + 2 * margin
        self._open = range(len(atoms.periods), 2)
        lengths = np.linalg.norm(self._cell, axis=1)
        self._shape = tuple(
            next_fast_len(math.ceil(n / (_FINE_STEP * bond)), True) for n in lengths
        )
        (a, b), (c, d) = self._cell
        self._dual = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        first, second = np.fft.fftfreq(self._shape[0])[:, None], np.fft.rfftfreq(self._shape[1])
        #: kx and ky of each entry of a spectrum.
        self.waves = [
            2 * np.pi * (row[0] * self._shape[0] * first + row[1] * self._shape[1] * second)
            for row in self._dual
        ]
        self.squared = self.waves[0] ** 2 + self.waves[1] ** 2
        self.blur = _BLUR * bond
        # The cubic B-spline that spreads a bond over the grid is a blur too.
        spread = (np.sinc(first) * np.sinc(second)) ** 4
        of_sheet = abs(a * d - b * c) / math.prod(self._shape) * 2 / (3 * math.sqrt(3) * bond**2)
        self._blurs = [
            np.exp(-self.squared * width**2 / 2) / (spread * of_sheet)
            for width in (self.blur, reach)
        ]

    def spectra(
        self, middles: np.ndarray, values: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the Fourier transform of each column's local mean, and the density of bonds.

        `values` has a row for each bond. Where there are no bonds, the field is continued by its
        mean within `reach` of the nearest edge.
        """
        narrow, wide = self._blurs
        weights, *sums = np.fft.rfft2(self._deposited(middles, values))
        density, wide_density = (self._real(weights * blur) for blur in (narrow, wide))
        nearest = tuple(distance_transform_edt(density < _EMPTY, None, False, True))
        lacking = np.maximum(2 * _EMPTY - density, 0)
        means = []
        for spectrum in sums:
            beyond = self._real(spectrum * wide)[nearest] / wide_density[nearest]
            means.append((self._real(spectrum * narrow) + lacking * beyond) / (density + lacking))
        return list(np.fft.rfft2(means)), density

    def places(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the fractional indices, of shape (2, ...), of these coordinates in the file."""
        x, y = x - self._origin[0], y - self._origin[1]
        indices = np.stack(
            [(x * dx + y * dy) * n for (dx, dy), n in zip(self._dual.T, self._shape, strict=True)]
        )
        for axis in self._open:  # beyond the margin the sheet goes on, and does not come round
            count = self._shape[axis]
            indices[axis] = np.clip(indices[axis], 0.02 * count, 0.98 * count)
        return indices

    def sampled(self, spectrum: np.ndarray, places: np.ndarray) -> np.ndarray:
        return map_coordinates(self._real(spectrum), places, order=3, mode="grid-wrap")

    def share_empty(self, density: np.ndarray, places: np.ndarray) -> float:
        """Return the share of the places that are over three bonds from any atom."""
        near = maximum_filter(density, 7, mode="wrap")
        return float(np.mean(map_coordinates(near, places, order=0, mode="grid-wrap") < _EMPTY))

    def velocity_lost(self, hoppings: list[np.ndarray], bond: float) -> float:
        """Return the share by which short waves of the hoppings lower the Fermi velocity.

        It is 2⟨φ²⟩ for a pseudo-magnetic field ∇²φ. `hoppings` are the three spectra.
        """
        first, second, third = hoppings
        # These differences of the hoppings are the two components of the pseudo-vector potential.
        along, across = (second + third - 2 * first) / 3, (third - second) / math.sqrt(3)
        squared = self.squared.copy()
        squared[0, 0] = math.inf
        # Half of a vector potential is a gauge, on average, and rfft2 has half of the waves.
        power = np.sum((np.abs(along) ** 2 + np.abs(across) ** 2) / squared)
        return float(2 * power / (bond * math.prod(self._shape)) ** 2)

    def _real(self, spectrum: np.ndarray) -> np.ndarray:
        return np.fft.irfft2(spectrum, self._shape)

    def _deposited(self, middles: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the number of bonds at each grid point, followed by each column's sum there."""
        rows, columns = (
            SampledAxis(0, 1, count, count, count, periodic=True).taps(at)
            for at, count in zip(self.places(*middles.T), self._shape, strict=True)
        )
        sums = np.zeros((1 + values.shape[1], math.prod(self._shape)))
        for i, j in itertools.product(range(4), repeat=2):
            point = rows.knots[i] * self._shape[1] + columns.knots[j]
            weight = rows.weights[i] * columns.weights[j]
            for total, column in zip(sums, (1.0, *values.T), strict=True):
                np.add.at(total, point, weight * column)
        return sums.reshape(-1, *self._shape)


def _axes(
    atoms: Points,
    lattice: Lattice,
    centre: np.ndarray,
    window: np.ndarray,
    cuts: np.ndarray,
    taper: float,
) -> tuple[SampledAxis, SampledAxis]:
    """Return the maps' axes over the window, with a point per radian of the shortest wave."""
    axes = []
    for axis, box in enumerate(box_of(lattice)):
        extent = window[axis, 1] - window[axis, 0]
        if math.isinf(box):
            axes.append(SampledAxis(0.0, 1.0, 1, box, extent))
            continue
        steps = max(8, math.ceil(extent * cuts[axis]))
        wraps = not taper and extent > box * (1 - 1e-9) and _repeats(atoms, axis, box)
        start, count = window[axis, 0] - centre[axis], steps + (not wraps)
        axes.append(SampledAxis(start, extent / steps, count, box, extent, wraps, taper, degree=5))
    return axes[0], axes[1]


def _repeats(atoms: Points, axis: int, length: float) -> bool:
    """Tell whether the atoms repeat after this length, to a few hundredths of a bond."""
    if not len(atoms.periods):
        return False
    shift = np.eye(2)[axis] * length
    nearest = np.rint(shift @ np.linalg.pinv(atoms.periods)) @ atoms.periods
    return bool(np.abs(nearest - shift).max() < 0.03 * point_spacing(atoms))


def _summary(honeycomb: Honeycomb, centre: np.ndarray, source: SurfaceFile) -> str:
    unit, defects = source.unit_suffix, len(honeycomb.defects)
    centre = np.where(np.abs(centre) < 1e-9 * honeycomb.mean_length, 0.0, centre)  # rounding
    return (
        f"{sum(map(len, honeycomb.vectors))} bonds, of mean length {honeycomb.mean_length:.5g}"
        f"{unit}; zigzag direction at {round(honeycomb.zigzag_angle, 2) + 0.0:g}° from x; "
        f"{f'{defects} atoms at' if defects else 'no'} defects; the box's centre is at "
        f"x = {centre[0]:.6g}, y = {centre[1]:.6g}{unit} in the file"
    )


def _warnings(
    honeycomb: Honeycomb,
    bond_length: float,
    zigzag_angle: float,
    empty: float,
    lost: float,
    source: SurfaceFile,
) -> Iterator[Finding]:
    """Yield warnings of defects, empty areas, a coarse grid, and keys that the atoms belie.

    The thresholds are chosen: 1% of the area or the velocity, 2° of angle and 15% of length.
    """
    name, unit = source.path.name, source.unit_suffix
    if len(honeycomb.defects):
        x, y = honeycomb.defects[0]
        text = (
            f"{name} has defects, which the continuum cannot hold: {len(honeycomb.defects)} atoms "
            f"lack the three bonds of the honeycomb, one of them at x = {x:.4g}, y = {y:.4g}{unit}."
            " The sheet is healed there, without their states and their scattering between the "
            "valleys. Crop them away, or use tight binding"
        )
        yield Finding("atomic_defects", text, {"surface.crop": None})
    if empty > 0.01:
        text = (
            f"the atoms of {name} leave {empty:.0%} of the surface empty. The continuum has no "
            "edges or holes, so the nearest hoppings go on there. Use a smaller box or surface.crop"
        )
        yield Finding("missing_atoms", text, {"surface.crop": None})
    if lost > 0.01:
        text = (
            f"the grid is too coarse for the bonds of {name}: their shortest waves are left "
            f"out, and would lower the velocity by about {min(lost, 1):.0%}. Use smaller cells, "
            "or surface.smoothing if those waves are not wanted"
        )
        yield Finding(COARSE_GRID, text, dict.fromkeys(["lattice.nx", "lattice.ny"]), "bonds")
    if zigzag_angle and abs(honeycomb.zigzag_angle - zigzag_angle) > 2.0:
        text = (
            f"model.zigzag_angle is {zigzag_angle:g}°, but the nearest zigzag direction of the "
            f"atoms is at {honeycomb.zigzag_angle:.4g}°, and that is used. Leave the key out"
        )
        yield Finding("unused_angle", text, {"model.zigzag_angle": None})
    if abs(honeycomb.mean_length / bond_length - 1) > 0.15 and bond_length < math.inf:
        text = (
            f"the bonds of {name} are {honeycomb.mean_length:.4g}{unit} long, and all of the way "
            f"from model.bond_length = {bond_length:g} counts as strain. Check it, and the unit"
        )
        yield Finding("bond_length", text, {"model.bond_length": None})
