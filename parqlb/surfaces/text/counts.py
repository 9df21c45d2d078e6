"""Check the pixel counts that a header states against the numbers, and shape them by those."""

import itertools
import math
from dataclasses import replace

import numpy as np

from parqlb.surfaces.text.header import Header, Remarks

_SMALLEST_IMAGE = 8  # pixels a side; chosen as the fewest whose values tell image from profile
_CUT_SHORT = "mend a file that is cut short, or set file_format = {} to take them as they stand"


def with_pixel_counts(header: Header, shape: tuple[int, ...], physical: bool) -> Header:
    """Decide whether each whole number with no unit, as in "Width: 256", counts pixels."""
    sizes = header.stated("size")
    open_ = [s for s in sizes if not s.word and s.number.is_integer()]
    if not open_ or header.convention.size_unit:
        return header
    measured = any(s.word for s in header.stated("size", "step"))
    lateral_unit = any("z" not in s.axes for s in header.units("x"))
    if not measured and (header.stated("count") or (lateral_unit and not header.stated("step"))):
        return header
    along = {s.axes: int(s.number) for s in open_}
    product = along.get("x", 0) * along.get("y", 0)
    statements = []
    for s in header.statements:
        if s in open_ and (physical or not s.binding):
            totals = (shape[0], math.prod(shape))
            fits = product in totals or s.number in (*shape, totals[1]) or s.number**2 in totals
            if fits or (measured and all(s.number != size.number for size in sizes if size.word)):
                s = replace(s, kind="count", sure=fits or bool(s.axes))
        statements.append(s)
    return replace(header, statements=tuple(statements))


