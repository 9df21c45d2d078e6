"""Sample a sheet's height, strain and pseudo-field, and find a grid that resolves them."""

import math
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import GOLDEN, Tensor, terms_of
from parqlb.model.lattice import PROVISIONAL_SITES, with_sites
from parqlb.model.sheet import Sheet
from parqlb.surfaces.load import HeightMap
from parqlb.surfaces.noise import EDGE_WIDTHS

_AIM = 0.01  # the error of a chosen grid, which is the default of run.accuracy for any map
# Numbers of points, which bound the time and the memory: in a chosen grid, in one that is a scan's
# own, along a side to which a scan is refined, along a side of the test, and in one call.
_MOST_CHOSEN, _MOST_PIXELS, _REFINED_SCAN, _MOST_TESTED, _SLAB = 2**20, 2**22, 256, 384, 2**16
_ATOM_STEPS = 3  # of the heights of atoms in one cell, which is then about the lattice constant
# The pseudo-field is a difference of differences. Their round-off stays below this share of the
# largest value that the strain could give on the grid. A strain below the second is round-off too.
_ROUND_OFF, _NO_STRAIN = 1e-6, 1e-10


class Fields(NamedTuple):
    """The values on a grid, in the sheet's units. Each has the full shape."""

    height: np.ndarray
    strain_xx: np.ndarray
    strain_xy: np.ndarray
    strain_yy: np.ndarray
    pseudo_field: np.ndarray


def file_of(sheet: Sheet) -> HeightMap | None:
    """Return the part of the height that was read from a file, if there is one."""
    return next((term for term in terms_of(sheet.height) if isinstance(term, HeightMap)), None)


def noise_error(sheet: Sheet) -> float:
    """Return the share of the pseudo-field that is in doubt through a scan's noise."""
    file = file_of(sheet)
    return file.quality.error if file and file.quality else 0.0


