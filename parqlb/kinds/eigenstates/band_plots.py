"""The pictures of bands along a path, and of their Berry curvature over the zone."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from parqlb.errors import Notice, warn
from parqlb.kinds.eigenstates.band_table import chern_text, groups_with_curvature, point_label
from parqlb.kinds.eigenstates.levels import SectorLevels, paired
from parqlb.kinds.eigenstates.path import named_points
from parqlb.kinds.eigenstates.results import Eigenstates
from parqlb.model.lattice import Lattice
from parqlb.model.momenta import reciprocal_vectors
from parqlb.model.sector import VALLEY_NAMES
from parqlb.results.choice import Choice
from parqlb.results.plots import style
from parqlb.results.plots.smooth import fine_places, refined

_SYMBOLS = {"Gamma": "Γ", "Kp": "K′"}
_MOST_ZONES, _MOST_TICKS = 12, 12  # in one picture, so that each stays legible
_ZONE_POINTS = 100  # along each side of the mesh that is drawn, whose facets then do not show
_SAME_COLOUR = 0.05  # a difference of weights that the colours hardly show
_DOT_SIZE = 0.01  # of the axis of energies
_LABEL_ROOM = 0.045  # of the axis of energies, which a line of text takes


def path_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Draw the bands along the path, coloured by sublattice if it varies, with Chern numbers."""
    units, count, distance = results.axis_units, len(choice.valleys), results.k_distance
    figure, all_axes = style.new_figure(1, count, (3.9 * count + 1.8, 4.6), sharey=True)
    listed, weights = results.listed_points, _sublattice_weights(results, choice.valleys)
    is_plain = bool(np.all(abs(weights - 0.5) < _SAME_COLOUR))
    colours = {"cmap": "turbo", "vmin": 0, "vmax": 1}
    for axes, name in zip(all_axes, choice.valleys, strict=True):
        states = results.selected([name], results.energy_range)
        places = distance[results.k_index[states]]
        if len(distance) > len(listed):
            lines = axes.add_collection(_band_lines(results, states, distance))
            lines.set(**{"color": style.BLUE, "linewidth": 1.2} if is_plain else {})
        size = float(np.clip((300 if is_plain else 700) / len(distance), 3, 24))
        look = {"color": style.BLUE} if is_plain else {"c": weights[states], **colours}
        dots = axes.scatter(places, results.energy[states], size, linewidths=0, zorder=3, **look)
        add_large_errors(axes, results, states, places, choice)
        if len(listed) <= _MOST_TICKS:
            labels = [point_label(_SYMBOLS.get(n, n), results.k_path[at]) for at, n in listed]
            axes.set_xticks([distance[at] for at, _ in listed], [_minus(each) for each in labels])
            axes.grid(axis="x", color="0.85")
        has_numbers = not all(name for _, name in listed)
        axes.set_xlabel(f"momentum $k${f' (1/{units.length})' * has_numbers}")
        axes.margins(x=0 if len(distance) > len(listed) else 1 / len(listed))
        axes.set_ylim(choice.energy_range)
        style.title_panel(axes, results.title(f"Bands, {style.name_parts([name])}"))
        _label_groups(axes, results, results.selected_groups([name], choice.energy_range))
    all_axes[0].set_ylabel(units.energy_label)
    if not is_plain:
        style.add_colour_bar(figure, dots, all_axes, "weight on sublattice A")
    return figure


def _sublattice_weights(results: Eigenstates, valleys: list[str]) -> np.ndarray:
    """Return the mean weight on sublattice A of each state's level, which no mixing changes."""
    weights = np.full(len(results.energy), 0.5)
    for name in valleys:
        for _, states in results.levels_within(name, results.energy_range):
            weights[states] = results.sublattice_a[states].mean()
    return weights


def add_large_errors(
    axes: Any, results: Eigenstates, states: np.ndarray, places: np.ndarray, choice: Choice
) -> None:
    """Draw an error bar on each state whose error is larger than its dot."""
    span = np.ptp(choice.energy_range)
    if (is_large := results.error[states] > _DOT_SIZE * span).any():
        energy, error = (
            results.energy[states][is_large],
            results.error[states][is_large].clip(0, span),
        )
        axes.vlines(places[is_large], energy - error, energy + error, "0.7", lw=0.6, zorder=0.5)


