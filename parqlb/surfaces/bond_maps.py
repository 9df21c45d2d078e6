"""From the bonds of a frame of atoms to smooth hoppings and lattice vectors in the box.

Each direction's bonds are blurred onto a fine grid over the frame, with weights that add up to 1
even at edges and vacancies. One filter then undoes that blur, applies the user's, and removes the
waves that the box's lattice cannot hold.
"""

import itertools
import math

import numpy as np

from parqlb.model.gridded import Outline
from parqlb.model.lattice import Lattice
from parqlb.model.spline import SampledAxis
from parqlb.model.strain.bonds import hopping
from parqlb.surfaces.gridding import point_spacing
from parqlb.surfaces.honeycomb import Honeycomb, find_honeycomb
from parqlb.surfaces.limits import require_grid
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.prepare import box_of, window_of
from parqlb.surfaces.samples import Points, Samples

_FINE_STEP, _BLUR = 0.6, 0.85  # in bonds; that blur leaves 0.2% of the pattern of the atoms
_CELL_CUT, _BOND_CUT = 2.0, 1.75  # where the filter is 1/e, in radians per cell and per bond
_MARGIN = 10  # beyond an open edge, in the filter's lengths
_EMPTY = 0.15  # a density of bonds, over that in the sheet; it is reached a bond beyond an edge
_LOST_VELOCITY = 0.01
_OTHER_ANGLE, _OTHER_LENGTH, _MOSTLY_COVERED = 2.0, 0.15, 0.01


def bond_maps(
    samples: Samples,
    source: SurfaceFile,
    lattice: Lattice,
    beta: float,
    bond_length: float,
    zigzag_angle: float,
) -> tuple[np.ndarray, Outline]:
    """The three hoppings and the four entries of F, which includes the lattice's direction.

    An infinite `bond_length` stands for the frame's mean. `zigzag_angle` picks one of the six
    zigzag directions that the atoms have.
    """
    atoms = samples.data
    assert isinstance(atoms, Points)
    honeycomb = find_honeycomb(atoms, zigzag_angle, source)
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
    places = grid.places(x, y)
    values = np.stack([grid.sampled(spectrum * wanted * fits, places) for spectrum in spectra])
    base = values.mean(axis=(1, 2), keepdims=True)

    lost = grid.velocity_lost([t * wanted * (1 - fits) for t in hoppings], at_rest)
    empty = grid.share_empty(np.mean(densities, axis=0), places)
    summary = _summary(honeycomb, centre, source)
    warnings = _warnings(honeycomb, bond_length, zigzag_angle, empty, lost, source)
    return values - base, Outline(axes, summary, warnings, base)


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
        from scipy.fft import next_fast_len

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
        """The Fourier transform of each column's local mean, and the density of the bonds.

        Where there are no bonds, the mean over those within `reach` of the nearest edge goes on.
        """
        from scipy.ndimage import distance_transform_edt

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
        """The fractional indices of a grid of the file's points, of shape (2, x, y)."""
        return self._indices(x[:, None], y[None, :])

    def sampled(self, spectrum: np.ndarray, places: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        return map_coordinates(self._real(spectrum), places, order=3, mode="grid-wrap")

    def share_empty(self, density: np.ndarray, places: np.ndarray) -> float:
        """Of these places, those that are over three bonds from any atom."""
        from scipy.ndimage import map_coordinates, maximum_filter

        near = maximum_filter(density, 7, mode="wrap")
        return float(np.mean(map_coordinates(near, places, order=0, mode="grid-wrap") < _EMPTY))

    def velocity_lost(self, hoppings: list[np.ndarray], bond: float) -> float:
        """2⟨φ²⟩, by which a field ∇²φ of short waves lowers the velocity, from these spectra."""
        first, second, third = hoppings
        along, across = (second + third - 2 * first) / 3, (third - second) / math.sqrt(3)
        squared = self.squared.copy()
        squared[0, 0] = math.inf
        # Half of a vector potential is a gauge, on average, and rfft2 has half of the waves.
        power = np.sum((np.abs(along) ** 2 + np.abs(across) ** 2) / squared)
        return float(2 * power / (bond * math.prod(self._shape)) ** 2)

    def _real(self, spectrum: np.ndarray) -> np.ndarray:
        return np.fft.irfft2(spectrum, self._shape)

    def _indices(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = x - self._origin[0], y - self._origin[1]
        indices = np.stack(
            [(x * dx + y * dy) * n for (dx, dy), n in zip(self._dual.T, self._shape, strict=True)]
        )
        for axis in self._open:  # beyond the margin the sheet goes on, and does not come round
            count = self._shape[axis]
            indices[axis] = np.clip(indices[axis], 0.02 * count, 0.98 * count)
        return indices

    def _deposited(self, middles: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The number of bonds at each point of the grid, and then the sum of each column."""
        rows, columns = (
            SampledAxis(0, 1, count, count, count, periodic=True).taps(at)
            for at, count in zip(self._indices(*middles.T), self._shape, strict=True)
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
    """Over the window, with a point for each radian of the shortest wave that is left."""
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
    """Whether a shift by this length along the axis is a period, to a few hundredths of a bond."""
    if not len(atoms.periods):
        return False
    shift = np.eye(2)[axis] * length
    nearest = np.rint(shift @ np.linalg.pinv(atoms.periods)) @ atoms.periods
    return bool(np.abs(nearest - shift).max() < 0.03 * point_spacing(atoms))


def _summary(honeycomb: Honeycomb, centre: np.ndarray, source: SurfaceFile) -> str:
    unit, defects = " nm" * source.physical, len(honeycomb.defects)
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
) -> tuple[str, ...]:
    name, unit, found = source.path.name, " nm" * source.physical, []
    if len(honeycomb.defects):
        x, y = honeycomb.defects[0]
        found.append(
            f"{name} has defects, which the continuum cannot hold: {len(honeycomb.defects)} atoms "
            f"lack the three bonds of the honeycomb, one of them at x = {x:.4g}, y = {y:.4g}{unit}."
            " The sheet is healed there, without their states and their scattering between the "
            "valleys. Crop them away, or use tight binding"
        )
    if empty > _MOSTLY_COVERED:
        found.append(
            f"the atoms of {name} leave {empty:.0%} of the surface empty. The continuum has no "
            "edges or holes, so the nearest hoppings go on there. Use a smaller box or surface.crop"
        )
    if lost > _LOST_VELOCITY:
        found.append(
            f"the lattice is too coarse for the bonds of {name}: their shortest waves are left "
            f"out, and would lower the velocity by about {min(lost, 1):.0%}. Use smaller cells, "
            "or surface.smoothing if those waves are not wanted"
        )
    if zigzag_angle and abs(honeycomb.zigzag_angle - zigzag_angle) > _OTHER_ANGLE:
        found.append(
            f"model.zigzag_angle is {zigzag_angle:g}°, but the nearest zigzag direction of the "
            f"atoms is at {honeycomb.zigzag_angle:.4g}°, and that is used. Leave the key out"
        )
    if abs(honeycomb.mean_length / bond_length - 1) > _OTHER_LENGTH and bond_length < math.inf:
        found.append(
            f"the bonds of {name} are {honeycomb.mean_length:.4g}{unit} long, and all of the way "
            f"from model.bond_length = {bond_length:g} counts as strain. Check it, and the unit"
        )
    return tuple(found)
