"""The tables of bands along a path, and of the groups of bands with their Chern numbers.

Each function takes the `Eigenstates` that call it.
"""

import math
import textwrap
from typing import Any

import numpy as np

from parqlb.results.choice import Choice, NoDataError
from parqlb.results.text import Columns, decimals_for, finite_or_none, fixed

_MOST_LISTED, _MOST_ENERGIES = 8, 16  # points, and energies at each, that fit on a screen


def no_groups(points: int = 0) -> Columns:
    """Return the datasets of no group of bands, on a mesh of so many points along each side."""
    return {
        "chern": np.zeros(0),
        "group_valley": np.zeros(0, int),
        "group_bands": np.zeros(0, int),
        "group_energies": np.zeros((0, 2)),
        "group_gaps": np.zeros((0, 2)),
        "berry_curvature": np.zeros((0, points, points)),
    }


def point_label(name: str, point: np.ndarray) -> str:
    """Return the name of a momentum, or else its components."""
    return name or "({:.4g}, {:.4g})".format(*point.round(12) + 0.0)


def path_lines(results: Any, states: np.ndarray, rows: int | None) -> list[str]:
    """Return the energies of some states at each momentum that was listed, and their errors."""
    labels = {point_label(name, results.k_path[at]): at for at, name in results.listed_points}
    error, unit = results.error[states], results.unit("energy")
    decimals = min(decimals_for(error.max() or 1e-12), 6)
    width, lines = max(map(len, labels)), []
    for label, at in list(labels.items())[: rows and _MOST_LISTED]:
        texts = [fixed(e, decimals) for e in results.energy[states[results.k_index[states] == at]]]
        if rows and len(texts) > _MOST_ENERGIES:
            texts[_MOST_ENERGIES:] = [f"and {len(texts) - _MOST_ENERGIES} more"]
        start = f"  {label:{width}}  "
        text = "  ".join(texts) or "none"
        lines += textwrap.wrap(text, 100, initial_indent=start, subsequent_indent=" " * len(start))
    if rows and len(labels) > _MOST_LISTED:
        lines.append(f"  and {len(labels) - _MOST_LISTED} more points")
    return [
        *lines,
        f"  errors: median {np.median(error):.1e}{unit}, largest {error.max():.1e}{unit}",
    ]


def group_lines(results: Any, groups: np.ndarray, rows: int | None) -> list[str]:
    """Return a row for each of these groups of bands."""
    if not len(groups):
        return ["  no bands in the range" if results.finished else "  no Chern numbers yet"]
    decimals = decimals_for(1e-3 * max(map(abs, results.energy_range))) - 1
    cells = [(results.label("from"), "to", "bands", "Chern number", "gap above")]
    for group in groups[:rows]:
        low, high = (fixed(end, max(decimals, 0)) for end in results.group_energies[group])
        bands, chern = results.group_bands[group], results.chern[group]
        if bands:
            number = "unresolved" if math.isnan(chern) else chern_text(chern)
            cells.append((low, high, str(bands), number, f"{results.group_gaps[group, 1]:.3g}"))
        else:
            cells.append((low, high, "", "cut off by the range", ""))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "   ".join(map(str.rjust, row, widths)).rstrip() for row in cells]
    left_out = len(groups) + 1 - len(cells)
    return lines + [f"  and {left_out} more groups"] * bool(left_out)


def chern_text(chern: float) -> str:
    return f"{chern:+.0f}" if chern else "0"


def group_entries(results: Any, groups: np.ndarray) -> list[dict[str, Any]]:
    """Return the groups for JSON. What is unknown of one is None."""
    return [
        {
            "energies": results.group_energies[group].tolist(),
            "bands": int(results.group_bands[group]) or None,
            "chern": None if math.isnan(results.chern[group]) else int(results.chern[group]),
            "gaps": [finite_or_none(gap) for gap in results.group_gaps[group]],
        }
        for group in groups
    ]


def chern_columns(results: Any, choice: Choice) -> list[Columns]:
    """Return a CSV file with a row for each group of bands."""
    groups = results.stored_groups(choice)
    columns = {"group": np.arange(len(results.chern)), "valley": results.group_valley}
    for side, name in enumerate(("lowest", "highest")):
        columns[results.heading(name, "energy")] = results.group_energies[:, side]
    columns |= {"bands": results.group_bands, "chern": results.chern}
    for side, name in enumerate(("gap_below", "gap_above")):
        columns[results.heading(name, "energy")] = results.group_gaps[:, side]
    return [{name: values[groups] for name, values in columns.items()}]


def berry_columns(results: Any, choice: Choice) -> list[Columns]:
    """Return a CSV file with a row for each momentum, and the curvature of each group."""
    kx, ky = results.berry_k.reshape(-1, 2).T
    columns = {results.heading("kx", "ky"): kx, results.heading("ky"): ky}
    for group in groups_with_curvature(results, choice):
        unit = "_nm2" if results.units == "physical" else ""
        columns[f"curvature_{group}{unit}"] = results.berry_curvature[group].ravel()
    return [columns]


def groups_with_curvature(results: Any, choice: Choice) -> list[int]:
    """Return the chosen groups that have a Chern number."""
    groups = results.stored_groups(choice)
    if not (known := groups[np.isfinite(results.chern[groups])].tolist()):
        raise NoDataError("no group of bands lies within the range with a gap on each side")
    return known
