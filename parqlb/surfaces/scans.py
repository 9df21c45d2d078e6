"""Turn a microscope's own file into heights: choose the channel, scale it and fill its gaps."""

import re
from dataclasses import replace

import numpy as np

from parqlb.surfaces.lengths import nanometres, scale
from parqlb.surfaces.libraries import quietly
from parqlb.surfaces.limits import memory_at_hand, require_samples
from parqlb.surfaces.microscopes import Channel, Format
from parqlb.surfaces.options import SET_SIZE, SurfaceFile, indexed_by_x_and_y, listed
from parqlb.surfaces.samples import CONSTANT_HEIGHT, Grid, HeightSamples, digest_of, fill_holes

_HEIGHT = re.compile(r"height|topo|(^|\s)z(\b|_|sensor|axis)", re.IGNORECASE)
# These signals are no heights, although they may be given in nm.
_NO_HEIGHT = re.compile(
    r"error|amplitude|deflection|deformation|indentation|friction|lateral|^nap(height|z)|^[xy]\b",
    re.IGNORECASE,
)


def read_scan(file_format: Format, source: SurfaceFile) -> HeightSamples:
    """Return the heights in a microscope's file, with warnings of whatever looks wrong in them."""
    if source.file_format != "auto":
        raise source.error(f"it is {file_format.name}; leave file_format out", "file_format")
    source.refuse_keys_not_for("microscope")
    channels = _channels(file_format, source)
    names = [channel.name for channel in channels]
    aliases = [channel.aliases for channel in channels]
    channel = channels[source.choose_channel(names, _height_among(channels), aliases)]

    require_samples(channel.picture.size, source)
    z_scale = _z_scale(channel, names, source)
    picture = np.where(np.isfinite(channel.picture), channel.picture, np.nan).astype(float)
    upright = indexed_by_x_and_y(picture, source.file_orientation)
    step = np.array(source.file_size or _stated_size(channel, source)) / upright.shape
    slow_axis = source.slow_axis
    grid, cut = _finished_part(Grid(upright * z_scale, np.zeros(2), step), slow_axis, source)

    notes = [f"its channels are {listed(names)}"]
    warnings = [*channel.warnings, *cut, *_blank_lines(grid, slow_axis, source)]
    if _NO_HEIGHT.search(channel.name):
        warnings.append(f"{channel.name} is taken as the height, though it seems another signal")
    if holes := int(np.isnan(grid.heights).sum()):
        notes.append(f"{holes} missing or masked pixels interpolated")
        if holes > 0.02 * grid.heights.size:  # a chosen share, below which a note is enough
            warnings.append(
                f"{holes / grid.heights.size:.0%} of its pixels are missing or masked, and the "
                "strain there is invented; set crop to leave them out"
            )
    if _is_plane(grid.heights):
        warnings.append(f"{channel.name} is one value, or a plane, {CONSTANT_HEIGHT}")
    unit = f" in {channel.unit}" if channel.unit else ""
    nx, ny = grid.heights.shape
    return HeightSamples(
        replace(grid, heights=fill_holes(grid.heights, source)),
        f"{file_format.name}, channel {channel.name}{unit}, {nx} × {ny} pixels",
        digest_of(picture, z_scale, channel.size or ()),
        notes=tuple(notes),
        warnings=tuple(f"{source.path.name}: {warning}" for warning in warnings),
    )


def _channels(file_format: Format, source: SurfaceFile) -> list[Channel]:
    """Return the file's images, and turn any failure of the library into an InputError."""
    try:
        with quietly():
            channels = file_format.read(source.path.read_bytes())
    except ImportError as error:
        raise source.error(
            f"it is {file_format.name}, which needs a library ({error}); install it with "
            "pip install 'parqlb[microscopes]'"
        ) from None
    except Exception as error:  # on a bad file, the libraries raise whatever they run into
        # A file that is far smaller than the memory has only claimed to be huge.
        if isinstance(error, MemoryError) and 50 * source.path.stat().st_size > memory_at_hand():
            raise
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise source.error(
            f"it is {file_format.name}, but cut short, damaged or of a kind that cannot be read "
            f"({cause:.200}); copy it again, or if Gwyddion opens it, save it from there as .gwy"
        ) from None
    if channels := [channel for channel in channels if channel.picture.size > 1]:
        return channels
    raise source.error(
        f"it is {file_format.name} that holds no image, as one of curves or spectra does not; "
        "give the scan of the topography"
    )


