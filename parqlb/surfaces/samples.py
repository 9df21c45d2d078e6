"""Heights as a file gives them, in deck lengths: on a grid, or at scattered points."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Grid:
    """heights[i, j] lies at start + (i, j) step, and n samples span n steps, as sites do."""

    heights: np.ndarray
    start: np.ndarray
    step: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """[[x_min, x_max], [y_min, y_max]]"""
        return np.column_stack([self.start, self.start + self.step * self.heights.shape])


@dataclass(frozen=True)
class Points:
    """`positions` has the shape (n, 3). The pattern repeats along each row of `periods`.

    Of atoms whose elements are known, `carbon` marks those that are carbon, or may be.
    """

    positions: np.ndarray
    bounds: np.ndarray
    periods: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    carbon: np.ndarray | None = None


@dataclass(frozen=True)
class Samples:
    """`has_coordinates` says that the file placed the surface itself, as a matrix does not.

    `notes` are clauses on what else was found or assumed, and `warnings` name a cause and a cure.
    `size` is the box that fits the surface, where that is not the size of its bounds.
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
        """For x and y, whether the surface repeats without end."""
        if isinstance(self.data, Grid):
            return np.array(self.data.heights.shape) == 1
        periods = self.data.periods
        return np.array([len(periods) == 2 or periods[:, axis].any() for axis in range(2)])


def indexed_by_x_and_y(rows: np.ndarray, orientation: str) -> np.ndarray:
    """A file's rows as `Grid.heights`. Unless `file_orientation` says else, they are an image."""
    return {"xy": rows.T, "ij": rows}.get(orientation, rows[::-1].T)


def digest_of(*arrays: ArrayLike) -> str:
    """A hash of numbers as they were read, so that it outlives a change of encoding."""
    digest = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        digest.update(repr(values.shape).encode())
        digest.update(values.data)
    return digest.hexdigest()
