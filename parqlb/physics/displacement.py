"""Where the atoms of a graphene sheet have gone: as given, as they relax, or as a file has them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.bonds import Bonds, Matrix
from parqlb.physics.fields import (
    ZERO,
    Field,
    Vector,
    evaluate,
    first_place,
    gradient,
    off_grid,
    plus,
    point,
    terms_of,
    times,
)
from parqlb.physics.gridded import GriddedField
from parqlb.physics.jumps import Jump, Surface, jumps_in_box, refuse_jump_near
from parqlb.physics.lattice import Lattice
from parqlb.physics.random_fields import RandomField
from parqlb.physics.strain import Strain

if TYPE_CHECKING:
    from parqlb.physics.sheet import Sheet

SLOPE_STEP = 1 / 32  # in cells
_FOUND, _MOST_STEPS = 1e-13, 60  # in box lengths; and of the search for an atom
_UNIFORM = 1e-7  # a strain


def displacement_of(sheet: Sheet) -> Displacement:
    """Nothing is worked out before it is asked for, so that rank 0 can do that for all."""
    files = [term for term in terms_of(sheet.height) if has_atoms(term)]
    if files and sheet.strain == "bonds":
        return _OfAtoms(sheet, files[0])
    is_relaxed = sheet.relax == "elastic" and callable(sheet.height)
    return _Relaxed(sheet) if is_relaxed else Displacement(sheet)


def has_atoms(height: Field) -> bool:
    """Whether it comes from a file of atoms. It then has their `bonds` too."""
    return getattr(height, "has_atoms", False)


class Displacement:
    """The atom whose place at rest is X lies at X + u(X), at the height h(X).

    The linear model does not tell X from X + u. Heights that belong to the box, as those of a file
    and of random ripples do, are always taken at X + u.
    """

    #: What rank 0 works out for all ranks, beside the heights.
    field: GriddedField | None = None

    def __init__(self, sheet: Sheet) -> None:
        self._lattice, self._angle = sheet.lattice, sheet.zigzag_angle
        self._beta = sheet.strain_coupling[0]
        self._height, self._in_plane = sheet.height, {"ux": sheet.ux, "uy": sheet.uy}
        self._step = SLOPE_STEP * min(sheet.lattice.dx, sheet.lattice.dy)

    @property
    def is_in_plane(self) -> bool:
        """Whether atoms move along x or y too."""
        return self.field is not None or any(u is not None for u in self._in_plane.values())

    def slopes(self, x: np.ndarray, y: np.ndarray) -> Vector:
        return gradient(self._height, x, y, self._step, "surface.height")

    def strain(self, x: np.ndarray, y: np.ndarray) -> Strain:
        """To first order."""
        return Strain.from_gradients(self.slopes(x, y), *self._gradients(x, y))

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        """Those of the atoms that lie over these points."""
        at_rest = self._places_at_rest(x, y)
        (uxx, uxy), (uyx, uyy) = self._gradients(*at_rest)
        (fxx, fxy), (fyx, fyy) = deformation = (1 + uxx, uxy), (uyx, 1 + uyy)
        hx = hy = ZERO
        for term in terms_of(self._height):
            place = (x, y) if _is_in_box(term) else at_rest
            along_x, along_y = gradient(term, *place, self._step, "surface.height")
            if _is_in_box(term):
                along_x, along_y = (
                    plus(times(along_x, fxx), times(along_y, fyx)),
                    plus(times(along_x, fxy), times(along_y, fyy)),
                )
            hx, hy = plus(hx, along_x), plus(hy, along_y)
        green = (
            plus(uxx, plus(uxx * uxx, uyx * uyx, hx * hx) / 2),
            plus(uxy, uyx, times(uxx, uxy), times(uyx, uyy), times(hx, hy)) / 2,
            plus(uyy, plus(uxy * uxy, uyy * uyy, hy * hy) / 2),
        )
        return Bonds.from_strain(green, deformation, self._beta, self._angle)

    def height(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the atoms that lie over these points."""
        at_rest, terms = self._places_at_rest(x, y), getattr(self._height, "terms", [self._height])
        return plus(
            *(evaluate(h, *((x, y) if _is_in_box(h) else at_rest), "surface.height") for h in terms)
        )

    def jumps(self) -> list[Jump]:
        """Return a jump of each of the height, ux and uy that is seen to have one."""
        return list(jumps_in_box(self._surface, self._lattice))

    def culprit(self, has_failed: np.ndarray, x: np.ndarray, y: np.ndarray) -> str:
        """Return the key that strains the sheet most where it first fails; or refuse a jump."""
        has_failed, x, y = np.broadcast_arrays(has_failed, x, y)
        place = x.flat[has_failed.argmax()], y.flat[has_failed.argmax()]
        refuse_jump_near(self._surface, self._lattice, *place)

        def strain(name: str) -> float:
            slopes = gradient(self._surface[name], *point(*place), self._step, f"surface.{name}")
            slope = max(np.abs(each).max() for each in slopes)
            return slope * slope / 2 if name == "height" else slope

        given = [name for name, field in self._surface.items() if field is not None]
        return f"surface.{given[0] if len(given) == 1 else max(given, key=strain)}"

    @property
    def _surface(self) -> Surface:
        return {"height": self._height, **self._in_plane}

    def _gradients(self, x: np.ndarray, y: np.ndarray) -> Matrix:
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
            if step % 3 == 0:
                (uxx, uxy), (uyx, uyy) = self._gradients(*at)
            with np.errstate(all="ignore"):
                # By elimination, so that a move has no axis that it does not depend on.
                by_y, by_x = times(uxy, 1 / (1 + uyy)), times(uyx, 1 / (1 + uxx))
                move_x = plus(off_x, -times(by_y, off_y)) / plus(1 + uxx, -times(by_y, uyx))
                move_y = plus(off_y, -times(by_x, off_x)) / plus(1 + uyy, -times(by_x, uxy))
            if not (np.isfinite(move_x).all() and np.isfinite(move_y).all()):
                break
            at = (at[0] - move_x if "ux" in given else x, at[1] - move_y if "uy" in given else y)
        is_missed = (off_x != 0) | (off_y != 0)
        key = self.culprit(is_missed, x, y)
        raise InputError(
            f"no single atom comes to {first_place(is_missed, x, y)}: the "
            "displacements tear or fold the sheet there. Use smooth ones with slopes well under 1",
            f"surface.{next(iter(given))}" if key == "surface.height" else key,
        )