def _height_among(channels: list[Channel]) -> int | None:
    """Return the index of the first length named as a height, or of the only candidate."""
    possible = [n for n, channel in enumerate(channels) if not _NO_HEIGHT.search(channel.name)]
    lengths = [n for n in possible if nanometres(channels[n].unit or "")]
    candidates = lengths or possible
    named = [n for n in candidates if _HEIGHT.search(channels[n].name)]
    return named[0] if named else candidates[0] if len(candidates) == 1 else None


def _is_plane(heights: np.ndarray) -> bool:
    """Tell whether the heights lie in one plane, to the rounding of single precision."""
    if np.isnan(heights).all():
        return False
    rounding = 4 * np.finfo(np.float32).eps * np.nanmax(np.abs(heights))
    steps = (np.diff(heights, axis=axis) for axis in range(2))
    return all(np.ptp(s[np.isfinite(s)]) <= rounding for s in steps if np.isfinite(s).any())


def _z_scale(channel: Channel, names: list[str], source: SurfaceFile) -> float:
    """Return the deck lengths per unit of the channel's values, which must be lengths."""
    unit = channel.unit
    if source.file_z_unit is None and unit and nanometres(unit) is None:
        cure = f"set channel to {listed(names)}" if len(names) > 1 else "give the topography's file"
        raise source.error(
            f"its channel {channel.name} is in {unit!r}, which is no length; {cure}, or if this "
            f"is a height all the same, set file_z_unit to the height of 1 {unit} "
            f"in {source.length_unit}",
            "file_z_unit",
        )
    return scale(source, "file_z_unit", unit)


def _stated_size(channel: Channel, source: SurfaceFile) -> tuple[float, float]:
    """Return the width and height that the file states, if the deck's units can take them."""
    if channel.size is None:
        raise source.error(f"it does not give its sides as lengths; {SET_SIZE}", "file_size")
    width, height = channel.size[::-1] if source.file_orientation == "ij" else channel.size
    if not source.physical:
        raise source.error(
            f"it spans {width:g} × {height:g} nm, but the deck is in natural units; set "
            f"model.units = physical, or {SET_SIZE}",
            "file_size",
        )
    return width, height


def _finished_part(grid: Grid, axis: int, source: SurfaceFile) -> tuple[Grid, list[str]]:
    """Drop the lines that an interrupted scan did not finish, and return a warning of it."""
    missing = np.isnan(grid.heights).mean(axis=1 - axis)
    begun = np.flatnonzero(missing < 1)
    if begun.size == missing.size:
        return grid, []
    if begun.size:
        first, last = begun[0], begun[-1]
        first += first > 0 and missing[first] > 0
        last -= last < missing.size - 1 and missing[last] > 0
    if not begun.size or last <= first:
        raise source.error("the scan was stopped before it had two whole lines")
    if last - first + 1 == missing.size:
        return grid, []
    start = grid.start + np.eye(2)[axis] * first * grid.step
    part = Grid(grid.heights.take(range(first, last + 1), axis), start, grid.step)
    low, high = part.bounds[axis]
    return part, [
        f"the scan is unfinished, so only {last - first + 1} of its {missing.size} lines are "
        f"used, from {'xy'[axis]} = {low:g} to {high:g}"
    ]


def _blank_lines(grid: Grid, axis: int, source: SurfaceFile) -> list[str]:
    """Warn of constant lines at an edge, which an interrupted scan leaves if it has no NaN."""
    lines = np.moveaxis(grid.heights, axis, 0)
    for ordered, end in ((lines, 0), (lines[::-1], 1)):
        blank = (ordered == ordered[0, 0]).mean(axis=1)
        count = int(np.argmin(blank == 1))
        # A made-up surface that is flat at its edge leaves it gradually, or in whole lines.
        rest = ordered[count + 1 :]
        if count < 2 or not rest.size or blank[count + 1] > 0.5 or not np.ptp(rest, axis=1).all():
            continue
        bounds = grid.bounds
        bounds[axis, end] += (count + 1) * grid.step[axis] * (-1 if end else 1)
        low, high = np.reshape(source.crop or grid.bounds, (2, 2))[axis]
        if max(bounds[axis, 0] - low, high - bounds[axis, 1]) > grid.step[axis] / 2:
            return [
                f"{count} lines at its edge hold one value, as if the scan is unfinished; set crop "
                "= {:g}, {:g}, {:g}, {:g} to leave them out".format(*bounds.ravel())
            ]
    return []
