"""The datasets of a run of kind eigenstates, with the names of their axes and their units."""

from typing import Any

import numpy as np

from parqlb.results.result import Array


def named_arrays(results: Any) -> dict[str, Array]:
    """Return the arrays of `Eigenstates`, without those that the run did not ask for."""
    units = ("meV", "nm", "1/nm", "nm²") if results.units == "physical" else ("",) * 4
    energy, length, momentum, area = units
    layout = {
        "x": ("x", length),
        "y": ("y", length),
        "energy": ("state", energy),
        "error": ("state", energy),
        "valley": ("state", ""),
        "kx": ("state", momentum),
        "ky": ("state", momentum),
        "position": ("state direction", length),
        "sublattice_a": ("state", ""),
    }
    labels = {"state": np.arange(len(results.energy)), "direction": ["x", "y"]}
    if results.psi is not None:
        layout["psi"] = ("state component x y", momentum)
        labels["component"] = results.components
    if len(results.k_path):
        layout["k_path"] = ("momentum direction", momentum)
        layout |= {"k_distance": ("momentum", momentum), "k_index": ("state", "")}
    if results.has_groups:
        layout |= dict.fromkeys(("chern", "group_valley", "group_bands"), ("group", ""))
        layout |= dict.fromkeys(("group_energies", "group_gaps"), ("group side", energy))
        layout["berry_curvature"] = ("group cell_1 cell_2", area)
        layout["berry_k"] = ("cell_1 cell_2 direction", momentum)
        labels |= {"group": np.arange(len(results.chern)), "side": ["lower", "upper"]}
    return {name: Array((name,), np.asarray(values)) for name, values in labels.items()} | {
        name: Array(tuple(axes.split()), getattr(results, name), unit)
        for name, (axes, unit) in layout.items()
    }
