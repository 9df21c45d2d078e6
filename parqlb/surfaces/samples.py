"""Heights as a file gives them, in deck lengths, with their holes and their periodic copies."""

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
class HeightSamples:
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


def digest_of(*arrays: ArrayLike) -> str:
    """Return a hash of numbers as they were read, which outlives a change of encoding."""
    digest = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        digest.update(repr(values.shape).encode())
        digest.update(values.data)
    return digest.hexdigest()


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


def with_images(positions: np.ndarray, periods: np.ndarray, margin: float) -> np.ndarray:
    """Return the points wrapped into one cell, followed by their copies within `margin` of it.

    The periods have two components or three. Further columns of `positions` are carried along.
    """
    if len(periods) == 0:
        return positions
    width = periods.shape[1]
    inside = np.column_stack([wrapped(positions[:, :width], periods), positions[:, width:]])
    dual = np.linalg.pinv(periods)
    fractions, reach = _times(inside[:, :width], dual), margin * np.linalg.norm(dual, axis=0)
    copies = [inside]
    for shift in itertools.product(*(range(-n, n + 1) for n in np.ceil(reach).astype(int))):
        if any(shift):
            copy = inside[(np.abs(fractions + shift - 0.5) <= 0.5 + reach).all(axis=1)]
            copy[:, :width] += _times(np.array([shift]), periods)
            copies.append(copy)
    return np.concatenate(copies)


def wrapped(xy: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return the points moved by whole periods into the cell at the origin."""
    if len(periods) == 0:
        return xy
    return xy - _times(np.floor(_times(xy, np.linalg.pinv(periods))), periods)


def _times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply vectors by a matrix without BLAS, whose rounding may depend on its threads."""
    return np.einsum("nk,km->nm", vectors, matrix)
