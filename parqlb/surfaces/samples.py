"""Heights as a file gives them, in deck lengths, and their interpolation onto a full grid."""

import hashlib
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from parqlb.surfaces.limits import require_memory
from parqlb.surfaces.options import SurfaceFile

#: The end of every warning about a file that holds no relief.
CONSTANT_HEIGHT = (
    "as in a scan at constant height, which records no topography. Give a "
    "scan that was made with the feedback on, or leave height_file out for a flat sheet"
)
_MOST_HOLES = 2**22  # missing heights; that is a whole scan of 2048 × 2048


@dataclass(frozen=True)
class Grid:
    """Heights on an even grid. heights[i, j] lies at start + (i, j) step.

    As in the simulation's own grid, n samples span n steps.
    """

    heights: np.ndarray
    start: np.ndarray
    step: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """The extent of the grid, as [[x_min, x_max], [y_min, y_max]]."""
        return np.column_stack([self.start, self.start + self.step * self.heights.shape])


@dataclass(frozen=True)
class Points:
    """Scattered points, whose `positions` have the shape (n, 3).

    The pattern repeats along each row of `periods`. If the points are atoms whose elements are
    known, `carbon` marks those that are carbon, or may be.
    """

    positions: np.ndarray
    bounds: np.ndarray
    periods: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    carbon: np.ndarray | None = None


@dataclass(frozen=True)
class Samples:
    """The heights that a reader found in a file, with what the user should be told of them.

    `has_coordinates` says that the file gives the surface's position, as a matrix does not. `notes`
    say what else was found or assumed, and `warnings` name a cause and a cure. `size` is the box
    that fits the surface, where that is not the size of its bounds.
    """

    data: Grid | Points
    description: str
    digest: str
    has_coordinates: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    size: tuple[float, float] | None = None
    is_atoms: bool = False

    @property
    def endless(self) -> np.ndarray:
        """A flag for x and one for y, set if the surface repeats without end along it."""
        if isinstance(self.data, Grid):
            return np.array(self.data.heights.shape) == 1
        periods = self.data.periods
        return np.array([len(periods) == 2 or periods[:, axis].any() for axis in range(2)])


def indexed_by_x_and_y(rows: np.ndarray, orientation: str) -> np.ndarray:
    """Return a file's rows as heights[x, y]. By default the first row is an image's top."""
    return {"xy": rows.T, "ij": rows}.get(orientation, rows[::-1].T)


def digest_of(*arrays: ArrayLike) -> str:
    """Return a hash of numbers as they were read, which outlives a change of encoding."""
    digest = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        digest.update(repr(values.shape).encode())
        digest.update(values.data)
    return digest.hexdigest()


