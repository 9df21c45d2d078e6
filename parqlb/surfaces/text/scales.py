"""Check the size and the units that a header states before use. The deck's keys override them."""

import math
from dataclasses import replace

import numpy as np

from parqlb.surfaces.lengths import nanometres, scale
from parqlb.surfaces.options import SET_SIZE
from parqlb.surfaces.text.header import Header, Remarks
from parqlb.surfaces.text.statements import Statement

_ROUNDING = 0.02  # the chosen share by which two printed values of one length may differ
_SET_Z_UNIT = "set file_z_unit to the height of a stored 1 (in nm if the units are physical)"


def _unit_scale(header: Header, axis: str, remarks: Remarks) -> float:
    """Return the deck lengths per unit of the file along an axis."""
    source, key = remarks.source, "file_z_unit" if axis == "z" else "file_xy_unit"
    units = header.units(axis)
    if not units or getattr(source, key) is not None:
        return scale(source, key, None)
    unit = units[0]
    if not source.physical and not any(s.binding for s in units):
        remarks.warn_of(
            unit,
            "is not used in natural units; set model.units = physical, or "
            f"{key} to the size of 1 {unit.word} in {source.length_unit}",
        )
        return 1.0
    for other in units[1:]:
        is_rival = len(other.axes) < 3 or len(unit.axes) == 3
        if is_rival and nanometres(other.word) != nanometres(unit.word):
            remarks.warn_of(other, f"is overruled by line {unit.line}; set {key} to the right unit")
    return scale(source, key, unit.word, unit.line)


def height_scale(header: Header, heights: np.ndarray, remarks: Remarks) -> float:
    """Return the deck lengths per stored height, from a unit, a factor or a stated range."""
    source = remarks.source
    factors = [s for s in header.statements if s.kind == "factor"]
    if source.file_z_unit is not None:
        given = _unit_scale(header, "z", remarks)
        if overruled := [s for s in factors if s.sure and not math.isclose(s.length, given)]:
            remarks.notes.append(f"file_z_unit overrides {overruled[0].text!r}")
        return given
    if not header.units("z") and source.physical:
        if sure := header.stated("factor"):
            if len({s.length for s in sure}) > 1 or not sure[0].length:
                raise remarks.refusal(sure[-1], f"cannot be used; {_SET_Z_UNIT}", "file_z_unit")
            return sure[0].length
        if factors:
            problem = f"may be a factor or a range; {_SET_Z_UNIT}"
            raise remarks.refusal(factors[0], problem, "file_z_unit")
        span = np.nanmax(heights) - np.nanmin(heights)
        for s in header.stated("span"):
            if s.number / 3 < span < s.number * 3:  # units are at least ten times apart
                remarks.notes.append(f"heights in {s.word}, to fit {s.text!r}")
                return scale(source, "file_z_unit", s.word, s.line)
    unit = _unit_scale(header, "z", remarks)
    for s in factors:
        if not math.isclose(s.length, unit if s.word else 1):
            if source.physical and not np.nansum(heights % 1):
                problem = f"may apply to its whole numbers or be in them already; {_SET_Z_UNIT}"
                raise remarks.refusal(s, problem, "file_z_unit")
            remarks.warn_of(s, f"is not applied to the heights; if it should be, {_SET_Z_UNIT}")
    return unit


def _agree(length: float, other: float) -> bool:
    return math.isclose(length, other, rel_tol=_ROUNDING)


def _with_units(header: Header) -> list[Statement]:
    """Return the stated sizes and steps, each with its own unit or else that of its axis."""
    # A unit that is stated for all three axes gives way to the program's habit.
    general = any(len(unit.axes) == 3 for unit in header.units("x")[:1])
    lengths = []
    for s in header.stated("size", "step"):
        units = [unit.word for unit in header.units(s.axes[:1] or "x")]
        if header.convention.size_unit and (general or not units):
            units = [header.convention.size_unit]
        lengths.append(s if s.word or not units else replace(s, word=units[0]))
    return lengths


def _spans(statement: Statement, count: int) -> list[float]:
    """Return the two lengths that a statement may mean: `count` steps, or `count` − 1."""
    length = statement.length
    if statement.kind == "step":
        return [length * count, length * (count - 1)]
    return [length, length * count / max(count - 1, 1)]


def matrix_size(
    header: Header, shape: tuple[int, ...], box: tuple[float, float], remarks: Remarks
) -> tuple[float, float] | None:
    """Return a matrix's width and height, or None if it is to be stretched over the box."""
    source = remarks.source
    if not source.physical and len(header.gwyddion_size) == 2:
        lengths = header.gwyddion_size  # its numbers without a unit are deck lengths
    else:
        lengths = _with_units(header)
    if not lengths:
        for s in header.stated("size", "step", sure=False)[:1]:
            if not _fits_box(s, shape, box):
                problem = "may give its size, but is not understood"
                remarks.warn_of(s, f"{problem}, so it is stretched over the box; {SET_SIZE}")
        return None
    for s in lengths:
        if (nanometres(s.word) is None) if source.physical else s.word:
            if source.physical:
                name = {"x": "width", "y": "height"}.get(s.axes, "size")
                name = name if s.kind == "size" else "step"
                problem = f"gives the {name} as {s.number:g} in no known unit; {SET_SIZE}"
            else:
                problem = "has a unit, but the deck is in natural units; "
                problem += f"set model.units = physical, or {SET_SIZE}"
            if s.binding or (source.physical and not _fits_box(s, shape, box)):
                if not s.binding and len(header.gwyddion_size) == 2:
                    continue
                raise remarks.refusal(s, problem, "file_size")
            if not header.gwyddion_size:
                remarks.warn_of(s, f"{problem}. It is stretched over the box")
                return None
    lengths = [s for s in lengths if s.word or not source.physical]
    return _size_from(lengths, header, shape, box, remarks)


