"""Turn the numbers of a text or a .npy file into samples, as a matrix or as an x y z table."""

import math
import re
from dataclasses import replace

import numpy as np

from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.limits import require_samples
from parqlb.surfaces.options import ATOM_FORMATS, SurfaceFile, indexed_by_x_and_y
from parqlb.surfaces.samples import (
    CONSTANT_HEIGHT,
    Grid,
    HeightSamples,
    Points,
    digest_of,
    fill_holes,
)
from parqlb.surfaces.text.counts import check_table, fits, folded, pixel_aspect
from parqlb.surfaces.text.header import Header, Remarks
from parqlb.surfaces.text.scales import coordinate_scale, height_scale, matrix_size


def read_npy(source: SurfaceFile, lattice: Lattice) -> HeightSamples:
    """Return the heights in a .npy file, whose size is checked before it is loaded."""
    if source.file_format in ATOM_FORMATS:
        raise source.error("a .npy file holds a matrix or a table", "file_format")
    if source.channel is not None:
        raise source.error("a .npy file has no channels", "channel")
    try:
        with open(source.path, "rb") as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            read = getattr(np.lib.format, f"read_array_header_{1 if is_first else 2}_0")
            require_samples(math.prod(read(file)[0]), source)
        values = np.load(source.path, allow_pickle=False)
    except InputError:
        raise
    except (ValueError, OSError, EOFError) as error:
        raise source.error(f"it is not a plain array of numbers ({error})") from None
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2) or values.size == 0:
        raise source.error(
            f"it holds {values.dtype} of shape {values.shape}, not a matrix of real numbers"
        )
    values = np.atleast_2d(values).astype(float, copy=False)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise source.error(f"element [{row}, {column}] is {values[row, column]}")
    return matrix_or_table(values, Header(), Remarks(source), lattice)


def matrix_or_table(
    values: np.ndarray, header: Header, remarks: Remarks, lattice: Lattice
) -> HeightSamples:
    """Return the samples that the numbers give, in the format that is asked for or recognised."""
    source = remarks.source
    file_format: str = source.file_format
    if file_format == "auto":
        file_format = _recognise(values, header, source)
    source.refuse_keys_not_for(file_format)
    if file_format == "matrix":
        samples = _matrix(values, header, remarks, lattice)
    else:
        samples = _table(values, header, remarks)
    return replace(samples, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))


def _recognise(values: np.ndarray, header: Header, source: SurfaceFile) -> str:
    """Return "matrix" or "table", and refuse numbers that could be either."""
    rows, columns = values.shape
    if header.columns or (header.is_gwyddion_table and columns in (2, 3)):
        return "table"
    on_grid = columns >= 3 and lists_a_grid(values[:, 0], values[:, 1])
    pixel = pixel_aspect(values, header)
    labelled = [
        name
        for name, lines in (("row", values), ("column", values.T))
        if min(values.shape) > 4 and _counts_evenly(lines[0]) and not _counts_evenly(lines[1])
    ]
    fills_its_size = abs(pixel - 1) < 0.01 and len(labelled) < 2
    if fits(header, values) or (fills_its_size and not (on_grid and columns == 3 < rows)):
        return "matrix"
    if columns == 3 and on_grid:
        return "table"
    if rows > 1 and (columns in (2, 3) or on_grid) and not 0.1 < pixel < 10:
        raise source.error(
            f"its {columns} columns could be a matrix of heights or a table of coordinates and "
            "heights; set file_format to matrix or table",
            "file_format",
        )
    if [title.axis for title in header.titles].count("x") > 1:
        raise source.error("it holds several profiles side by side; keep only one")
    if labelled:
        raise source.error(
            f"its first {labelled[0]} looks like coordinates, not heights; remove it, or set "
            "file_format = matrix to take it as heights",
            "file_format",
        )
    return "matrix"


