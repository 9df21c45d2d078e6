"""The strain of a sheet of a given shape that has slid in itself to its least elastic energy.

The sheet is isotropic and repeats with the box, which keeps its size. "Relaxation" in
docs/method.md has the equations. A matrix here is an array indexed [row, column, x, y].
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model import geometry
from parqlb.model.fields import Vector, off_grid
from parqlb.model.gridded import Outline, SampledAxis, Spline
from parqlb.model.lattice import Lattice, cartesian_gradient
from parqlb.model.strain.cone import Bonds
from parqlb.node import limit_of_process, memory_of_node

Slopes = Callable[[np.ndarray, np.ndarray], Vector]

_UNIT = np.eye(2)[:, :, None, None]
# These limits are choices, as shares of the largest strain of the pinned sheet. The grid is refined
# until its spline has the first error, the second is warned of, and a larger jump breaks a seam.
_GRID_ERROR, _POOR_GRID, _SEAM_JUMP = 2e-5, 1e-2, 0.02
_SETTLED, _MOST_STEPS = 1e-8, 400  # the iteration ends far below the error of the grid
# Numbers of points, which bound the time and the memory: along an axis of the first grid, in a grid
# that any sheet may have, in the largest grid, in the test of a spline, and in one call.
_FEWEST_POINTS, _ALWAYS_ALLOWED, _MOST_POINTS, _MOST_CHECKED, _SLAB = 15, 2**19, 2**24, 2**20, 2**18
#: A spline is tested on so many points along an axis, or on one for each site if those are more.
FEWEST_CHECKED = 97
_LINEAR_BYTES, _BONDS_BYTES = 270, 400  # for each point, at the peak


class _Grid(NamedTuple):
    """The slopes, indexed [axis, x, y], on a grid whose spline has this `error`."""

    axes: tuple[SampledAxis, SampledAxis]
    slopes: np.ndarray
    error: float
    joins_up: bool


def relaxed_strain(
    slopes: Slopes, lattice: Lattice, stretch: np.ndarray, poisson_ratio: float
) -> tuple[np.ndarray, Outline]:
    """Return the xx, xy and yy of ε = sym ∇u + ½∇h∇h, with u of first order in the strain.

    `stretch` is the mean of ∇u, of shape (2, 2).
    """
    grid = _resolving_grid(slopes, lattice, _LINEAR_BYTES)
    pinned = grid.slopes[:, None] * grid.slopes / 2  # ½∇h∇h
    gradient = stretch[:, :, None, None] - _ElasticMedium(grid, lattice, poisson_ratio).response(
        _stress(pinned, poisson_ratio)
    )
    strain = pinned + (gradient + gradient.swapaxes(0, 1)) / 2
    return strain[[0, 0, 1], [0, 1, 1]], _outline(grid, strain, pinned)


def relaxed_bonds(
    slopes: Slopes,
    lattice: Lattice,
    stretch: np.ndarray,
    poisson_ratio: float,
    beta: float,
    zigzag_angle: float,
    advice: Callable[[], str] = str,
) -> tuple[np.ndarray, Outline]:
    """Return the three hoppings and the four entries of F, with no expansion in the slopes.

    `advice` gives what to tell the user if the sheet finds no equilibrium.
    """
    grid = _resolving_grid(slopes, lattice, _BONDS_BYTES)
    metric = _UNIT + grid.slopes[:, None] * grid.slopes  # 1 + ∇h∇h
    deformation = _equilibrium(metric, stretch, _ElasticMedium(grid, lattice, poisson_ratio))
    if deformation is None:
        cure = advice() or "Use a gentler surface, or surface.smoothing if it is a noisy scan"
        raise InputError(
            "the sheet finds no equilibrium on this surface, whose slope reaches "
            f"{math.sqrt((metric[0, 0] + metric[1, 1]).max() - 2):.3g}. {cure}",
            "surface.relax",
        )
    green = _green(metric, deformation)
    rows = (deformation[0, 0], deformation[0, 1]), (deformation[1, 0], deformation[1, 1])
    bonds = Bonds.from_strain((green[0, 0], green[0, 1], green[1, 1]), rows, beta, zigzag_angle)
    values = np.stack([*bonds.hoppings, *rows[0], *rows[1]])
    return values, _outline(grid, green, (metric - _UNIT) / 2)


class _ElasticMedium:
    """A flat elastic sheet on the grid."""

    def __init__(self, grid: _Grid, lattice: Lattice, poisson_ratio: float) -> None:
        self.poisson_ratio = poisson_ratio
        along_x, along_y = grid.axes
        self._shape = along_x.count, along_y.count
        kx = np.fft.fftfreq(along_x.count, along_x.step)[:, None]
        ky = np.fft.rfftfreq(along_y.count, along_y.step)[None, :]
        kx, ky = cartesian_gradient(lattice, kx, ky)
        length = np.hypot(kx, ky)
        length[0, 0] = 1
        self._direction = np.stack([kx / length, ky / length])

    def response(self, stress: np.ndarray) -> np.ndarray:
        """Return the ∇u, of mean 0, whose stress has the same divergence as this one."""
        direction, shear_modulus = self._direction, (1 - self.poisson_ratio) / 2
        # Each wave's longitudinal part meets the modulus 1, and its transverse part the shear's.
        force = (np.fft.rfft2(stress) * direction).sum(axis=1)
        along = (force * direction).sum(axis=0) * direction
        moved = along + (force - along) / shear_modulus
        return np.fft.irfft2(moved[:, None] * direction, self._shape)


def _equilibrium(
    metric: np.ndarray, stretch: np.ndarray, medium: _ElasticMedium
) -> np.ndarray | None:
    """Return F = J⁻¹, where J = ∂X/∂x and X is the place at rest of the atom that is over x.

    Each step is the flat sheet's response to the forces that are left, times the length that
    Barzilai and Borwein give, IMA J. Numer. Anal. 8, 141 (1988). It is None if they do not settle.
    """

    def forces(jacobian: np.ndarray) -> np.ndarray:
        """Return minus the derivative of the energy ∫ W det J dx by J, from Eshelby's stress."""
        deformation = _inverse(jacobian)
        green = _green(metric, deformation)
        stress = _stress(green, medium.poisson_ratio)
        energy = (stress * green).sum(axis=(0, 1)) / 2
        eshelby = stress + 2 * _product(green, stress) - energy * _UNIT
        return _determinant(jacobian) * _product(eshelby, deformation.swapaxes(0, 1))

    jacobian = _inverse(_UNIT + stretch[:, :, None, None]) + 0 * metric
    force = forces(jacobian)
    move = medium.response(force)
    enough, length = _SETTLED * np.abs(metric - _UNIT).max(), 1 / metric.max() ** 2
    for _ in range(_MOST_STEPS):
        if np.abs(move).max() <= enough + 1e-15:
            return _inverse(jacobian)
        # No step may halve an area, so that the sheet cannot fold.
        while (_determinant(jacobian + length * move) < _determinant(jacobian) / 2).any():
            length /= 2
        jacobian = jacobian + length * move
        before, force = force, forces(jacobian)
        fall, slope = np.sum((before - force) * move), np.sum(before * move)
        length *= slope / fall if fall > 0 else 1
        move = medium.response(force)
    return None


