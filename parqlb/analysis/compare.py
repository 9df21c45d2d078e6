"""The checks that runs are of the same problem, so that their results may be combined.

The schema says what each key bears on. It is slow to import, so only two runs ask it.
"""

import contextlib
import math
import re
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np

from parqlb.analysis.run import Run
from parqlb.errors import InputError

_FILE = "surface.height_file"
_NEAR = {"rel_tol": 1e-6, "abs_tol": 1e-9}  # a choice, far above what two CPUs differ by
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?")


def require_same_ensemble(first: Run, second: Run) -> None:
    """Refuse to average runs that differ in more than their starts and their sheets' seeds."""
    if first is not second:
        from parqlb.deck.schema import keys_with
        from parqlb.keys.section import Role

        _require_same_physics(first, second, keys_with(Role.START, Role.SEED))


def group_by_start(
    runs: list[Run], valley: str | None, sublattice: str | None
) -> dict[str, list[Run]]:
    """Group the runs that hold some of the selection by their start's valleys and sublattice."""
    parts: dict[tuple[tuple[str, ...], str], list[Run]] = {}
    for run in runs:
        valleys = tuple(name for name in run.valleys if valley in (None, name))
        own = run.sublattice
        if (valleys or not run.valleys) and (not own or sublattice in (None, own)):
            parts.setdefault((valleys, own), []).append(run)
    for (one, first), (other, second) in combinations(parts.items(), 2):
        if one[1] == other[1] and set(one[0]) & set(other[0]):
            raise InputError(
                f"{first[0].name} and {second[0].name} share one valley but not both, so they can "
                "be neither added nor averaged. Give them apart, or choose that valley",
                "initial.valley",
            )
    named = {" ".join([*names, own]).strip(): group for (names, own), group in parts.items()}
    return named or {"": runs}  # where no run holds the selection, its signal is refused


def _require_same_physics(first: Run, second: Run, may_differ: Collection[str]) -> None:
    """Refuse, naming the key, unless all that differs is the length, the output or `may_differ`."""
    from parqlb.deck.schema import ATTRIBUTE_KEYS, keys_with
    from parqlb.deck.writing import default_physics
    from parqlb.keys.section import Role

    free = {*may_differ, *keys_with(Role.LENGTH, Role.RECORD, Role.OUTPUT)}
    decks = (first.physics, second.physics)
    keys = sorted(decks[0].keys() | decks[1].keys()) if all(decks) else []
    whole = [default_physics(deck) | deck for deck in decks]
    pairs = {key: [deck.get(key, "not set") for deck in whole] for key in keys if key not in free}
    rounded = _rounded_otherwise(first, second, [k for k, (a, b) in pairs.items() if a != b])
    pairs = {key: pair for key, pair in pairs.items() if key not in rounded}
    round_off = _NEAR if rounded else {"rel_tol": 1e-12}
    # Runs built in Python have no deck, so attributes are compared as well.
    names = [key.partition(".")[2] for key in ATTRIBUTE_KEYS if key not in free]
    for name in (*names, "landau_scale"):
        if name in first.attributes and name in second.attributes:
            one, other = first.attributes[name], second.attributes[name]
            are_floats = isinstance(one, float) and isinstance(other, float)
            if not (are_floats and math.isclose(one, other, **round_off)):
                pairs[name] = [one, other]
    pairs["time_dependent"] = [run.moving_keys or "nothing" for run in (first, second)]
    for key, (one, other) in pairs.items():
        if one != other:
            raise InputError(
                f"is {one} in {first.name} but {other} in {second.name}: "
                "they are not runs of the same problem",
                key,
            )


def _rounded_otherwise(first: Run, second: Run, keys: list[str]) -> list[str]:
    """Return the keys that both decks give alike, but that two CPUs worked out to other bits."""
    if not keys:
        return []
    from parqlb.deck.writing import keys_said_alike, value_if_left_out

    alike = keys_said_alike(*(run.attributes.get("deck", "") for run in (first, second)))
    found = [
        key
        for key in keys
        if key in alike
        and _is_near(*(run.physics.get(key, value_if_left_out(key)) for run in (first, second)))
    ]
    # The digest of a surface takes in its unit, which may be such a number.
    if _FILE in keys and any(key.endswith("_unit") for key in found):
        return [*found, _FILE] if _have_one_file(first, second) else found
    return found


def _have_one_file(first: Run, second: Run) -> bool:
    """Tell whether a file that is still there gives each run's digest, in that run's units."""
    for deck in (first.deck(), second.deck()):
        with contextlib.suppress(InputError):
            if all(
                deck.continuing(run.attributes).physics()[_FILE] == run.physics[_FILE]
                for run in (first, second)
            ):
                return True
    return False


def _is_near(one: Any, other: Any) -> bool:
    """Tell whether the numbers in two values nearly agree: floor() can magnify a last bit."""
    first, second = ([float(n) for n in _NUMBER.findall(str(value))] for value in (one, other))
    return len(first) == len(second) and all(
        math.isclose(a, b, **_NEAR) for a, b in zip(first, second, strict=True)
    )


def refinement_ratio(first: Run, second: Run) -> float:
    """Return how many times finer `second` is than `first`, and refuse any other difference."""
    from parqlb.deck.schema import keys_with
    from parqlb.keys.section import Role

    one, other = first.attributes, second.attributes
    # A strip that keeps its few columns narrows with the cells.
    is_strip = one["ny"] == other["ny"] or 1 in (one["ny"], other["ny"])
    may_differ = keys_with(Role.RESOLUTION)
    _require_same_physics(first, second, [*may_differ, "lattice.ly"] if is_strip else may_differ)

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
    """Return the ratio under `chebyshev`, where one run need only be the better in every way."""
    one, other = first.attributes, second.attributes
    gains = np.array([ratio, one["dy"] / other["dy"], other["order"] / one["order"]])
    if (gains > 1).any() == (gains < 1).any():
        runs = " and ".join(
            "{} has {nx} x {ny} grid points at order {order}".format(run.name, **run.attributes)
            for run in (first, second)
        )
        raise InputError(
            f"{runs}: one must have finer cells or a higher order, and nothing coarser"
        )
    return ratio if ratio != 1 else float(gains[1])