def stated_shapes(header: Header, total: int = 0) -> list[tuple[int, int]]:
    """List each (nx, ny) that the header allows, likeliest first.

    If the header gives only one count, the other follows from `total`, the number of values.
    """
    counts = header.stated("count")
    x, y, either = (
        [int(s.number) for s in reversed(counts) if s.axes in axes]
        for axes in (("x",), ("y",), ("", "xy"))
    )
    if x and y:
        return list(itertools.product(x, y))
    guessed = [int(s.number) for s in header.stated("count", sure=False) if s.paired]
    pairs = zip(guessed[::2], guessed[1::2], strict=False)
    shapes = [pair for pair in pairs if math.prod(pair) == total or not total]
    if x or y:
        shapes += itertools.product(x or either, y or either)
        if not total:
            return shapes + [(n, n) for n in x or y]
        shapes += [(n, total // n) for n in x if total % n == 0]
        shapes += [(total // n, n) for n in y if total % n == 0]
        return shapes
    return shapes + [(n, n) for n in either]


def fits(header: Header, values: np.ndarray) -> bool:
    """Tell whether the header counts exactly these numbers as the pixels of one image."""
    shapes = stated_shapes(header, values.size)
    counts = {s.axes for s in header.stated("count")}
    if counts & {"x", "y"} and len(counts) == 1 and values.shape[1] in (2, 3):
        return False  # one count fits any table whose length it divides
    if values.shape[1] in (2, 3) and len(values) > 8:  # a table's own rows and columns
        shapes = [shape for shape in shapes if sorted(shape) != sorted(values.shape)]
    return any(math.prod(shape) == values.size for shape in shapes)


def folded(values: np.ndarray, header: Header, remarks: Remarks) -> np.ndarray:
    """Return the numbers with one row for each line of the scan, however the file wraps them."""
    source, counts = remarks.source, header.stated("count")
    by_x = source.file_orientation == "ij"
    shapes = [
        (nx, ny) if by_x else (ny, nx)
        for nx, ny in stated_shapes(header, values.size)
        if nx * ny == values.size
    ]
    is_line = min(values.shape) == 1
    if values.shape in shapes:
        return values
    if values.shape[::-1] in shapes and not is_line:
        labelled = [s for s in counts if s.axes in ("x", "y") and not s.paired]
        if labelled and source.file_orientation == "auto":
            problem = (
                "does not fit its {} rows of {} numbers unless each row runs along y; if so, set "
                "file_orientation = ij, else image or xy".format(*values.shape)
            )
            raise remarks.refusal(labelled[0], problem, "file_orientation")
        return values
    is_square = math.isqrt(values.size) ** 2 == values.size
    is_wrapped_square = is_square and len(values) > values.shape[1]
    if shapes and (is_line or len({s.axes for s in counts}) != 1 or is_wrapped_square):
        return values.reshape(shapes[0])
    if source.file_format == "matrix":
        return values
    _check_counts(values, header, remarks)
    if is_line:
        return _line_or_image(values, header, remarks)
    # Scans often have fewer lines than points, but seldom more.
    is_tall = len(values) >= max(2 * values.shape[1], _SMALLEST_IMAGE)
    pixel = pixel_aspect(values, header)
    if is_tall and 1.9 < pixel < math.inf and not (by_x or source.file_size):
        remarks.warn(
            "its {} rows of {} numbers do not have the shape of its stated size, as if rows were "
            "wrapped or channels joined; if so, put a line such as 'Pixels: 256 x 256' above "
            "them, else set file_format = matrix".format(*values.shape)
        )
    elif abs(pixel - 1) > 0.01 and (count := _joined_squares(values)) > 1:
        remarks.warn(
            f"it is read as one image, but looks like {count} square channels joined; if so, keep "
            "only one, else set file_format = matrix"
        )
    return values


def _joined_squares(values: np.ndarray) -> int:
    """Count the square channels that seem to have been joined into one matrix; 1 if none.

    They show as jumps at their seams, or as scans of one place that differ only by noise.
    """
    tall = values if len(values) > values.shape[1] else values.T
    side = tall.shape[1]
    count, rest = divmod(len(tall), side)
    if rest or count < 2 or side < _SMALLEST_IMAGE:
        return 1
    tall = np.where(np.abs(tall) < 1e30, tall, 0)  # a missing pixel tells nothing
    steps = np.abs(np.diff(tall, axis=0)).mean(axis=1)
    seams = np.arange(side - 1, len(steps), side)
    # A seam stands out from the rows on at least one side; those on the other may be rough.
    beside = np.minimum(*(steps[seams + way * np.c_[1:4]].max(axis=0) for way in (-1, 1)))
    jumps = (steps[seams] > np.maximum(5 * beside, np.median(steps))).any()
    first, difference = tall[:side], tall[side : 2 * side] - tall[:side]
    # A tilt or a straight wrinkle is the same in all parts of one image, too.
    features = (first - first.mean(axis=0) - first.mean(axis=1, keepdims=True)).std()
    # A periodic surface repeats exactly, or differs smoothly. Two scans differ from line to line.
    is_noise = np.diff(difference, axis=0).std() > difference.std() / 2
    repeats = is_noise and 1e-3 * features < difference.std() < features / 2
    return count if jumps or repeats else 1


def pixel_aspect(values: np.ndarray, header: Header) -> float:
    """Return a pixel's width over its height by the stated size, or infinity without one."""
    size = {s.axes: s.length for s in header.stated("size")}
    if not (size.get("x") and size.get("y")):
        return math.inf
    return size["x"] / size["y"] * values.shape[0] / values.shape[1]


def _check_counts(values: np.ndarray, header: Header, remarks: Remarks) -> None:
    """Refuse, or warn of, each stated count that does not fit the matrix."""
    rows, columns = values.shape[::-1] if remarks.source.file_orientation == "ij" else values.shape
    allowed = {"x": {columns}, "y": {rows}}
    if min(values.shape) == 1:
        allowed = {"x": {values.size}, "y": {1, values.size}}
    for s in header.stated("count") + header.stated("count", sure=False):
        if s.number in (allowed.get(s.axes) or {rows, columns, values.size}):
            continue
        if not s.sure and s.number in values.shape:
            continue
        if s.number < _SMALLEST_IMAGE and not (s.sure and s.axes):
            continue  # it counts something else
        problem = "does not fit its {} rows of {} numbers; ".format(*values.shape)
        problem += _CUT_SHORT.format("matrix")
        if s.sure and s.axes in allowed and not remarks.source.file_size:
            raise remarks.refusal(s, problem, "file_format")
        remarks.warn_of(s, problem)


def _line_or_image(values: np.ndarray, header: Header, remarks: Remarks) -> np.ndarray:
    """Return a line of n² numbers as a square image, if they nearly repeat after every n.

    If the header gives no size that suits an image, the line stays a profile, with a warning.
    """
    line, side = values.ravel(), math.isqrt(values.size)
    if line.size > 2 and min(line[:2]) >= _SMALLEST_IMAGE and line[0] * line[1] == line.size - 2:
        raise remarks.source.error(
            f"its first two numbers seem to count the rest; write them as 'Pixels: {line[0]:g} x "
            f"{line[1]:g}', or set file_format = matrix to take them as heights",
            "file_format",
        )
    if side < _SMALLEST_IMAGE or side**2 != line.size:
        return values
    whole, half = (np.nansum(np.abs(line[n:] - line[:-n])) for n in (side, side // 2))
    if not 1e-6 * half < whole < 0.8 * half:  # exact repeats are those of a periodic profile
        return values
    if any(s.axes != "x" for s in header.stated("size", "step")):
        remarks.warn(
            f"its {line.size} numbers in one line are taken for an image of {side} × {side}; if "
            "they are a profile, set file_format = matrix"
        )
        return line.reshape(side, side)
    remarks.warn(
        f"its {line.size} numbers in one line are read as a profile, but look like an image; if "
        f"they are one, put the line 'Pixels: {side} x {side}' above them, else set "
        "file_format = matrix"
    )
    return values


def check_table(header: Header, rows: int, shape: tuple[int, ...], remarks: Remarks) -> None:
    """Warn of a count that is neither that of a table's rows nor that of its grid's lines."""
    counts = header.stated("count")
    if any(math.prod(stated) == rows for stated in stated_shapes(header, rows) if len(counts) > 1):
        return
    for s in counts:
        if s.number < _SMALLEST_IMAGE:
            continue  # it counts columns, or something else
        if s.number not in (rows, *shape) and s.number**2 != rows:
            remarks.warn_of(s, f"does not fit its {rows} points; {_CUT_SHORT.format('table')}")
            return