def _stress(strain: np.ndarray, poisson_ratio: float) -> np.ndarray:
    """Return Hooke's plane stress, over the modulus, which has no bearing on the result."""
    return (1 - poisson_ratio) * strain + poisson_ratio * (strain[0, 0] + strain[1, 1]) * _UNIT


def _green(metric: np.ndarray, deformation: np.ndarray) -> np.ndarray:
    """Return Green's strain (Fᵀ g F − 1) / 2."""
    return (_product(deformation.swapaxes(0, 1), _product(metric, deformation)) - _UNIT) / 2


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply matrices without BLAS, whose rounding may change with a rank's threads."""
    return a[:, :1] * b[:1] + a[:, 1:] * b[1:]


def _determinant(matrix: np.ndarray) -> np.ndarray:
    return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    (xx, xy), (yx, yy) = matrix
    return np.array([[yy, -xy], [-yx, xx]]) / _determinant(matrix)


def _resolving_grid(slopes: Slopes, lattice: Lattice, point_bytes: int) -> _Grid:
    """Return the coarsest grid whose spline holds the surface, as measured between its points."""
    box = lattice.lx, lattice.ly
    shape = np.broadcast_shapes(*(s.shape for s in slopes(lattice.x([0, 1]), lattice.y([0, 1]))))
    varies = shape[0] > 1, shape[1] > 1 and lattice.ny > 1
    most_checked = round(_MOST_CHECKED ** (1 / max(1, sum(varies))))
    checked = [
        off_grid(length, min(max(sites, FEWEST_CHECKED), most_checked)) if along else np.zeros(1)
        for length, sites, along in zip(box, lattice.shape, varies, strict=True)
    ]
    exact = _pinned(_sampled(slopes, *checked))
    size = np.abs(exact).max() or 1.0
    joins_up = all(
        _seam_jump(slopes, checked, axis, box[axis]) <= _SEAM_JUMP * size
        for axis in (0, 1)
        if varies[axis]
    )
    # Next to a jump no grid is fine enough.
    inside = [
        np.abs(at) <= (0.5 if joins_up else 0.45) * n for at, n in zip(checked, box, strict=True)
    ]
    x, y = checked[0][inside[0], None], checked[1][None, inside[1]]
    exact = exact[:, inside[0]][:, :, inside[1]]
    allowed = min(max(_ALWAYS_ALLOWED, 9 * math.prod(lattice.shape)), _MOST_POINTS)
    for axes in _finer_axes(box, varies, allowed):
        _require_memory(axes, point_bytes)
        values = _sampled(slopes, *(a.start + a.step * np.arange(a.count) for a in axes))
        error = float(np.abs(Spline(_pinned(values), axes)(x, y) - exact).max() / size)
        if error <= _GRID_ERROR:
            break
    return _Grid(axes, values, error, joins_up or not all(varies))


