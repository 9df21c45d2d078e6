"""The grid of a transmission that leaves it out. Nothing is solved on it: it surveys the fields."""

import math

import numpy as np

from parqlb.accuracy.survey import Shape, SheetSurvey
from parqlb.errors import InputError
from parqlb.methods.slicing.cross_sections import INVERSE_SPEED, TILT, CrossSections
from parqlb.methods.slicing.slices import may_vary_along_y
from parqlb.model.fields import off_grid
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import World

_RATIO = 1.5  # of the points along an axis, between two grids on which a sheet relaxes
_MOST_RELAXED = 700**2  # grid points, which relax in some seconds
_SAMPLES = 96  # along each axis, at which two relaxed sheets are compared
# One matrix of so many waves takes 16 GiB, and a survey of so many points half a minute.
_MOST_WAVES, _MOST_SITES = 2**15, 10**8


def require_few_sites(shape: tuple[int, int], key: str) -> None:
    """Refuse a grid that would take too long to survey, or allow too many waves."""
    if shape[1] > _MOST_WAVES or math.prod(shape) > _MOST_SITES:
        raise InputError(
            f"a transmission takes at most ny = {_MOST_WAVES:,} and {_MOST_SITES:,} grid points, "
            "not {:,} x {:,}. They only bound its waves and slices, which it chooses by "
            "itself".format(*shape),
            key,
        )


def is_relaxed(sheet: Sheet) -> bool:
    """Tell whether the sheet's strain is worked out on its grid, and so has the grid's error."""
    return sheet.relax != "none"


def chosen_grid(sheet: Sheet, energies: list[float], tolerance: float, accuracy: float) -> Shape:
    """Return a grid that shows every feature, and the waves along y. It is for rank 0."""
    lattice = sheet.lattice
    x, y = off_grid(lattice.lx, _SAMPLES)[:, None], off_grid(lattice.ly, _SAMPLES)[None]
    potential = sheet.energy_term(x, y * (lattice.ny > 1), checked=False)
    ends = min(energies), max(energies)
    momentum = max(1 / lattice.lx, *(np.abs(end - np.median(potential)) for end in ends))
    shape = lattice.shape
    if may_vary_along_y(sheet):  # or else the search along x is fine enough on any grid
        # A wave is turned back by the harmonic of twice its wave number.
        shape = shape[0], max(shape[1], math.ceil(momentum * lattice.ly / math.pi))
        shape = SheetSurvey(sheet, World(), momentum, tolerance * momentum).seeing_all(shape)
    found = _on_grid(sheet, shape)
    while is_relaxed(sheet) and math.prod(found.lattice.shape) * _RATIO**2 < _MOST_RELAXED:
        if _phase_between(found, coarser(found), momentum) <= accuracy:
            break
        nx, ny = (math.ceil(_RATIO * count) for count in found.lattice.shape)
        if (finer := _on_grid(sheet, (nx, ny))).lattice.shape == found.lattice.shape:
            break
        found = finer
    return found.lattice.shape


def coarser(sheet: Sheet) -> Sheet:
    """Return the sheet on the grid that shows the error of its relaxed strain."""
    nx, ny = (math.ceil(count / _RATIO) for count in sheet.lattice.shape)
    return sheet.on_grid(nx, ny)


def _on_grid(sheet: Sheet, shape: Shape) -> Sheet:
    """Return the sheet with those of these numbers that it leaves out."""
    lattice = sheet.lattice
    nx = shape[0] if "nx" in lattice.left_out else lattice.nx
    return sheet.on_grid(nx, shape[1] if "ny" in lattice.left_out else lattice.ny)


def _phase_between(one: Sheet, other: Sheet, momentum: float) -> float:
    """Return the most phase that a wave can gain from the difference between two sheets."""
    lattice = one.lattice
    x, count = off_grid(lattice.lx, _SAMPLES), _SAMPLES if lattice.ny > 1 else 1
    first, second = (CrossSections(each, +1, count).at(x) for each in (one, other))
    changes = np.abs(first - second).mean(axis=(1, 2))
    changes[[TILT, INVERSE_SPEED]] *= momentum
    return float(lattice.lx * changes.max())
