"""Whether two runs are of the same problem, so that their results may be combined."""

from collections.abc import Callable

import numpy as np

from parqlb.analysis.run import Run
from parqlb.errors import InputError

# Runs built in Python have no deck, so these attributes are compared as well.
PHYSICAL_ATTRIBUTES = ("scheme", "kind", "units", "lx", "b", "mass", "landau_scale", "courant")


def require_same_physics(first: Run, second: Run, may_differ: Callable[[str], bool]) -> None:
    """Refuse, naming the key, unless all that differs are deck keys for which `may_differ`."""
    decks = (first.physics, second.physics)
    keys = sorted(decks[0].keys() | decks[1].keys()) if all(decks) else []
    pairs = {
        key: [deck.get(key, "not set") for deck in decks]
        for key in keys
        if not key.startswith("output.") and not may_differ(key)
    }
    for name in PHYSICAL_ATTRIBUTES:
        if name in first.attributes and name in second.attributes:
            pairs[name] = [first.attributes[name], second.attributes[name]]
    for key, (one, other) in pairs.items():
        if one != other:
            raise InputError(
                f"is {one} in {first.name} but {other} in {second.name}: "
                "they are not runs of the same problem",
                key,
            )


def refinement_ratio(first: Run, second: Run) -> float:
    """How many times finer `second` is than `first`, where nothing else differs."""
    one, other = first.attributes, second.attributes
    # A strip that keeps its few columns narrows with the cells.
    is_strip = one["ny"] == other["ny"] or 1 in (one["ny"], other["ny"])
    free = {"lattice.nx", "lattice.ny", "run.time", "run.steps", "run.halo_steps"}
    require_same_physics(
        first, second, (free | ({"lattice.ly"} if is_strip else set())).__contains__
    )

    ratio = one["dx"] / other["dx"]
    if abs(ratio - 1) < 0.05:
        raise InputError(
            f"{first.name} has nx = {one['nx']} and {second.name} has nx = {other['nx']}: "
            "extrapolation needs two different resolutions, best a factor of 2 apart"
        )
    for name, tolerance in (("dy", 0.01), ("dt", 0.05)):
        if not np.isclose(one[name] / other[name], ratio, rtol=tolerance, atol=0):
            raise InputError(
                f"dx changes by a factor {ratio:.4g} between {first.name} and {second.name} but "
                f"{name} by {one[name] / other[name]:.4g}: extrapolation needs both refined alike"
            )
    return ratio