class _Relaxed(Displacement):
    """The surface keeps its shape, and the sheet slides along it."""

    field: GriddedField

    def __init__(self, sheet: Sheet) -> None:
        from parqlb.physics.relaxation import relaxed_bonds, relaxed_strain

        super().__init__(sheet)
        self._is_linear = sheet.strain == "linear"
        # Not its own slopes: that cycle would keep the grid alive after the sheet has gone.
        problem = Displacement(sheet).slopes, sheet.lattice, self._stretch(), sheet.poisson_ratio
        self.field = GriddedField(
            partial(relaxed_strain, *problem)
            if self._is_linear
            else partial(relaxed_bonds, *problem, self._beta, self._angle)
        )

    def strain(self, x: np.ndarray, y: np.ndarray) -> Strain:
        (xx, xy, yy), (hx, hy) = self.field(x, y), self.slopes(x, y)
        return Strain((xx - hx * hx / 2, xy - hx * hy / 2, yy - hy * hy / 2), (xx, xy, yy))

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        if not self._is_linear:
            return _from_grid(self.field(x, y), self._angle)
        # The linear model asks, to know its error. It has no rotation to tell.
        strain = self.strain(x, y)
        xx, xy, yy = strain.in_plane
        return Bonds.from_strain(
            strain.total, ((1 + xx, xy), (xy, 1 + yy)), self._beta, self._angle
        )

    def height(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return evaluate(self._height, x, y, "surface.height")

    def _stretch(self) -> np.ndarray:
        """The ∇u that is given, which must be uniform."""
        x, y = _scattered_points(self._lattice)
        rows = self._gradients(x, y)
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


class _OfAtoms(Displacement):
    """The bonds of a file's atoms, whose own direction and lengths stand for all other keys."""

    field: GriddedField

    def __init__(self, sheet: Sheet, atoms: Field) -> None:
        super().__init__(sheet)
        others = [f"surface.{name}" for name, u in self._in_plane.items() if u is not None]
        others += ["surface.relax"] * (sheet.relax != "none")
        others += ["surface.ripple_rms"] * (atoms is not sheet.height)
        if others:
            raise InputError(
                "cannot be used here: with strain = bonds, the atoms of height_file give all of "
                "the strain. Leave it out, or take only their heights with model.strain = linear",
                others[0],
            )
        self.field = atoms.bonds(*sheet.strain_coupling, sheet.zigzag_angle)  # type: ignore[attr-defined]

    def bonds(self, x: np.ndarray, y: np.ndarray) -> Bonds:
        return _from_grid(self.field(x, y), 0.0)


def _from_grid(values: np.ndarray, zigzag_angle: float) -> Bonds:
    first, second, third, xx, xy, yx, yy = values
    return Bonds((first, second, third), ((xx, xy), (yx, yy)), zigzag_angle)


def _is_in_box(height: Field | float | None) -> bool:
    return isinstance(height, GriddedField | RandomField)


def _scattered_points(lattice: Lattice) -> Vector:
    x, y = off_grid(lattice.lx, min(lattice.nx, 251)), off_grid(lattice.ly, min(lattice.ny, 251))
    return x[:, None], y[None, :] * (lattice.ny > 1)
