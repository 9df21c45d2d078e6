"""Turn a file's samples into heights in the box: place, crop, level and smooth, in that order."""

import math

import numpy as np

from parqlb.model.gridded import SampledAxis
from parqlb.model.lattice import Lattice, box_of
from parqlb.surfaces.levelling import FEWEST_LINES, best_plane, level_of_edges, levelled_lines
from parqlb.surfaces.limits import require_grid, require_memory
from parqlb.surfaces.noise import Quality, quality_of
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import Grid, HeightSamples, Points, point_spacing, with_images, wrapped

_SLACK = 1e-3  # steps; allowed because lengths in a deck and in a file are both rounded
_BLUR_REACH = 6  # σ to either side, where the Gaussian has fallen to 1.5e-8
_GENTLE_SLOPE = 0.7  # a little less than the 0.77 at which both strain models end
_MOST_PRODUCTS = 4e11  # in a blur: 8192² heights with a σ of 250 steps, which takes some minutes


def place_in_box(
    samples: HeightSamples, source: SurfaceFile, lattice: Lattice
) -> tuple[np.ndarray, tuple[SampledAxis, SampledAxis], Quality | None]:
    """Return the heights on a grid over the box, its two axes, and the quality of a scan."""
    box = box_of(lattice)
    centre, window = window_of(samples, source, box)
    data = samples.data
    grid = data if isinstance(data, Grid) else _resampled(data, window, source)
    grid = _cut(grid, window, source)
    extent = np.diff(window).ravel()
    _check_cover(grid, extent, box, source, (samples.description, *samples.notes))

    heights = _levelled(grid, samples, source)
    quality = None
    if not samples.is_atoms:
        # Between scattered points, the noise is independent only four steps of the grid apart.
        every = 1 if isinstance(data, Grid) else 4
        pixels = heights[::every, ::every]
        quality = quality_of(pixels, every * grid.step, source, has_lines=every == 1)
    periodic = [False, False]
    for axis in range(2):
        period = _period(heights, axis, box[axis] / grid.step[axis]) if not source.taper else None
        if period is not None:
            heights, periodic[axis] = heights.take(range(period), axis), True
    if source.smoothing:
        if source.smoothing > extent.max():
            raise source.error(f"it is only {extent.max():g} across", "smoothing")
        sigma = np.where(np.array(heights.shape) > 1, source.smoothing / grid.step, 0)
        # Beyond this only the mean is left, to rounding.
        sigma = np.minimum(sigma, 10 * np.array(heights.shape))
        if (products := heights.size * 2 * _BLUR_REACH * sigma.sum()) > _MOST_PRODUCTS:
            most = source.smoothing * _MOST_PRODUCTS / products
            limit = f"the limit for its {heights.size} heights is {most:.3g}"
            raise source.error(f"{limit}; crop it, or use less", "smoothing")
        heights = _smoothed(heights, sigma, periodic)
    if source.taper:
        heights = heights - heights.mean()  # the taper fades to a flat sheet at height 0

    start = grid.start - centre
    if lattice.ny == 1 and heights.shape[1] > 1:
        from scipy.interpolate import CubicSpline

        # The sheet is uniform along y, and takes the profile through the centre of the box.
        profiles = CubicSpline(np.arange(heights.shape[1]), heights, axis=1)
        heights = profiles([-start[1] / grid.step[1]])
    if source.taper and source.taper_to == "edges":  # bubbles lift the mean, and tilt the plane
        heights = heights - level_of_edges(
            heights, source.taper / grid.step, source.level == "plane"
        )
    along_x, along_y = (
        SampledAxis(start[k], grid.step[k], count, box[k], extent[k], periodic[k], source.taper)
        for k, count in enumerate(heights.shape)
    )
    return heights, (along_x, along_y), quality


