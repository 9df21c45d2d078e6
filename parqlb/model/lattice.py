"""The box, its grid, and its absorbing layers.

A point has *box coordinates*, which are its distances along the two sides of the box. In a
rectangle they are the Cartesian x and y. The solver names places by them, so that it need not know
whether the box is oblique. The user's fields and points, and all components, are Cartesian.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from parqlb.arguments import is_real, require_choice, require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.model.fields import ZERO, Vector, off_grid, plus, times
from parqlb.model.units import Units

Boundary = Literal["periodic", "magnetic", "absorbing"]

_LAYER_FRACTION = 0.1  # of the box, at each edge; a wider layer reflects less, but takes room
# ∫W dx across a layer. It lets exp(−2 ∫W dx) = 8e-7 of a massless wave through, head on.
LAYER_DEPTH = 7.0
#: The sites along an axis whose number is left out, on which the sheet is looked at until a
#: calculation has chosen it. The choice trades time against the detail that is seen.
PROVISIONAL_SITES = 128
# The least angle between the sides, in degrees. It is a choice: every lattice has a cell with 60°
# or more, and a flatter one only wastes sites.
_SHARPEST = 10
MISSING_SIDE = (
    "is missing (Length of the box along x). It can be left out only with ly and without nx, or "
    "if a surface's file gives the box"
)
_LEFT_OUT: Any = None  # the default of a number that is replaced as the lattice is made


class _Default(str):
    """A default that can be told from the same word if the user gives it."""


_PERIODIC: Any = _Default("periodic")


class Leeway(NamedTuple):
    """What was left out of a lattice, and so may still be suited to a sheet's field."""

    side: str | None = None  # "lx" or "ly"
    #: Gives the flux quanta that the side is fitted to. With None the side must stay as it is.
    rounding: Callable[[float], int] | None = round
    boundaries: tuple[str, ...] = ()


