"""The displacement of graphene's atoms: as it is given, as they relax, or as in a file.

A slope is a difference over a small part of a cell. So a jump gives an enormous strain if a site
happens to lie on it, and none at all otherwise. It is therefore sought in the fields themselves.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.model import fields
from parqlb.model.fields import ZERO, Field, Tensor, Vector, dot, evaluate, gradient, plus, times
from parqlb.model.geometry import not_positive
from parqlb.model.gridded import GriddedField
from parqlb.model.lattice import PROVISIONAL_SITES, Lattice, points_between_sites
from parqlb.model.random_fields import RandomField
from parqlb.model.strain.cone import Bonds, Matrix, Strain

Surface = Mapping[str, Field | float | None]  # the height, ux and uy of a sheet, by name

_POINTS, _ZOOMS = 513, 5  # each zoom keeps 3 of 512 intervals, so the last is 7e-12 of the first
_LINES = 16  # along each axis of the box; more would find shorter tears, and take longer
_LEAST = 1e-4  # of a cell; a smaller jump is the rounding of a table
#: The step of the differences that give a slope, in cells. It is a choice: a longer one would round
#: off what the grid resolves, and a shorter one would raise the round-off.
SLOPE_STEP = 1 / 32
# Newton's method has found an atom within this share of the box, which is a few hundred roundings.
# It needs only a few steps for that, unless the sheet tears or folds.
_FOUND, _MOST_STEPS = 1e-13, 60
_UNIFORM = 1e-7  # a strain that varies by less is uniform, but for the round-off of its differences


class Displacement:
    """The atom whose place at rest is X lies at X + u(X), at the height h(X).

    The linear model does not tell X from X + u. Heights that belong to the box, as those of a file
    and of random ripples do, are always taken at X + u. Nothing is worked out before it is
    asked for, so that rank 0 can do that for all ranks. The public methods take box coordinates.
    """

    #: What rank 0 works out for all ranks, beside the heights.
    field: GriddedField | None = None

    def __init__(
        self, lattice: Lattice, surface: Surface, beta: float, zigzag_angle: float
    ) -> None:
        self._lattice, self._surface, self._beta, self._angle = lattice, surface, beta, zigzag_angle
        self._height = surface["height"]
        self._in_plane = {name: surface[name] for name in ("ux", "uy")}
        self._cell = min(lattice.dx, lattice.dy)
        self._step = SLOPE_STEP * self._cell

    @property
    def is_in_plane(self) -> bool:
        """Whether atoms move along x or y too."""
        return self.field is not None or any(u is not None for u in self._in_plane.values())

    def share_work(self, other: "Displacement") -> None:
        """Take what the same surface on another grid has worked out, where it is the very same."""

    def slopes(self, x: np.ndarray, y: np.ndarray) -> Vector:
        """Return ∂h/∂x and ∂h/∂y."""
        x, y = self._lattice.cartesian(x, y)
        return gradient(self._height, x, y, self._step, "surface.height")

    def strain(self, x: np.ndarray, y: np.ndarray) -> Strain:
        """Return the strain of the linear model."""
        in_plane = self._gradients(*self._lattice.cartesian(x, y))
        return Strain.from_gradients(self.slopes(x, y), *in_plane)

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        """Return the bonds of the atoms that lie over these points."""
        here: Vector = self._lattice.cartesian(x, y)
        at_rest = self._places_at_rest(*here)
        (uxx, uxy), (uyx, uyy) = self._gradients(*at_rest)
        (fxx, fxy), (fyx, fyy) = deformation = (1 + uxx, uxy), (uyx, 1 + uyy)
        hx = hy = ZERO  # the slopes by X, which the chain rule gives for a height of the box
        for term in fields.terms_of(self._height):
            place = here if _is_in_box(term) else at_rest
            slopes = gradient(term, *place, self._step, "surface.height")
            if _is_in_box(term):
                slopes = dot(slopes, (fxx, fyx)), dot(slopes, (fxy, fyy))
            hx, hy = plus(hx, slopes[0]), plus(hy, slopes[1])
        # Green's strain is (FᵀF + ∇h∇h − 1) / 2, with F = 1 + ∇u.
        green = (
            plus(uxx, plus(uxx * uxx, uyx * uyx, hx * hx) / 2),
            plus(uxy, uyx, times(uxx, uxy), times(uyx, uyy), times(hx, hy)) / 2,
            plus(uyy, plus(uxy * uxy, uyy * uyy, hy * hy) / 2),
        )
        return Bonds.from_strain(green, deformation, self._beta, self._angle)

    def strain_of_bonds(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        """Return Green's strain, as the lengths of the three bonds give it."""
        return self.bonds(x, y).strain(self._beta, self._angle)

    def checked_velocity(self, strain: Strain, x: np.ndarray, y: np.ndarray) -> Tensor:
        """Return the linear model's velocity, and refuse one that is not positive."""
        velocity = strain.velocity(self._beta)
        if (failed := not_positive(velocity)) is not None:
            x, y = self._lattice.cartesian(x, y)
            where = fields.first_place(failed, x, y)
            cure = self.advice_of_file() or "model.strain = bonds holds for steeper surfaces"
            raise InputError(
                f"the surface is too steep or too strained for the graphene model at {where}: the "
                f"Fermi velocity 1 + u − β ε, with β = {self._beta:g}, is not positive there. "
                f"{cure}",
                self._key_at_fault(failed, x, y),
            )
        return velocity

    def checked_bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        """Return the bonds, and refuse a sheet that is folded or has no Dirac cone."""
        bonds, (x, y) = self.bonds(x, y), self._lattice.cartesian(x, y)
        if not bonds.area_ratio.min() > 0:
            failed = ~(bonds.area_ratio > 0)
            message = f"the displacements fold the sheet at {fields.first_place(failed, x, y)}"
            raise InputError(message, self._key_at_fault(failed, x, y))
        if not bonds.saddle.min() > 0:
            failed, advice = ~(bonds.saddle > 0), self.advice_of_file()
            message = (
                f"the surface is too steep or too strained at {fields.first_place(failed, x, y)}: "
                "one hopping there exceeds the other two together, so there is a gap and no Dirac "
                f"cone. {advice or 'Use a gentler or smoother surface'}"
            )
            if self.field is None and callable(self._height) and not advice:
                message += ", or surface.relax = elastic if the sheet can slide"
            raise InputError(message, self._key_at_fault(failed, x, y))
        return bonds

    def height(self, x: np.ndarray, y: np.ndarray, is_displaced: bool = True) -> np.ndarray:
        """Return the height of the atoms over these points, or else of those at rest there."""
        here: Vector = self._lattice.cartesian(x, y)
        at_rest = self._places_at_rest(*here) if is_displaced else here
        terms = getattr(self._height, "terms", [self._height])
        return plus(
            *(evaluate(h, *(here if _is_in_box(h) else at_rest), "surface.height") for h in terms)
        )

    def jumps(self) -> list[tuple[str, str]]:
        """Return the key and a complaint for each term that jumps on a few lines of the box."""
        lattice, found = self._lattice, []
        lengths, is_column = (lattice.lx, lattice.ly), lattice.ny == 1
        for name, term in self._differenced_terms():
            for axis in (0,) if is_column else (0, 1):
                others = fields.off_grid(lengths[1 - axis], _LINES)
                lines = np.zeros(1) if is_column else np.append(0.0, others)
                half = (lengths[axis] + self._cell / 8) / 2  # a site lies on the seam
                if jump := _jump_on(term, axis, (-half, half), lines, self._cell):
                    found.append((f"surface.{name}", jump))
                    break
        return found

    def advice_of_file(self) -> str:
        """Return what to do about a file's surface that is too steep, or else nothing."""
        terms = fields.terms_of(self._height)
        files: list[Any] = [term for term in terms if hasattr(term, "advice_if_too_steep")]
        return files[0].advice_if_too_steep() if files else ""

    def _refuse_jump_near(self, x: float, y: float) -> None:
        """Raise an InputError if a jump can be why the sheet fails at this place."""
        # The atom that has come here was at rest as far away as it is displaced.
        terms, cells = self._differenced_terms(), self._cell * np.array([[-1, 0, 1]])
        moves = (fields.sample(u, x + cells.T, y + cells) for name, u in terms if name != "height")
        reach = self._cell + 2 * max((np.abs(move).max() for move in moves), default=0.0)
        for name, term in terms:
            for axis, (along, across) in enumerate(((x, y), (y, x))):
                ends = along - reach, along + reach
                if jump := _jump_on(term, axis, ends, np.array([across]), self._cell):
                    raise InputError(jump, f"surface.{name}")

    def _differenced_terms(self) -> list[tuple[str, Field]]:
        """List the terms whose slopes are taken by differences, with the names of their fields."""
        return [
            (name, term)
            for name, field in self._surface.items()
            for term in fields.terms_of(field)
            if not hasattr(term, "gradient")
        ]

    def _key_at_fault(self, has_failed: np.ndarray, x: np.ndarray, y: np.ndarray) -> str:
        """Return the key that strains the sheet most where it first fails; or refuse a jump."""
        has_failed, x, y = np.broadcast_arrays(has_failed, x, y)
        place = x.flat[has_failed.argmax()], y.flat[has_failed.argmax()]
        self._refuse_jump_near(*place)
        point = fields.point(*place)

        def strain(name: str) -> float:
            slopes = gradient(self._surface[name], *point, self._step, f"surface.{name}")
            slope = max(np.abs(each).max() for each in slopes)
            return slope * slope / 2 if name == "height" else slope

        given = [name for name, field in self._surface.items() if field is not None]
        return f"surface.{given[0] if len(given) == 1 else max(given, key=strain)}"

    def _gradients(self, x: np.ndarray, y: np.ndarray) -> Matrix:
        """Return the rows ∇ux and ∇uy."""
        of_ux, of_uy = (
            gradient(u, x, y, self._step, f"surface.{name}") for name, u in self._in_plane.items()
        )
        return of_ux, of_uy

    def _places_at_rest(self, x: np.ndarray, y: np.ndarray) -> Vector:
        """Solve X + u(X) = (x, y) by Newton's method, in which each point stops by itself."""
        given = {name: u for name, u in self._in_plane.items() if u is not None}
        if not given:
            return x, y
        close, at = _FOUND * max(self._lattice.lx, self._lattice.ly), (x, y)
        for step in range(_MOST_STEPS):
            misses = [
                plus(here, evaluate(given[name], *at, f"surface.{name}"), -wanted)
                if name in given
                else ZERO
                for name, here, wanted in zip(self._in_plane, at, (x, y), strict=True)
            ]
            off_x, off_y = (np.where(np.abs(miss) > close, miss, 0.0) for miss in misses)
            if not (off_x.any() or off_y.any()):
                # Shapes must not depend on the values: they choose the kernels.
                return at[0] + off_x, at[1] + off_y
            if step % 3 == 0:  # the Jacobian costs many calls of u, and changes little
                (uxx, uxy), (uyx, uyy) = self._gradients(*at)
            with np.errstate(all="ignore"):
                # Elimination keeps a move free of any axis on which it does not depend.
                by_y, by_x = times(uxy, 1 / (1 + uyy)), times(uyx, 1 / (1 + uxx))
                move_x = plus(off_x, -times(by_y, off_y)) / plus(1 + uxx, -times(by_y, uyx))
                move_y = plus(off_y, -times(by_x, off_x)) / plus(1 + uyy, -times(by_x, uxy))
            if not (np.isfinite(move_x).all() and np.isfinite(move_y).all()):
                break
            at = (at[0] - move_x if "ux" in given else x, at[1] - move_y if "uy" in given else y)
        is_missed = (off_x != 0) | (off_y != 0)
        key = self._key_at_fault(is_missed, x, y)
        raise InputError(
            f"no single atom comes to {fields.first_place(is_missed, x, y)}: the "
            "displacements tear or fold the sheet there. Use smooth ones with slopes well under 1",
            f"surface.{next(iter(given))}" if key == "surface.height" else key,
        )