def _require_memory(axes: tuple[SampledAxis, SampledAxis], point_bytes: int) -> None:
    """Refuse a grid that does not fit, since the result must not depend on the machine."""
    along_x, along_y = axes
    needed, memory = along_x.count * along_y.count * point_bytes, memory_of_node()
    there = f"this job may use {memory / 2**30:.3g} GiB"
    if (limit := limit_of_process()) and limit.room < memory:
        memory, there = limit.room, str(limit)
    if needed > memory:
        raise InputError(
            f"relaxing this surface takes a grid of {along_x.count} × {along_y.count} or more, and "
            f"so {needed / 2**30:.3g} GiB on rank 0, where {there}. Use more memory, a smoother "
            "surface, surface.smoothing for a file, or a smaller box",
            "surface.relax",
        )


def _finer_axes(
    box: tuple[float, float], varies: tuple[bool, bool], allowed: int
) -> Iterator[tuple[SampledAxis, SampledAxis]]:
    """Yield ever finer grids with odd counts, since an even one's shortest wave has no slope."""
    odd = sorted(3**a * 5**b * 7**c for a in range(17) for b in range(8) for c in range(4))
    step = max(length * along for length, along in zip(box, varies, strict=True)) / _FEWEST_POINTS
    while True:
        counts = [
            next(n for n in odd if n >= max(length / step, _FEWEST_POINTS) - 1e-6) if along else 1
            for length, along in zip(box, varies, strict=True)
        ]
        if math.prod(counts) > allowed:
            return
        along_x, along_y = (
            SampledAxis(-length / 2 * (n > 1), length / n, n, length, length, True, degree=5)
            for length, n in zip(box, counts, strict=True)
        )
        yield along_x, along_y
        step /= math.sqrt(2)


def _sampled(slopes: Slopes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    values, rows = np.empty((2, x.size, y.size)), max(1, _SLAB // y.size)
    for start in range(0, x.size, rows):
        slab = slice(start, start + rows)
        values[0, slab], values[1, slab] = slopes(x[slab, None], y[None, :])
    return values


def _pinned(slopes: np.ndarray) -> np.ndarray:
    """Return 1 − g^(−1/2), which is about ½∇h∇h but has the harmonics of a steep surface."""
    xx, xy, yy = geometry.tetrad(geometry.induced_metric(*slopes))
    return np.stack(np.broadcast_arrays(1 - xx, -xy, 1 - yy))


def _seam_jump(slopes: Slopes, points: list[np.ndarray], axis: int, length: float) -> float:
    ends = np.array([-0.5, 0.5]) * length * (1 - 1e-9)
    values = _pinned(_sampled(slopes, *((ends, points[1]) if axis == 0 else (points[0], ends))))
    return float(np.abs(np.diff(values, axis=axis + 1)).max())


def _outline(grid: _Grid, strain: np.ndarray, pinned: np.ndarray) -> Outline:
    """Return the grid's axes, with a summary of the strain and any warnings."""

    def largest(tensor: np.ndarray) -> float:
        (xx, xy), (_, yy) = tensor
        return float(np.max(np.abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)))

    along_x, along_y = grid.axes
    summary = (
        f"relaxed on a grid of {along_x.count} × {along_y.count}, to a largest strain of "
        f"{100 * largest(strain):.3g}%; the heights alone give {100 * largest(pinned):.3g}%"
    )
    warnings = []
    if not grid.joins_up:
        text = (
            "the sheet is relaxed as if it repeated with the box, but its slopes do not join up "
            "at the edges, so the strain is not the sample's, most of all near them. Use a box "
            "in which the surface is periodic or level at the edges, or surface.taper for a file"
        )
        warnings.append(Finding("relaxed_seam", text, {"surface.taper": None}))
    if grid.error > _POOR_GRID:
        text = (
            f"the surface has kinks or details too fine for its relaxation, whose strain is up to "
            f"{grid.error:.0%} off there. Use a smoother surface, surface.smoothing for a file, "
            "or a smaller box"
        )
        warnings.append(Finding("rough_relaxation", text, {"surface.smoothing": None}))
    return Outline(grid.axes, summary, tuple(warnings))
