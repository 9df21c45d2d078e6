"""The rectangular lattice and its boundaries."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from parqlb.arguments import is_real, require_real
from parqlb.errors import InputError

Boundary = Literal["periodic", "magnetic", "absorbing"]


@dataclass(frozen=True)
class Lattice:
    """Sites at x = −lx/2 + i lx/nx, and likewise in y.

    `ly` = 0 means square cells. With ny = 1 the sheet is uniform along y: the one column lies at
    y = 0 and Δy = Δx, whatever `ly` is. `absorber_width` and `absorber_strength` shape the layer
    inside an absorbing edge; None chooses them from the box.
    """

    nx: int
    ny: int
    lx: float
    ly: float = 0.0
    boundary_x: Boundary = "periodic"
    boundary_y: Boundary = "periodic"
    absorber_width: float | None = None
    absorber_strength: float | None = None

    def __post_init__(self) -> None:
        for name in ("nx", "ny"):
            count = getattr(self, name)
            if not isinstance(count, Integral) or count < 1:
                raise InputError(f"must be a positive integer, not {count!r}", f"lattice.{name}")
        require_real(self.lx, "lattice.lx", positive=True)
        if self.ly is None or (is_real(self.ly) and self.ly == 0):
            object.__setattr__(self, "ly", self.lx * self.ny / self.nx)
        require_real(self.ly, "lattice.ly", positive=True)
        for name in ("absorber_width", "absorber_strength"):
            if (value := getattr(self, name)) is not None and not is_real(value):
                raise InputError(f"must be a number or None, not {value!r:.60}", f"lattice.{name}")
        for name in ("boundary_x", "boundary_y"):
            if getattr(self, name) not in get_args(Boundary):
                choices = ", ".join(get_args(Boundary))
                raise InputError(f"must be one of {choices}", f"lattice.{name}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.nx, self.ny

    @property
    def dx(self) -> float:
        return self.lx / self.nx

    @property
    def dy(self) -> float:
        return self.dx if self.ny == 1 else self.ly / self.ny

    @property
    def cell_area(self) -> float:
        return self.dx * self.dy

    def x(self, i: ArrayLike, offset: float = 0.0) -> np.ndarray:
        """x of the rows `i`, wrapped into the box, plus `offset` cells; of shape (n, 1)."""
        return (-self.lx / 2 + (np.mod(i, self.nx) + offset) * self.dx).reshape(-1, 1)

    def y(self, j: ArrayLike, offset: float = 0.0) -> np.ndarray:
        """y of the columns `j`, wrapped into the box, plus `offset` cells; of shape (1, m)."""
        if self.ny == 1:
            return np.zeros((1, np.size(j)))
        return (-self.ly / 2 + (np.mod(j, self.ny) + offset) * self.dy).reshape(1, -1)

    def nearest_site(self, x: float, y: float) -> tuple[int, int]:
        """The indices of the site nearest to a point in the box."""
        i = round((x + self.lx / 2) / self.dx) % self.nx
        return i, round((y + self.ly / 2) / self.dy) % self.ny
