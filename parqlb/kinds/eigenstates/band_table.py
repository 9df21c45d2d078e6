"""The groups of bands with their Chern numbers, as datasets and for JSON and CSV files.

Each function takes the `Eigenstates` that call it.
"""

import math
from typing import Any

import numpy as np

from parqlb.results.choice import Choice, NoDataError
from parqlb.results.text import Columns, finite_or_none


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