def lists_a_grid(x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether the pairs (x, y) are distinct and fill most of a grid, as coordinates do."""
    counts = np.unique(x).size, np.unique(y).size
    distinct = np.unique(x + 1j * y).size
    return min(counts) > 1 and distinct == x.size >= max(2 * max(counts), np.prod(counts) / 2)


def _counts_evenly(line: np.ndarray) -> bool:
    """Tell whether a line rises or falls in equal steps, as coordinates do."""
    steps = np.diff(line[1:])  # the corner of a labelled matrix holds anything
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-2, atol=0))


def _masked(heights: np.ndarray, header: Header, remarks: Remarks) -> np.ndarray:
    """Return the heights with NaN for each missing one, however the file marks it."""
    missing = np.isnan(heights) | np.isin(heights, [s.number for s in header.stated("void")])
    missing |= np.abs(heights) > 1e30  # the largest float32, which some programs write for none
    if missing.all():
        raise remarks.source.error("all its heights are missing")
    sizes = np.abs(heights[~missing])
    largest = sizes.max()
    is_nines = re.fullmatch(r"9{4,}(\.9+)?", f"{largest:.12g}")
    if is_nines and 0 < 100 * sizes[sizes < largest].max(initial=0) < largest:
        remarks.warn(f"±{largest:.12g} is read as a height; write NaN if it marks a missing one")
    if np.ptp(heights[~missing]) == 0:
        remarks.warn(f"all its heights are the same, {CONSTANT_HEIGHT}")
    if missing.any():
        return np.where(missing, np.nan, heights)
    for s in header.stated("void", sure=False):
        remarks.warn_of(s, "counts pixels that are read as heights; write NaN in their places")
    return heights


def _filled(heights: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, str]:
    """Return the heights with their holes filled, and a clause that says so."""
    missing = np.isnan(heights)
    if not missing.any():
        return heights, ""
    lines = (missing.all(axis=axis) for axis in range(2))
    gaps = max(np.count_nonzero(empty[1:] & ~empty[:-1]) for empty in lines)
    if missing.mean() > 0.5 or (gaps >= 3 and missing.mean() > 0.1):
        remarks.warn(
            f"{missing.mean():.0%} of its grid is missing and is interpolated; give it more "
            "points, or more digits if its coordinates are rounded"
        )
    return fill_holes(heights, remarks.source), f", the {missing.sum()} missing ones interpolated"


def _matrix(
    values: np.ndarray, header: Header, remarks: Remarks, lattice: Lattice
) -> HeightSamples:
    """Return the samples of a matrix of heights, oriented and scaled as its header says."""
    source, box = remarks.source, (lattice.lx, lattice.ly)
    if values.size == 1:
        raise source.error("it holds only one number")
    values = _masked(folded(values, header, remarks), header, remarks)
    z_scale = height_scale(header, values, remarks)
    orientation = source.file_orientation
    # A grid with ny = 1 would see only one point of a profile along y.
    along_x = lattice.ny == 1 or {s.axes for s in header.stated("size", "step")} == {"x"}
    if orientation == "auto":
        if values.shape[1] == 1 and along_x:
            values = values.T
        orientation = "xy" if _starts_at_the_bottom(values, header, remarks) else "image"
    upright = indexed_by_x_and_y(values, orientation)
    size = source.file_size or matrix_size(header, upright.shape, box, remarks)
    heights, holes = _filled(upright * z_scale, remarks)
    grid = Grid(heights, np.zeros(2), np.array(size or box) / upright.shape)
    description = "a matrix of {} × {} heights".format(*upright.shape)
    description += ("" if size else " stretched over the box") + holes

    # Checkpoints store the digest, so it covers the header only where that changes the surface.
    gwyddion = [s for s in header.statements if s.binding and s.kind != "unit"]
    gwyddion.sort(key=lambda s: s.axes != "y")
    stated = [np.ravel([(s.number, nanometres(s.word) or 0) for s in gwyddion])]
    if size and size != box and not source.file_size and len(header.gwyddion_size) < 2:
        stated.append(np.array(size))
    if orientation == "xy" != source.file_orientation:
        stated.append(np.ones(1))
    return HeightSamples(grid, description, digest_of(values, z_scale, *stated))


def _starts_at_the_bottom(values: np.ndarray, header: Header, remarks: Remarks) -> bool:
    """Tell whether the first row is the scan's lowest, and note what was assumed."""
    stated = [s.word for s in header.stated("first row")]
    side = stated[-1] if stated else header.convention.first_row
    if header.convention.caution:
        remarks.warn(
            f"{header.convention.caution}; compare the height plot with the scan, and set "
            "file_orientation to image or xy"
        )
    if side == "bottom":
        remarks.notes.append("the first row is the bottom one, as its header implies")
    elif not side and len(values) > 1:  # Gwyddion's header does not tell, since scripts copy it
        remarks.notes.append(
            "the first row is assumed to be the top one (file_orientation = image; use xy if y "
            "rises with the rows)"
        )
    return side == "bottom"


def _table(values: np.ndarray, header: Header, remarks: Remarks) -> HeightSamples:
    """Return the samples of a table of x, y and z, or of a profile of x and z."""
    source, count = remarks.source, values.shape[1]
    if not header.columns and count not in (2, 3):
        raise source.error(
            f"it has {count} columns; a table needs x y z or x z, or a line that names them"
        )
    if source.file_orientation == "ij":
        raise source.error("ij is for a matrix; a table is xy or image", "file_orientation")
    columns = header.columns or {axis: n for n, axis in enumerate("xyz" if count == 3 else "xz")}
    positions = _positions(values, columns, header, remarks)
    rows = len(positions)
    positions = _distinct(positions[~np.isnan(positions[:, 2])], source)
    points_down = header.is_gwyddion_table
    if source.file_orientation == "auto" and np.ptp(positions[:, 1]):
        on_top = [s.word == "top" for s in header.stated("first row") if "origin" in s.text.lower()]
        points_down |= on_top[-1] if on_top else header.convention.y_points_down
        remarks.notes.append(
            "y is assumed to point down (file_orientation = image)"
            if points_down
            else "y is assumed to point up (file_orientation = xy), unlike Gwyddion's"
        )
    digest = digest_of(positions, points_down)
    if source.file_orientation == "image" or (source.file_orientation == "auto" and points_down):
        positions[:, 1] = positions[:, 1].min() + positions[:, 1].max() - positions[:, 1]
    data, how = _arranged(positions, remarks)
    if source.file_format == "auto":
        check_table(header, rows, data.heights.shape if isinstance(data, Grid) else (), remarks)
    description = f"a table of {len(positions)} points {how}"
    return HeightSamples(data, description, digest, has_coordinates=True)


def _positions(
    values: np.ndarray, columns: dict[str, int], header: Header, remarks: Remarks
) -> np.ndarray:
    """Return the rows as x, y and z in deck lengths. A missing height is NaN."""
    heights = _masked(values[:, columns["z"]], header, remarks)
    lateral = {axis: columns[axis] for axis in "xy" if axis in columns}
    placed = ~np.isnan(values[:, list(lateral.values())]).any(axis=1)
    if (lost := np.flatnonzero(~placed & ~np.isnan(heights))).size:
        raise remarks.source.error(f"row {lost[0] + 1} of its numbers has NaN for a coordinate")
    positions = np.zeros((placed.sum(), 3))
    for axis, column in lateral.items():
        coordinates = values[placed, column]
        if (even := _unrounded(coordinates)) is not None:
            coordinates = even
            remarks.notes.append(f"{axis} is taken as even, and as rounded in print")
        factor = coordinate_scale(header, axis, coordinates, remarks)
        positions[:, "xy".index(axis)] = coordinates * factor
    positions[:, 2] = heights[placed] * height_scale(header, heights, remarks)
    return positions


def _distinct(positions: np.ndarray, source: SurfaceFile) -> np.ndarray:
    """Return each point once, sorted so that the order of the file's rows does not matter."""
    positions = positions[np.lexsort(positions.T[::-1])]
    same = positions[1:] == positions[:-1]
    repeated = same[:, 0] & same[:, 1]
    if (conflicts := np.flatnonzero(repeated & ~same[:, 2])).size:
        x, y, _ = positions[conflicts[0]]
        raise source.error(
            f"it gives two heights for x = {x:g}, y = {y:g} (in {source.length_unit}); keep one "
            "scan, or save the coordinates with more digits"
        )
    positions = positions[np.append(True, ~repeated)]
    if len(positions) < 4:
        raise source.error("a table needs at least four points")
    return positions


def _arranged(positions: np.ndarray, remarks: Remarks) -> tuple[Grid | Points, str]:
    """Return the points as a grid if they lie on one, and a phrase that says how they lie."""
    along_x, along_y = _regular_axis(positions[:, 0]), _regular_axis(positions[:, 1])
    low, high = positions[:, :2].min(axis=0), positions[:, :2].max(axis=0)
    if along_x and along_y:
        (i, dx), (j, dy) = along_x, along_y
        shape = (int(i.max()) + 1, int(j.max()) + 1)
        if 10 * len(positions) >= shape[0] * shape[1]:
            heights = np.full(shape, np.nan)
            heights[i, j] = positions[:, 2]
            heights, holes = _filled(heights, remarks)
            how = "on a grid of {} × {}".format(*shape) + holes
            return Grid(heights, low, np.array([dx or dy, dy or dx])), how
    if np.linalg.matrix_rank(positions[:, :2] - positions[0, :2]) < 2:
        raise remarks.source.error(
            "its points lie on one line; a profile must be evenly spaced in x or y"
        )
    return Points(positions, np.column_stack([low, high])), "off any grid"


def _regular_axis(coordinates: np.ndarray) -> tuple[np.ndarray, float] | None:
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


def _unrounded(coordinates: np.ndarray) -> np.ndarray | None:
    """Return the evenly spaced coordinates that were rounded to these in print, or None."""
    lines, line_of = np.unique(coordinates, return_inverse=True)
    regular = _regular_axis(coordinates)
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
