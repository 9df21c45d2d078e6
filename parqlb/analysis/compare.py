"""Whether two runs are of the same problem, so that their results may be combined.

The schema says what each key bears on. It is slow to import, so only two runs ask it.
"""

from collections.abc import Collection

import numpy as np

from parqlb.analysis.run import Run
from parqlb.errors import InputError


def require_same_ensemble(first: Run, second: Run) -> None:
    """The runs of one average may differ in their starts, and in the seeds of their sheets."""
    if first is not second:
        from parqlb.deck.schema import Role, keys_with

        _require_same_physics(first, second, keys_with(Role.START, Role.SEED))


def _require_same_physics(first: Run, second: Run, may_differ: Collection[str]) -> None:
    """Refuse, naming the key, unless all that differs is the length, the output or `may_differ`."""
    from parqlb.deck.schema import ATTRIBUTE_KEYS, Role, keys_with
    from parqlb.deck.writing import default_physics

    free = {*may_differ, *keys_with(Role.LENGTH, Role.RECORD, Role.OUTPUT)}
    decks = (first.physics, second.physics)
    keys = sorted(decks[0].keys() | decks[1].keys()) if all(decks) else []
    whole = [default_physics(deck) | deck for deck in decks]
    pairs = {key: [deck.get(key, "not set") for deck in whole] for key in keys if key not in free}
    # Runs built in Python have no deck, so attributes are compared as well.
    names = [key.partition(".")[2] for key in ATTRIBUTE_KEYS if key not in free]
    for name in (*names, "landau_scale"):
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
    from parqlb.deck.schema import Role, keys_with

    one, other = first.attributes, second.attributes
    # A strip that keeps its few columns narrows with the cells.
    is_strip = one["ny"] == other["ny"] or 1 in (one["ny"], other["ny"])
    _require_same_physics(first, second, keys_with(Role.RESOLUTION) + ["lattice.ly"] * is_strip)

    ratio = one["dx"] / other["dx"]
    if one.get("scheme") == "chebyshev":
        return _stencil_ratio(first, second, ratio)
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


def _stencil_ratio(first: Run, second: Run, ratio: float) -> float:
    """Nothing is extrapolated, so one run need only be the better one in every way."""
    one, other = first.attributes, second.attributes
    gains = np.array([ratio, one["dy"] / other["dy"], other["order"] / one["order"]])
    if (gains > 1).any() == (gains < 1).any():
        runs = " and ".join(
            "{} has {nx} x {ny} sites at order {order}".format(run.name, **run.attributes)
            for run in (first, second)
        )
        raise InputError(
            f"{runs}: one must have finer cells or a higher order, and nothing coarser"
        )
    return ratio if ratio != 1 else float(gains[1])