class RelaxedDisplacement(Displacement):
    """The displacement of a sheet that slides along its surface, to its least elastic energy."""

    field: GriddedField

    def __init__(self, pinned: Displacement, is_linear: bool, poisson_ratio: float) -> None:
        from parqlb.model.strain.relaxation import FEWEST_CHECKED, relaxed_bonds, relaxed_strain

        super().__init__(pinned._lattice, pinned._surface, pinned._beta, pinned._angle)
        self._is_linear = is_linear
        # The slopes of `self` would make a cycle, which keeps the grid alive after the sheet.
        problem = pinned.slopes, self._lattice, self._stretch(), poisson_ratio
        self.field = GriddedField(
            partial(relaxed_strain, *problem)
            if is_linear
            else partial(relaxed_bonds, *problem, self._beta, self._angle, pinned.advice_of_file)
        )
        # All grids up to that number of sites relax alike, but for slopes that are differences.
        self._sites = tuple(max(n, FEWEST_CHECKED) if n > 1 else 1 for n in self._lattice.shape)
        self._of_grids = {self._sites: self.field}

    def share_work(self, other: Displacement) -> None:
        """Relax a file's surface once for all coarse grids, of which a ladder tries several."""
        assert isinstance(other, RelaxedDisplacement)
        if not self._differenced_terms() and max(self._sites) <= PROVISIONAL_SITES:
            self._of_grids = other._of_grids
            self.field = self._of_grids.setdefault(self._sites, self.field)

    def strain(self, x: np.ndarray, y: np.ndarray) -> Strain:
        (xx, xy, yy), (hx, hy) = self.field(x, y), self.slopes(x, y)
        return Strain((xx - hx * hx / 2, xy - hx * hy / 2, yy - hy * hy / 2), (xx, xy, yy))

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        if not self._is_linear:
            return _from_grid(self.field(x, y), self._angle)
        # The linear model asks for the bonds to learn its own error. It knows of no rotation.
        strain = self.strain(x, y)
        xx, xy, yy = strain.in_plane
        deformation = (1 + xx, xy), (xy, 1 + yy)
        return Bonds.from_strain(strain.total, deformation, self._beta, self._angle)

    def height(self, x: np.ndarray, y: np.ndarray, is_displaced: bool = True) -> np.ndarray:
        x, y = self._lattice.cartesian(x, y)
        return evaluate(self._height, x, y, "surface.height")

    def _stretch(self) -> np.ndarray:
        """Return the ∇u that is given, which must be uniform."""
        x, y = points_between_sites(self._lattice, 251)  # a prime, which no ripple's period fits
        rows = self._gradients(*self._lattice.cartesian(x, y))
        for name, row in zip(self._in_plane, rows, strict=True):
            if max(np.ptp(slope) for slope in row) > _UNIFORM:
                raise InputError(
                    "relax = elastic finds the displacements itself, so with it this can only be "
                    "a uniform strain, such as 0.01 * x. Leave out one or the other",
                    f"surface.{name}",
                )
        stretch = np.array([[slope.mean() for slope in row] for row in rows])
        if np.linalg.det(np.eye(2) + stretch) <= 0:
            raise InputError("ux and uy fold the sheet", "surface.relax")
        return stretch