def points_of(sheet: Sheet, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's places along each side, shifted by a share of a cell."""
    box = sheet.lattice
    return box.x(range(box.nx), offset)[:, 0], box.y(range(box.ny), offset)[0]


def regridded(sheet: Sheet, nx: int, ny: int) -> Sheet:
    """Return the sheet on another grid. A relaxed strain, or that of atoms, is kept as it is."""
    if sheet.displacement.field is None:
        return sheet.on_grid(nx, ny)
    return sheet.with_fields(lattice=with_sites(sheet.lattice, nx, ny))


def height_at(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the height over points that are given by their box coordinates."""
    return sheet.displacement.height(x, y, is_displaced=sheet.strain == "bonds")


def strain_at(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> Tensor:
    """Return the strain of the sheet's own model, or (g − 1) / 2 for a curved space."""
    if sheet.kind == "curved":
        xx, xy, yy = sheet.metric(*sheet.lattice.cartesian(x, y))
        return (xx - 1) / 2, xy / 2, (yy - 1) / 2
    if sheet.strain == "linear":
        return sheet.displacement.strain(x, y).total
    return sheet.displacement.strain_of_bonds(x, y)


def sampled(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> Fields:
    """Return the fields of a sheet that holds still, at these places along its two sides."""
    if sheet.strain == "bonds" and sheet.strain_coupling[0] == 0:
        # The bonds' lengths are known by their hoppings, which do not change without β.
        measured = sampled(sheet.with_fields(beta=1.0, height=sheet.height), x, y)
        return measured._replace(pseudo_field=np.zeros_like(measured.height))
    values, rows = np.empty((len(Fields._fields), len(x), len(y))), max(1, _SLAB // len(y))
    for start in range(0, len(x), rows):
        at = x[start : start + rows, None], y[None, :]
        field = sheet.pseudo_field(*at) * sheet.units.field_scale
        for whole, part in zip(
            values, (height_at(sheet, *at), *strain_at(sheet, *at), field), strict=True
        ):
            whole[start : start + rows] = part
    strain, (beta, bond_length) = np.abs(values[1:4]).max(), sheet.strain_coupling
    per_strain = abs(beta) / bond_length / min(sheet.lattice.dx, sheet.lattice.dy)
    if strain < _NO_STRAIN:
        values[1:] = 0
    elif np.abs(values[4]).max() < _ROUND_OFF * strain * per_strain * sheet.units.field_scale:
        values[4] = 0
    return Fields(*values)


def rim_of(sheet: Sheet) -> tuple[float, float]:
    """Return the width along each side, at its two ends, in which smoothing has bent a scan."""
    file = file_of(sheet)
    if file is None or file.source.taper:
        return 0.0, 0.0
    along_x, along_y = (
        0.0
        if axis.periodic or axis.count == 1 or file.has_atoms
        else min(EDGE_WIDTHS * file.source.smoothing, axis.box / 4)
        for axis in file.axes
    )
    return along_x, along_y


def within(rim: tuple[float, float], x: np.ndarray, y: np.ndarray) -> tuple[slice, slice]:
    """Return the points of a whole grid that lie inside a rim."""
    along_x, along_y = (
        min(math.ceil(width / (places[1] - places[0])), (len(places) - 1) // 2)
        if len(places) > 1
        else 0
        for width, places in zip(rim, (x, y), strict=True)
    )
    return slice(along_x, len(x) - along_x), slice(along_y, len(y) - along_y)


def grid_error(sheet: Sheet, fields: Fields) -> float:
    """Return how much the maps miss between the grid's points, as a share of their sizes.

    It is the error of a cubic spline through them, or that of their extremes if that is larger.
    """
    from scipy.interpolate import make_interp_spline

    x, y = points_of(sheet)
    inside = within(rim_of(sheet), x, y)
    known = np.stack(fields)[:, inside[0], inside[1]]
    guessed, between = known, []
    for axis, places in enumerate((x[inside[0]], y[inside[1]]), 1):
        if len(places) == 1:
            between.append(places)
            continue
        # The golden ratio keeps these points out of step with any wave that the grid misses.
        tested = (places[:-1] + GOLDEN * np.diff(places))[:: math.ceil(len(places) / _MOST_TESTED)]
        guessed = make_interp_spline(places, guessed, min(3, len(places) - 1), axis=axis)(tested)
        between.append(tested)
    exact, errors = np.stack(sampled(sheet, *between)), [0.0]
    for part in (slice(0, 1), slice(1, 4), slice(4, 5)):  # the height, the strain and the field
        true, on_grid = exact[part], known[part]
        low, high = min(true.min(), on_grid.min()), max(true.max(), on_grid.max())
        reach = max(-low, high)
        if (size := high - low if part.start == 0 else reach) > 1e-9 * reach:
            missed = max(high - on_grid.max(), on_grid.min() - low)
            errors.append(max(np.abs(guessed[part] - true).max(), missed) / size)
    return float(max(errors))


def with_first_grid(sheet: Sheet) -> Sheet:
    """Return the sheet with the grid that it was given, or else with that of its file's pixels."""
    box, file = sheet.lattice, file_of(sheet)
    if not box.left_out:
        return sheet
    sides = np.array([box.lx, box.ly if box.ny > 1 else box.lx])
    counts = np.maximum(PROVISIONAL_SITES * sides / sides.max(), PROVISIONAL_SITES / 4)
    if file is not None:
        for k, axis in enumerate(file.axes):
            if axis.count > 1:
                counts[k] = max(sides[k] / axis.step / (_ATOM_STEPS if file.has_atoms else 1), 4)
        counts /= math.ceil(math.sqrt(counts.prod() / _MOST_PIXELS))
    nx, ny = (
        round(count) if name in box.left_out else given
        for name, count, given in zip(("nx", "ny"), counts, box.shape, strict=True)
    )
    return sheet.on_grid(nx, ny)


def resolved(sheet: Sheet) -> tuple[Sheet, Fields, float]:
    """Return the sheet on its grid, or on a chosen one, with its fields and their `grid_error`."""
    factors = [2 if name in sheet.lattice.left_out else 1 for name in ("nx", "ny")]
    is_scan, sheet = file_of(sheet) is not None, with_first_grid(sheet)
    aim = max(_AIM, noise_error(sheet) / 4)  # a finer grid would only trace the noise
    while True:
        fields = sampled(sheet, *points_of(sheet))
        error, shape = grid_error(sheet, fields), sheet.lattice.shape
        nx, ny = (count * factor for count, factor in zip(shape, factors, strict=True))
        # A scan holds nothing between its pixels, so only a small one is refined, for its peaks.
        is_last = nx * ny > _MOST_CHOSEN or (is_scan and max(shape) >= _REFINED_SCAN)
        if error <= aim or is_last or (nx, ny) == shape:
            return sheet, fields, error
        sheet = regridded(sheet, nx, ny)