def window_of(
    samples: HeightSamples, source: SurfaceFile, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the file's point at the box's centre, and the bounds of the part that is used."""
    data, bounds, endless = samples.data, samples.data.bounds, samples.endless
    # A crop may overshoot by one step, or by 2% of the extent of scattered points.
    step = data.step if isinstance(data, Grid) else np.diff(bounds).ravel() / 50
    centre = bounds.mean(axis=1)
    if source.crop is not None:
        crop = np.reshape(source.crop, (2, 2)).astype(float)
        if not _covers(bounds, crop, step)[~endless].all():
            spans = "x from {:g} to {:g} and y from {:g} to {:g}".format(*bounds.ravel())
            raise source.error(f"the crop leaves the file, which spans {spans}", "crop")
        bounds, centre = crop, crop.mean(axis=1)
    else:
        bounds = np.where(endless[:, None], [-math.inf, math.inf], bounds)
        whole_box = np.outer(np.where(np.isfinite(box), box, 0), [-0.5, 0.5])
        if samples.has_coordinates and _covers(bounds, whole_box, step).all():
            centre = np.zeros(2)
    low = np.maximum(bounds[:, 0], centre - box / 2)
    high = np.minimum(bounds[:, 1], centre + box / 2)
    window = np.column_stack([low, high])
    return centre, np.where(np.isfinite(window), window, data.bounds)


def _covers(outer: np.ndarray, inner: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Tell for each axis whether the `outer` bounds hold the `inner` ones."""
    return (outer[:, 0] - slack <= inner[:, 0]) & (inner[:, 1] <= outer[:, 1] + slack)


def _resampled(points: Points, window: np.ndarray, source: SurfaceFile) -> Grid:
    """Interpolate scattered points onto a grid over the window, by Clough and Tocher's cubics.

    Outside the points, the surface takes the height of the nearest one.
    """
    spacing, origin, count = point_spacing(points), points.bounds[:, 0], len(points.positions)
    needed = 800 * count  # an estimate of the bytes of their triangulation
    require_memory(needed, f"interpolating between {count} points", source)
    # The grid has two steps per spacing. They are counted as floats, which cannot overflow.
    counts = np.clip(np.ceil(np.diff(window).ravel() / spacing * 2), 2, 1e100)
    require_grid(np.prod(counts), 24, source)  # the spline makes two copies
    from scipy.interpolate import CloughTocher2DInterpolator
    from scipy.spatial import Delaunay, KDTree

    shape = counts.astype(np.int64)
    step = np.diff(window).ravel() / shape
    local = points.positions - np.append(origin, 0)
    # A margin of copies, chosen as 8 points wide, makes the surface smooth across a periodic seam.
    known = with_images(local, points.periods, 8 * spacing)
    mesh = Delaunay(known[:, :2])
    # The solver's tolerance for the slopes is absolute, so it gets heights of order one.
    middle, span = known[:, 2].mean(), np.ptp(known[:, 2]) or 1.0
    smooth = CloughTocher2DInterpolator(mesh, (known[:, 2] - middle) / span, tol=1e-9)
    tree, slivers = KDTree(mesh.points), _slivers(mesh.points[mesh.simplices], spacing)

    heights = np.empty((shape[0] + 1, shape[1] + 1))
    y = window[1, 0] - origin[1] + step[1] * np.arange(shape[1] + 1)
    for i, row in enumerate(heights):
        x = np.full_like(y, window[0, 0] - origin[0] + i * step[0])
        wanted = wrapped(np.column_stack([x, y]), points.periods)
        row[:] = middle + span * smooth(wanted)
        beyond = np.isnan(row) | slivers[mesh.find_simplex(wanted)]
        if beyond.any():
            row[beyond] = known[tree.query(wanted[beyond])[1], 2]
    return Grid(heights, window[:, 0], step)


def _slivers(corners: np.ndarray, spacing: float) -> np.ndarray:
    """Mark the long, thin triangles that line a ragged edge and join points far apart."""
    sides = corners - np.roll(corners, 1, axis=1)
    lengths = np.linalg.norm(sides, axis=2)
    area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    # The circumradius is abc/4A. A sliver's is over 5 spacings, and it is 8 times as long as high.
    circumradius_is_large = lengths.prod(axis=1) > 4 * area * 5 * spacing
    return circumradius_is_large & (lengths.max(axis=1) ** 2 > 16 * area)


def _cut(grid: Grid, window: np.ndarray, source: SurfaceFile) -> Grid:
    """Return the samples in the window, with the next outside unless one lies on its edge."""
    ends = (window - grid.start[:, None]) / grid.step[:, None]
    shape = np.array(grid.heights.shape)
    first = np.clip(np.floor(ends[:, 0] + _SLACK), 0, shape - 1).astype(int)
    last = np.clip(np.ceil(ends[:, 1] - _SLACK), 0, shape - 1).astype(int)
    if ((last <= first) & (shape > 1)).any():
        raise source.error(
            "the box or the crop covers less than one of its steps of {:g} × {:g}; check the "
            "units".format(*grid.step)
        )
    heights = grid.heights[first[0] : last[0] + 1, first[1] : last[1] + 1]
    return Grid(np.ascontiguousarray(heights), grid.start + first * grid.step, grid.step)


def _check_cover(
    grid: Grid, extent: np.ndarray, box: np.ndarray, source: SurfaceFile, notes: tuple[str, ...]
) -> None:
    """Refuse a surface that neither fills the box nor has a taper that fits it."""
    for axis, name in enumerate("xy"):
        if grid.heights.shape[axis] == 1 or math.isinf(box[axis]):
            continue
        if source.taper > extent[axis] / 2:
            raise source.error(
                f"the surface spans {extent[axis]:g} in {name}, and the taper may be at most "
                "half of that",
                "taper",
            )
        if not source.taper and box[axis] - extent[axis] > 2 * grid.step[axis]:
            raise source.error(
                f"the surface spans {extent[axis]:.8g} in {name}, less than lattice.l{name} = "
                f"{box[axis]:g}; shrink the box, or set taper to fade it into a flat sheet "
                f"({'; '.join(notes)})"
            )


def _levelled(grid: Grid, samples: HeightSamples, source: SurfaceFile) -> np.ndarray:
    """Return the heights without their tilt, or without the offset and tilt of each line."""
    if source.level != "lines":
        return grid.heights - best_plane(grid.heights) if source.level == "plane" else grid.heights
    if not isinstance(samples.data, Grid) or min(grid.heights.shape) < FEWEST_LINES:
        raise source.error(
            f"level = lines needs a scan of at least {FEWEST_LINES} × {FEWEST_LINES} pixels, and "
            f"this is {samples.description}; use level = plane",
            "level",
        )
    require_memory(120 * grid.heights.size, "levelling its lines", source)  # 15 arrays at the peak
    lines = np.ascontiguousarray(np.moveaxis(grid.heights, source.slow_axis, 0))
    return np.moveaxis(levelled_lines(lines), 0, source.slow_axis)


def gentle_smoothing(heights: np.ndarray, step: np.ndarray) -> float | None:
    """Return the least blur, to a factor √2, after which graphene can follow these heights."""
    axes = [axis for axis, count in enumerate(heights.shape) if count > 1]
    width, in_steps = step[axes].min() / 2, np.where(np.array(heights.shape) > 1, 1 / step, 0)
    heights = _smoothed(heights, width * in_steps, [False, False])
    while width < (step * heights.shape)[axes].min() / 8:
        slopes = (np.diff(heights, axis=axis) / step[axis] for axis in axes)
        if math.hypot(*(np.abs(slope).max() for slope in slopes)) < _GENTLE_SLOPE:
            return width
        heights, width = _smoothed(heights, width * in_steps, [False, False]), width * 2**0.5
    return None


def _period(heights: np.ndarray, axis: int, steps_in_box: float) -> int | None:
    """Count the samples in one period, if they span the box and join smoothly at its seam."""
    if not 8 <= steps_in_box <= heights.shape[axis] + _SLACK:
        return None
    count = round(steps_in_box)
    if abs(steps_in_box - count) > _SLACK:
        return None
    lines = np.moveaxis(heights, axis, 0)[:count]
    # Third differences show a step or a kink, and hardly respond to a smooth surface.
    inside = np.square(np.diff(lines, 3, axis=0)).mean(axis=1).max()
    seam = np.square(np.diff(lines[np.arange(-3, 3)], 3, axis=0)).mean(axis=1).max()
    return count if seam <= 2 * inside else None


def _smoothed(heights: np.ndarray, sigma: np.ndarray, periodic: list[bool]) -> np.ndarray:
    """Blur the heights with a Gaussian whose width along each axis is `sigma` steps."""
    from scipy.ndimage import gaussian_filter

    # Mirrored at an open edge, a tilt would become a ridge, so it is set aside.
    tilt = best_plane(heights)
    for axis in np.flatnonzero(periodic):
        tilt = tilt.mean(axis=axis, keepdims=True)
    modes = ["wrap" if wraps else "reflect" for wraps in periodic]
    return gaussian_filter(heights - tilt, sigma, mode=modes, truncate=_BLUR_REACH) + tilt