@wrap_signature
@dataclass(frozen=True)
class Lattice:
    """A box that is centred on the origin, with its grid and the conditions at its edges.

    The grid is that on which the Dirac equation is solved, and not the lattice of atoms. Its point
    (i, j) lies −lx/2 + i lx/nx along the first side and −ly/2 + j ly/ny along the second, which in
    a rectangle are x and y. Lengths are in nm if the sheet has physical units, and otherwise in any
    unit that you choose. Each parameter is also an attribute.

    In a field ``b``, a ``Sheet`` fits a side that is left out, with its number of grid points,
    to whole flux quanta. Boundaries that are left out are then "magnetic". The sheet's own
    ``lattice`` has the result.

    Parameters
    ----------
    nx, ny : int, optional
        The numbers of grid points. A calculation chooses those that are left out, for the accuracy
        that it is asked for; until then they read 128. With ny = 1 the sheet is uniform along y:
        the one column lies at y = 0, and Δy = Δx whatever ``ly`` is.
    lx : float, optional
        The length of the box along x. With ``ly`` and without ``nx`` it is ``ly`` by default.
    ly : float, optional
        The length along y. The default, 0, makes the cells square, or the box if nx or ny is
        left out.
    boundary_x, boundary_y : {"periodic", "magnetic", "absorbing"}, optional
        "periodic", the default, closes the box on itself. "magnetic" also twists the seam in x, so
        that a uniform field fills the whole box; it needs a whole number of flux quanta.
        "absorbing" takes away what reaches a layer inside the edge.
    absorber_width : float, optional
        The width of each absorbing layer; by default a tenth of the box.
    absorber_strength : float, optional
        The imaginary potential at the edge, an energy: in meV in physical units. By default it is
        21 ħv_F over the width.
    angle : float, optional
        Between the sides, in degrees. The side ``lx`` lies along x, and fields keep the Cartesian
        x and y. Evolutions and transmissions take only the default, 90.
    left_out : tuple of str, optional
        Do not give this. It lists which of "nx" and "ny" are still to be chosen.
    boundary : {"periodic", "magnetic", "absorbing"}, optional
        The boundary at all edges, but for those of ``boundary_x`` or ``boundary_y``. If both are
        given too, as by ``dataclasses.replace``, it replaces them. It is not kept as an attribute.

    Examples
    --------
    >>> import parqlb
    >>> lattice = parqlb.Lattice(nx=200, ny=100, lx=50)
    >>> lattice.ly, lattice.dx, lattice.dy
    (25.0, 0.25, 0.25)

    In 10 T, the box of 24 flux quanta is the nearest to a square of 100 nm.

    >>> box = parqlb.Sheet(parqlb.Lattice(lx=100), units="physical", b=10).lattice
    >>> round(box.ly, 3), box.boundary_x
    (99.256, 'magnetic')
    """

    nx: int = _LEFT_OUT
    ny: int = _LEFT_OUT
    lx: float = _LEFT_OUT
    ly: float = 0.0
    boundary_x: Boundary = _PERIODIC
    boundary_y: Boundary = _PERIODIC
    absorber_width: float | None = None
    absorber_strength: float | None = None
    angle: float = 90.0
    left_out: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    boundary: InitVar[Boundary | None] = field(default=None, kw_only=True)
    leeway = Leeway()  # no argument, so that `replace` keeps the box as it is

    def __post_init__(self, boundary: Boundary | None) -> None:
        if missing := tuple(name for name in ("nx", "ny") if getattr(self, name) is None):
            object.__setattr__(self, "left_out", missing)
            for name in missing:
                object.__setattr__(self, name, PROVISIONAL_SITES)
        for name in ("nx", "ny"):
            count = getattr(self, name)
            if not isinstance(count, Integral) or count < 1:
                raise InputError(f"must be a positive integer, not {count!r}", f"lattice.{name}")
        edges = self._complete_boundaries(boundary)
        vars(self).update(leeway=Leeway(self._complete_sides(), round, edges))
        for name in ("absorber_width", "absorber_strength"):
            if (value := getattr(self, name)) is not None and not is_real(value):
                raise InputError(f"must be a number or None, not {value!r:.60}", f"lattice.{name}")
        if not (is_real(self.angle) and _SHARPEST <= self.angle <= 180 - _SHARPEST):
            limits = f"from {_SHARPEST} to {180 - _SHARPEST} degrees"
            raise InputError(f"must be {limits}, not {self.angle!r:.60}", "lattice.angle")
        if self.ny == 1:
            refuse_oblique(self, "a sheet that is uniform along y, with ny = 1,")

    def _complete_boundaries(self, boundary: Boundary | None) -> tuple[str, ...]:
        """Check the boundaries and give them their defaults. Return those that a field may set."""
        both = {"boundary_x": self.boundary_x, "boundary_y": self.boundary_y}
        for name, edge in (both if boundary is None else {"boundary": boundary, **both}).items():
            require_choice(edge, get_args(Boundary), f"lattice.{name}")
        edges = tuple(name for name, edge in both.items() if isinstance(edge, _Default))
        if boundary is None:
            vars(self).update(dict.fromkeys(edges, "periodic"))
            return edges
        vars(self).update(dict.fromkeys(edges or both, boundary))
        return ()

    def _complete_sides(self) -> str | None:
        """Check the sides and give them their defaults. Return the one that a field may change."""
        has_ly = not (self.ly is None or (is_real(self.ly) and self.ly == 0))
        if self.lx is None:
            if not (has_ly and "nx" in self.left_out):
                raise InputError(MISSING_SIDE, "lattice.lx")
            require_real(self.ly, "lattice.ly", positive=True)
            vars(self).update(lx=self.ly)
            return "lx"
        require_real(self.lx, "lattice.lx", positive=True)
        if not has_ly:
            is_square = self.left_out and self.ny > 1
            vars(self).update(ly=self.lx if is_square else self.lx * self.ny / self.nx)
        require_real(self.ly, "lattice.ly", positive=True)
        return "ly" if not has_ly and "ny" in self.left_out else None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (nx, ny) of an array of values on the grid."""
        return self.nx, self.ny

    @property
    def dx(self) -> float:
        """The spacing lx / nx along x, in the unit of ``lx``."""
        return self.lx / self.nx

    @property
    def dy(self) -> float:
        """The spacing ly / ny along y, in the unit of ``lx``. With ny = 1 it is ``dx``."""
        return self.dx if self.ny == 1 else self.ly / self.ny

    @property
    def cell_area(self) -> float:
        """The area of a cell in the x-y plane, in nm² in physical units."""
        return self.dx * self.dy * second_side(self)[1]

    @property
    def is_oblique(self) -> bool:
        """Whether the box is no rectangle."""
        return self.angle != 90

    @property
    def directions(self) -> np.ndarray:
        """The unit vectors along the box's two sides, as the columns of a matrix."""
        return np.array([(1.0, 0.0), second_side(self)]).T

    @property
    def area(self) -> float:
        """The area of the box in the x-y plane, in nm² in physical units."""
        return self.lx * self.ly * second_side(self)[1]

    def x(self, i: ArrayLike, offset: float = 0.0) -> np.ndarray:
        """Return the x of some rows of the grid, in the shape that a field takes.

        In an oblique box it is the distance along the first side; see ``cartesian``.

        Parameters
        ----------
        i : int or array_like of int
            The rows, from 0. Those beyond an edge wrap into the box.
        offset : float, optional
            A shift in cells: 0.5 gives the middles of the links.

        Returns
        -------
        ndarray of shape (n, 1)
            In the unit of ``lx``.

        Examples
        --------
        >>> import parqlb
        >>> parqlb.Lattice(nx=4, ny=2, lx=8).x(range(4)).ravel()
        array([-4., -2.,  0.,  2.])
        """
        return (-self.lx / 2 + (np.mod(i, self.nx) + offset) * self.dx).reshape(-1, 1)

    def y(self, j: ArrayLike, offset: float = 0.0) -> np.ndarray:
        """Return the y of some columns of the grid, in the shape that a field takes.

        In an oblique box it is the distance along the second side; see ``cartesian``.

        Parameters
        ----------
        j : int or array_like of int
            The columns, from 0. Those beyond an edge wrap into the box.
        offset : float, optional
            A shift in cells: 0.5 gives the middles of the links.

        Returns
        -------
        ndarray of shape (1, m)
            In the unit of ``lx``. With ny = 1 it is always 0.

        Examples
        --------
        >>> import parqlb
        >>> parqlb.Lattice(nx=4, ny=2, lx=8).y(range(2))
        array([[-2.,  0.]])
        """
        if self.ny == 1:
            return np.zeros((1, np.size(j)))
        return (-self.ly / 2 + (np.mod(j, self.ny) + offset) * self.dy).reshape(1, -1)

    def cartesian(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return the Cartesian x and y of points that are given by their box coordinates.

        Parameters
        ----------
        x, y : float or ndarray
            The distances along the two sides, in the unit of ``lx``, as ``x`` and ``y`` give them.

        Returns
        -------
        x, y : float or ndarray
            In a rectangle, the arguments themselves.

        Examples
        --------
        >>> import numpy as np, parqlb
        >>> np.round(parqlb.Lattice(lx=8, angle=60).cartesian(1, 2), 3)
        array([2.   , 1.732])
        """
        cos, sin = second_side(self)
        return (x + y * cos, y * sin) if self.is_oblique else (x, y)

    def box_coordinates(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return the distances along the two sides of points that are given by their x and y.

        Parameters
        ----------
        x, y : float or ndarray
            Cartesian, in the unit of ``lx``.

        Returns
        -------
        x, y : float or ndarray
            Within ±lx/2 and ±ly/2 for a point in the box. In a rectangle, the arguments themselves.

        Examples
        --------
        >>> import numpy as np, parqlb
        >>> np.round(parqlb.Lattice(lx=8, angle=60).box_coordinates(2, 3**0.5), 3)
        array([1., 2.])
        """
        cos, sin = second_side(self)
        return (x - y * (cos / sin), y / sin) if self.is_oblique else (x, y)

    def nearest_site(self, x: float, y: float) -> tuple[int, int]:
        """Return the grid point nearest to a point, along each side.

        Parameters
        ----------
        x, y : float
            The point, in the unit of ``lx``. One beyond an edge wraps into the box.

        Returns
        -------
        tuple of int
            Its indices (i, j), as in ``psi[:, i, j]``.

        Examples
        --------
        >>> import parqlb
        >>> parqlb.Lattice(nx=4, ny=2, lx=8).nearest_site(1.8, 0.1)
        (3, 1)
        """
        x, y = self.box_coordinates(x, y)
        i = round((x + self.lx / 2) / self.dx) % self.nx
        return i, round((y + self.ly / 2) / self.dy) % self.ny


def second_side(lattice: Lattice) -> tuple[float, float]:
    """Return the cosine and the sine of the box's angle, which are exact in a rectangle."""
    angle = math.radians(lattice.angle)
    return (math.cos(angle), math.sin(angle)) if lattice.is_oblique else (0.0, 1.0)


def cartesian_gradient(lattice: Lattice, first: np.ndarray, second: np.ndarray) -> Vector:
    """Return ∂/∂x and ∂/∂y of something, from its derivatives along the two sides."""
    cos, sin = second_side(lattice)
    return first, plus(second, times(first, -cos)) / sin if lattice.is_oblique else second


def refuse_oblique(lattice: Lattice, refuser: str) -> None:
    """Refuse an oblique box, on behalf of a `refuser` such as "an evolution"."""
    if lattice.is_oblique:
        raise InputError(
            f"is {lattice.angle:g}, but {refuser} needs a rectangular box. Leave it out; a "
            "hexagonal pattern of the period a also repeats in a box of a × √3 a",
            "lattice.angle",
        )


def with_sites(lattice: Lattice, nx: int, ny: int) -> Lattice:
    """Return the same box with these numbers of sites. A column that had no width gets none."""
    has_no_width = lattice.ny == 1 and math.isclose(lattice.ly, lattice.dx)
    return replace(lattice, nx=nx, ny=ny, ly=0.0 if has_no_width else lattice.ly, left_out=())


def with_open_side(
    lattice: Lattice, side: str | None, rounding: Callable[[float], int] | None
) -> Lattice:
    """Return a copy of which a field may change this side, as if it had been left out."""
    opened = copy.copy(lattice)
    vars(opened).update(leeway=Leeway(side, rounding, lattice.leeway.boundaries))
    return opened


def box_of(lattice: Lattice) -> np.ndarray:
    """Return the box's two lengths. The second is infinite for a sheet that is uniform along y."""
    return np.array([lattice.lx, lattice.ly if lattice.ny > 1 else math.inf])


def points_between_sites(lattice: Lattice, most: int) -> Vector:
    """Return up to `most` points along each side, on none of which a step is likely to lie."""
    x = off_grid(lattice.lx, min(lattice.nx, most))
    y = off_grid(lattice.ly, min(lattice.ny, most)) if lattice.ny > 1 else np.zeros(1)
    return x[:, None], y[None, :]


def is_absorbing(lattice: Lattice, axis: int) -> bool:
    """Tell whether an axis ends in absorbing layers. A single column has no edge along y."""
    return (lattice.boundary_x, lattice.boundary_y)[axis] == "absorbing" and lattice.shape[axis] > 1


def layer_widths(lattice: Lattice) -> dict[int, float]:
    """Return the width of the absorbing layers, for each axis that has them."""
    return {axis: _layer_width(lattice, axis) for axis in (0, 1) if is_absorbing(lattice, axis)}


def _layer_width(lattice: Lattice, axis: int) -> float:
    length, width = (lattice.lx, lattice.ly)[axis], lattice.absorber_width
    if width is None:
        return _LAYER_FRACTION * length
    if not 0 < width < length / 2:
        raise InputError(
            f"must be positive and less than half of l{'xy'[axis]} = {length:g}, not {width!r}",
            "lattice.absorber_width",
        )
    return width


def absorption(lattice: Lattice, units: Units, axis: int, coordinate: np.ndarray) -> np.ndarray:
    """Return W = W₀ s² in internal units, where s goes from 0 to 1 across the layer."""
    if not is_absorbing(lattice, axis):
        return ZERO
    width, strength = _layer_width(lattice, axis), lattice.absorber_strength
    if strength is not None and not 0 < strength < math.inf:
        message = f"must be a positive energy, not {strength!r}"
        raise InputError(message, "lattice.absorber_strength")
    peak = 3 * LAYER_DEPTH / width if strength is None else strength / units.energy_scale
    start = (lattice.lx, lattice.ly)[axis] / 2 - width
    depth = np.maximum(np.abs(coordinate) - start, 0) / width
    return peak * depth * depth