def regular_axis(coordinates: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return each coordinate's index on an even grid with gaps, and its step; or else None."""
    lines, line_of = np.unique(coordinates, return_inverse=True)
    if lines.size == 1:
        return line_of, 0.0
    gaps = np.diff(lines)
    # The lower quartile of the gaps is one step, even if many lines are missing.
    steps = np.rint(gaps / np.quantile(gaps, 0.25, method="lower"))
    if steps.min() < 1 or steps.sum() > 10 * coordinates.size:
        return None
    indices = np.append(0, np.cumsum(steps)).astype(np.int64)
    step = float(lines[-1] - lines[0]) / int(indices[-1])
    # A printed coordinate is rounded, so it is allowed to lie 6% of a step off its line.
    if np.abs(lines - lines[0] - indices * step).max() > 0.06 * step:
        return None
    return indices[line_of], step


def unrounded(coordinates: np.ndarray) -> np.ndarray | None:
    """Return the evenly spaced coordinates that were rounded to these in print, or None."""
    lines, line_of = np.unique(coordinates, return_inverse=True)
    regular = regular_axis(coordinates)
    if lines.size < 8 or (regular and regular[0].max() == lines.size - 1):
        return None
    gaps = np.diff(lines)
    # One or two lines that are missing from a grid would pass for rounding too.
    if regular and np.count_nonzero(gaps > 1.5 * gaps.min()) < 3:
        return None
    index = np.arange(lines.size) - (lines.size - 1) / 2
    digit = _last_digit(lines)
    # Fit a straight line to the coordinates, trusting each as far as its last digit.
    weights = (digit.min() / digit) ** 2
    index -= np.average(index, weights=weights)
    step = (weights * index * lines).sum() / (weights * index * index).sum()
    even = np.average(lines, weights=weights) + step * index
    if step < digit.max():
        return None
    # Half a digit is lost in print, and the fit is a little off as well.
    if (np.abs(lines - even) > 0.6 * digit + digit.max() / lines.size).any():
        return None
    return even[line_of]


def _last_digit(values: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last printed digit.

    The numbers may have been printed with fixed decimals or with fixed significant digits.
    """
    largest = 10 ** np.floor(np.log10(np.abs(values).max()))
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-15 * largest)))

    def coarsest(unit: np.ndarray) -> np.ndarray:
        for digits in range(10):
            scaled = values / unit * 10**digits
            if np.abs(scaled - np.rint(scaled)).max() < 1e-5:
                break
        return unit / 10**digits

    return np.maximum(coarsest(np.full_like(values, largest)), coarsest(leading))


def fill_holes(heights: np.ndarray, source: SurfaceFile) -> np.ndarray:
    """Replace each NaN by the mean of its neighbours, solving Laplace's equation in the holes."""
    holes = np.isnan(heights).ravel()
    if not holes.any():
        return heights
    if (count := int(holes.sum())) > _MOST_HOLES:
        raise source.error(
            f"{count} of its heights are missing, and the limit is {_MOST_HOLES}; fill them or "
            "crop them away in Gwyddion"
        )
    # SuperLU maps 3600 bytes for each hole before it starts, and crashes if it then cannot have
    # more. So the estimate leaves a margin.
    needed = 200 * holes.size + 6000 * count
    require_memory(needed, f"filling in its {count} missing heights", source)
    from scipy import sparse
    from scipy.sparse.csgraph import laplacian
    from scipy.sparse.linalg import spsolve

    along_x, along_y = (laplacian(sparse.eye(n, k=1) + sparse.eye(n, k=-1)) for n in heights.shape)
    equations = sparse.kronsum(along_y, along_x, format="csr")[holes]
    filled = heights.flatten()
    filled[holes] = spsolve(equations[:, holes].tocsc(), -(equations[:, ~holes] @ filled[~holes]))
    return filled.reshape(heights.shape)


def point_spacing(points: Points) -> float:
    """Return the side of the square that each point has to itself, on average."""
    return math.sqrt(np.prod(np.diff(points.bounds)) / len(points.positions))


def grid_steps(points: Points, window: np.ndarray) -> np.ndarray:
    """Count the steps across the window, two per point spacing, as floats that cannot overflow."""
    counts = np.ceil(np.diff(window).ravel() / point_spacing(points) * 2)
    return np.clip(counts, 2, 1e100)


def resample(points: Points, window: np.ndarray) -> Grid:
    """Interpolate scattered points onto a grid over the window, by Clough and Tocher's cubics.

    Outside the points, the surface takes the height of the nearest one.
    """
    from scipy.interpolate import CloughTocher2DInterpolator
    from scipy.spatial import Delaunay, KDTree

    spacing, origin = point_spacing(points), points.bounds[:, 0]
    shape = grid_steps(points, window).astype(np.int64)
    step = np.diff(window).ravel() / shape
    local = points.positions - np.append(origin, 0)
    # A margin of copies, chosen as 8 points wide, makes the surface smooth across a periodic seam.
    known = with_images(local, points.periods, 8 * spacing)
    mesh = Delaunay(known[:, :2])
    # The solver's tolerance for the slopes is absolute, so it gets heights of order one.
    middle, span = known[:, 2].mean(), np.ptp(known[:, 2]) or 1.0
    smooth = CloughTocher2DInterpolator(mesh, (known[:, 2] - middle) / span, tol=1e-9)
    tree, slivers = KDTree(mesh.points), _slivers(mesh.points[mesh.simplices], spacing)

    heights = np.empty((shape[0] + 1, shape[1] + 1))
    y = window[1, 0] - origin[1] + step[1] * np.arange(shape[1] + 1)
    for i, row in enumerate(heights):
        x = np.full_like(y, window[0, 0] - origin[0] + i * step[0])
        wanted = _wrapped(np.column_stack([x, y]), points.periods)
        row[:] = middle + span * smooth(wanted)
        beyond = np.isnan(row) | slivers[mesh.find_simplex(wanted)]
        if beyond.any():
            row[beyond] = known[tree.query(wanted[beyond])[1], 2]
    return Grid(heights, window[:, 0], step)


def with_images(positions: np.ndarray, periods: np.ndarray, margin: float) -> np.ndarray:
    """Return the points wrapped into one cell, followed by their copies within `margin` of it.

    The periods have two components or three. Further columns of `positions` are carried along.
    """
    if len(periods) == 0:
        return positions
    width = periods.shape[1]
    inside = np.column_stack([_wrapped(positions[:, :width], periods), positions[:, width:]])
    dual = np.linalg.pinv(periods)
    fractions, reach = _times(inside[:, :width], dual), margin * np.linalg.norm(dual, axis=0)
    copies = [inside]
    for shift in itertools.product(*(range(-n, n + 1) for n in np.ceil(reach).astype(int))):
        if any(shift):
            copy = inside[(np.abs(fractions + shift - 0.5) <= 0.5 + reach).all(axis=1)]
            copy[:, :width] += _times(np.array([shift]), periods)
            copies.append(copy)
    return np.concatenate(copies)


def _wrapped(xy: np.ndarray, periods: np.ndarray) -> np.ndarray:
    if len(periods) == 0:
        return xy
    return xy - _times(np.floor(_times(xy, np.linalg.pinv(periods))), periods)


def _times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply vectors by a matrix without BLAS, whose rounding may depend on its threads."""
    return np.einsum("nk,km->nm", vectors, matrix)


def _slivers(corners: np.ndarray, spacing: float) -> np.ndarray:
    """Mark the long, thin triangles that line a ragged edge and join points far apart."""
    sides = corners - np.roll(corners, 1, axis=1)
    lengths = np.linalg.norm(sides, axis=2)
    area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    # The circumradius is abc/4A. A sliver's is over 5 spacings, and it is 8 times as long as high.
    circumradius_is_large = lengths.prod(axis=1) > 4 * area * 5 * spacing
    return circumradius_is_large & (lengths.max(axis=1) ** 2 > 16 * area)