def berry_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Draw the Berry curvature of each group of bands over the first Brillouin zone."""
    groups, units = groups_with_curvature(results, choice), results.axis_units
    if len(groups) > _MOST_ZONES:
        text = f"the picture has the first {_MOST_ZONES} of {len(groups)} groups of bands"
        warn(f"{text}: choose others by a valley or a range of energies", Notice)
    groups, sides = groups[:_MOST_ZONES], results.attributes
    lattice = Lattice(lx=sides["lx"], ly=sides["ly"], angle=sides.get("angle", 90))
    vectors, points = reciprocal_vectors(lattice), len(results.berry_k)
    outline = _first_zone(vectors)
    # Copies of the mesh fill the zone, which is no parallelogram.
    reach = math.ceil(points * np.abs(outline @ np.linalg.inv(vectors)).max()) + 1
    numbers = np.arange(-reach, reach)
    fine = fine_places(numbers, _ZONE_POINTS)
    shares = np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1) + 0.5
    kx, ky = np.moveaxis(shares / points @ vectors, -1, 0)
    columns = 2 if len(groups) == 4 else min(len(groups), 3)
    size = 3 * columns + 0.7, 2.15 * math.ceil(len(groups) / columns) + 0.8
    figure, panels = style.tiled_figure(len(groups), columns, size, sharex=True, sharey=True)
    valleys = {VALLEY_NAMES[sign] for sign in results.group_valley[groups]}
    (left, bottom), (right, top) = 1.3 * outline.min(axis=0), 1.3 * outline.max(axis=0)
    for axes, group in zip(panels, groups, strict=True):
        values = results.berry_curvature[group][np.ix_(numbers % points, numbers % points)]
        # A thousandth of a quantum over the zone is the least scale, or round-off would show.
        most = max(np.abs(values).max(), 1e-3 * 2 * math.pi / np.linalg.det(vectors))
        colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most, "rasterized": True}
        mesh = axes.pcolormesh(kx, ky, refined(values, _ZONE_POINTS), shading="gouraud", **colours)
        mesh.set_clip_path(axes.add_patch(Polygon(outline, fill=False, linewidth=0.7)))
        for name, point in named_points(lattice).items():
            axes.plot(*point, ".k", markersize=3)
            axes.annotate(_SYMBOLS.get(name, name), point, (3, 3), textcoords="offset points")
        low, high = (style.signed(end, 4) for end in _rounded(results, group))
        title = f"{low} to {high} {units.energy}, {_chern_label(results, group)}"
        valley = style.VALLEY_LABELS[VALLEY_NAMES[results.group_valley[group]]]
        style.title_panel(axes, f"{valley}: {title}" if len(valleys) > 1 else title)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        axes.set(xlabel=f"$k_x$ (1/{units.length})", ylabel=f"$k_y$ (1/{units.length})")
        axes.locator_params(nbins=3)
        axes.label_outer()
        style.add_colour_bar(figure, mesh, axes, "", shrink=0.85)
    valley = style.name_parts(list(valleys)) if len(valleys) == 1 else ""
    style.title_figure(figure, f"Berry curvature ({units.length}²)", valley)
    return figure


def _band_lines(results: Eigenstates, states: np.ndarray, distance: np.ndarray) -> LineCollection:
    """Join the levels of neighbouring momenta in their order, so that no two lines cross."""
    starts = results.k_index[states].searchsorted(np.arange(len(distance) + 1))
    energies = (results.energy[states[start:stop]] for start, stop in pairwise(starts))
    levels = [SectorLevels(e, 0 * e, np.ones(len(e), bool), results.energy_range) for e in energies]
    segments = [
        [(distance[at], one.energy[i]), (distance[at + 1], other.energy[j])]
        for at, (one, other) in enumerate(pairwise(levels))
        for i, j in zip(*paired(one, other, 0.0), strict=True)
    ]
    return LineCollection(segments, colors="0.6", linewidths=0.7)


def _label_groups(axes: Any, results: Eigenstates, groups: np.ndarray) -> None:
    """Shade the energies of each group, and write its Chern number beside it if there is room."""
    (low, high), last = axes.get_ylim(), -math.inf
    for group in groups[np.isfinite(results.chern[groups])]:
        ends = results.group_energies[group]
        axes.axhspan(*ends, color="0.94", zorder=0)
        if (middle := np.clip(ends, low, high).mean()) > last + _LABEL_ROOM * (high - low):
            place = {"transform": axes.get_yaxis_transform(), "va": "center"}
            axes.text(1.02, last := middle, _chern_label(results, group), size=9, **place)


def _chern_label(results: Eigenstates, group: int) -> str:
    return _minus(f"$C$ = {chern_text(results.chern[group])}")


def _rounded(results: Eigenstates, group: int) -> np.ndarray:
    decimals = 3 - math.floor(math.log10(max(map(abs, results.energy_range))))
    return results.group_energies[group].round(decimals)


def _minus(text: str) -> str:
    return text.replace("-", "−")


def _first_zone(vectors: np.ndarray) -> np.ndarray:
    """Return the corners of Wigner and Seitz's cell of a reciprocal lattice, anticlockwise."""
    from scipy.spatial import Voronoi

    numbers = np.indices((9, 9)).reshape(2, -1).T - 4
    cells = Voronoi(numbers @ vectors)
    corners = cells.vertices[cells.regions[cells.point_region[len(numbers) // 2]]]
    return corners[np.arctan2(corners[:, 1], corners[:, 0]).argsort()]