class DisplacementOfAtoms(Displacement):
    """The displacement of a file's atoms, whose own bonds give all of the strain."""

    field: GriddedField

    def __init__(self, pinned: Displacement, atoms: Any, bond_length: float, relaxes: bool) -> None:
        super().__init__(pinned._lattice, pinned._surface, pinned._beta, pinned._angle)
        is_given = {name: u is not None for name, u in self._in_plane.items()}
        is_given |= {"relax": relaxes, "ripple_rms": atoms is not self._height}
        if other := next(filter(is_given.get, is_given), None):
            raise InputError(
                "cannot be used here: with strain = bonds, the atoms of height_file give all of "
                "the strain. Leave it out, or take only their heights with model.strain = linear",
                f"surface.{other}",
            )
        self.field = atoms.bonds(self._lattice, self._beta, bond_length, self._angle)

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        return _from_grid(self.field(x, y), 0.0)

    def strain_of_bonds(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        # Here F includes the turn of the honeycomb, so its mean gives the zigzag direction.
        assert self.field.outline.base is not None
        xx, xy, yx, yy = self.field.outline.base[3:].ravel()
        return self.bonds(x, y).strain(self._beta, math.degrees(math.atan2(yx - xy, xx + yy)))


def _from_grid(values: np.ndarray, zigzag_angle: float) -> Bonds:
    """Return the bonds from the seven components of a gridded field: three hoppings, and F."""
    first, second, third, xx, xy, yx, yy = values
    return Bonds((first, second, third), ((xx, xy), (yx, yy)), zigzag_angle)


def _is_in_box(height: Field | float | None) -> bool:
    """Tell whether a height is a function of the place in the box, and not of that at rest."""
    return isinstance(height, GriddedField | RandomField)


def _jump_on(
    field: Field, axis: int, ends: tuple[float, float], lines: np.ndarray, cell: float
) -> str | None:
    """Zoom in on the roughest place of these lines, and describe the jump if there is one."""
    low, high = ends
    rises = []
    for _ in range(_ZOOMS):
        along = np.linspace(low, high, _POINTS)
        x, y = (along, lines) if axis == 0 else (lines, along)
        values = fields.sample(field, x[:, None], y[None, :]).swapaxes(0, axis)
        if len(values) == 1:
            return None
        roughness = np.abs(np.diff(values, 3, axis=0))
        first, line = np.unravel_index(roughness.argmax(), roughness.shape)
        low, high, lines = along[first], along[first + 3], lines[line : line + 1]
        rises.append(float(abs(values[first + 3, line] - values[first, line])))
    if rises[-1] < max(rises[-2] / 2, _LEAST * cell):  # only at a jump does the rise keep its size
        return None
    place = round(low / cell, 6) * cell + 0.0, float(lines[0])
    at_x, at_y = place if axis == 0 else place[::-1]
    return (
        f"jumps by {rises[-1]:.3g} at x = {at_x:.6g}, y = {at_y:.6g}, which tears the sheet. The "
        "strain is its slope, so it must be continuous: round the step, as with tanh, over "
        "several cells and to a slope well under 1"
    )