def _fits_box(statement: Statement, shape: tuple[int, ...], box: tuple[float, float]) -> bool:
    axis = int(statement.axes == "y")
    return any(_agree(span, box[axis]) for span in _spans(statement, shape[axis]))


def _size_from(
    lengths: list[Statement],
    header: Header,
    shape: tuple[int, ...],
    box: tuple[float, float],
    remarks: Remarks,
) -> tuple[float, float] | None:
    """Return the width and height from the best of the `lengths`, checked against the others."""
    # Prefer a size, which is printed with more digits than a step, and one that names its axis.
    lengths = sorted(lengths, key=lambda s: (not s.binding, s.kind == "step", len(s.axes) != 1))
    size: list[float] = []
    for axis, name in enumerate("xy"):
        count, aspects = shape[axis], header.stated("aspect")
        rivals = [s for s in lengths if name in (s.axes or "xy")]
        rivals = rivals or [s for s in lengths if s.kind == "step"]  # square pixels
        if axis == 1 and shape[0] > 1:
            # One size for both axes is that of x, unless the image is square.
            own = [s for s in rivals if s.axes or s.kind == "step"]
            if not own and rivals and aspects and count > 1:
                size.append(size[0] / aspects[-1].number)
                continue
            rivals = own or (rivals if count == shape[0] else [])
        if count == 1 and not (rivals and rivals[0].binding):
            size.append(box[axis])
            continue
        if not rivals:
            problem = f"is its only size, and gives no {('width', 'height')[axis]}; {SET_SIZE}"
            if lengths[0].binding or not _fits_box(lengths[0], shape, box):
                raise remarks.refusal(lengths[0], problem, "file_size")
            remarks.warn_of(lengths[0], f"{problem}. It is stretched over the box")
            return None
        best = rivals[0]
        length = _spans(best, count)[0]
        if not 0 < length < math.inf:
            raise remarks.refusal(best, f"is no size; {SET_SIZE}", "file_size")
        for other in rivals[1:]:
            if not any(_agree(span, length) for span in _spans(other, count)):
                problem = f"does not agree with {best.text!r} and {count} pixels; {SET_SIZE}"
                if not (best.binding or _agree(length, box[axis])):
                    raise remarks.refusal(other, problem, "file_size")
                remarks.warn_of(other, problem)
        size.append(box[axis] if math.isclose(length, box[axis]) and not best.binding else length)
    pixel = size[0] / shape[0] / (size[1] / shape[1])
    swapped = size[1] / shape[0] / (size[0] / shape[1])
    is_odd = not 1 / 9 < pixel < 9 or (_agree(swapped, 1) and not _agree(pixel, 1))
    if is_odd and min(shape) > 1 and not lengths[0].binding:
        problem = "makes its {} × {} pixels far from square; if it is misread, ".format(*shape)
        remarks.warn_of(lengths[0], problem + SET_SIZE)
    return size[0], size[1]


def coordinate_scale(header: Header, axis: str, values: np.ndarray, remarks: Remarks) -> float:
    """Return the deck lengths per unit of a table's x or y, checked against the header."""
    source, lines = remarks.source, np.unique(values)
    if source.file_xy_unit is not None or lines.size < 2:
        return _unit_scale(header, axis, remarks)
    step = float(np.median(np.diff(lines)))
    span = lines[-1] - lines[0] + step
    count = round(span / step)
    stated = [s for s in _with_units(header) if nanometres(s.word)]
    lengths = [s for s in stated if axis in (s.axes or "x")]

    def fit(statement: Statement, factor: float) -> bool:
        slack = _ROUNDING * span + step
        return any(abs(length / factor - span) <= slack for length in _spans(statement, count))

    units = header.units(axis)
    if source.physical and (not units or units[0].word.lower() in ("px", "pixel", "pixels")):
        # The coordinates are in the unit of the size, or else they count pixels.
        for s in lengths or [s for s in stated if not s.axes]:
            if not units and fit(s, unit := nanometres(s.word) or 1.0):
                remarks.notes.append(f"{axis} in {s.word}, to fit {s.text!r}")
                return unit
            if step == 1 and (s.axes or s.kind == "step"):
                remarks.notes.append(f"{axis} in pixels, scaled by {s.text!r}")
                return _spans(s, count)[0] / count
    factor = _unit_scale(header, axis, remarks)
    on_grid = lines.size == values.size == count or lines.size < values.size / 2
    for s in lengths:
        if source.physical and (on_grid or s.kind == "size") and not fit(s, factor):
            remarks.warn_of(
                s,
                f"does not fit its coordinates, which span {span * factor:g} nm in {axis} and are "
                "used; set file_xy_unit to their unit",
            )
    return factor
