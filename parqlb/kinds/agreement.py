"""Checks that all ranks of a script have passed the same sheet and the same keys.

Each rank works on its own block or its own share, so different inputs would be mixed silently.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parqlb.errors import InputError
from parqlb.model.drives.motion import MovingField
from parqlb.model.fields import ZERO, Vector, off_grid, terms_of
from parqlb.model.lattice import points_between_sites
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import key_of
from parqlb.parallel.world import World
from parqlb.surfaces.load import HeightMap

# Functions are compared at so many points along an axis, or one in each cell if those are fewer.
# That takes a few milliseconds for a field.
_POINTS, _POINTS_AT_EACH_TIME = 512, 64
_ROUND_OFF = 1e-9  # of the largest value; another type of CPU may round a function otherwise


def require_agreement(world: World, sheet: Any, arguments: Mapping[str, Any]) -> None:
    """Raise an InputError unless all ranks have this sheet and these arguments. Collective.

    The arguments are named by their keys, and need not have been checked.
    """
    if world.size == 1:
        return
    found, points = {"sheet": type(sheet).__name__}, (ZERO, ZERO)
    if isinstance(sheet, Sheet):
        points = points_between_sites(sheet.lattice, _POINTS)
        of_sheet = {key_of(name): value for name, value in _members(sheet)}
        arguments = of_sheet | dict(arguments)
    for key, value in arguments.items():
        if key in ("lattice", "initial"):  # whose members have keys of their own
            found[key] = type(value).__name__
            found |= {f"{key}.{name}": _description(each, points) for name, each in _members(value)}
        else:
            found[key] = _description(value, points)
    _require_same(world, found)


def require_same_motion(world: World, sheet: Sheet, start: float, end: float) -> None:
    """Refuse fields that do not move alike on all ranks, between two times. Collective."""
    if world.size == 1 or not sheet.moving_keys:
        return
    points = points_between_sites(sheet.lattice, _POINTS_AT_EACH_TIME)
    times, found = (start + end) / 2 + off_grid(end - start, 8), {}
    for key in sheet.moving_keys:
        terms = terms_of(sheet.value_of(key))
        fields = [term.at(t) for term in terms if isinstance(term, MovingField) for t in times]
        found[key] = [_description(field, points) for field in fields]
    _require_same(world, found)


def _require_same(world: World, own: Mapping[str, Any]) -> None:
    """Refuse the first key whose description on some rank is not that on rank 0."""
    of_root = world.broadcast(own)
    key = next((key for key in of_root if not _is_same(own.get(key), of_root[key])), None)
    if rank := int(world.max(world.rank * (key is not None))):
        raise InputError(
            f"is not the same on rank {rank} as on rank 0. The ranks share one calculation, so all "
            "must pass the same, and seed any random numbers alike. To give each rank a "
            "calculation of its own, pass comm=MPI.COMM_SELF",
            world.broadcast(key, rank),
        )


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        yield field.name, getattr(value, field.name)


def _description(value: Any, points: Vector) -> Any:
    """Return text, an array or a list of such, which another rank can receive and compare."""
    if isinstance(value, HeightMap):  # only rank 0 holds all its values
        return value.identity
    if isinstance(value, MovingField):  # so that all ranks agree on which fields move
        return ["moves", _description(value.at(0), points)]
    if isinstance(value, range):  # which may be far too long to list
        return repr(value)
    if hasattr(value, "terms"):
        return [_description(term, points) for term in value.terms]
    if dataclasses.is_dataclass(value) and not callable(value):
        return [_description(member, points) for _, member in _members(value)]
    try:
        with np.errstate(all="ignore"):
            array = np.asarray(value(*points) if callable(value) else value)
    except Exception:  # the calculation will say what is wrong with it
        return "unusable"
    if array.dtype.kind != "O":
        return array
    if isinstance(value, Sequence):
        return [_description(item, points) for item in value]
    return str(value) if isinstance(value, int) else getattr(value, "name", type(value).__name__)


def _is_same(one: Any, other: Any) -> bool:
    """Tell whether two descriptions agree, but for round-off."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if not (isinstance(one, np.ndarray) and isinstance(other, np.ndarray)):
        return type(one) is type(other) and bool(one == other)
    kinds = {one.dtype.kind, other.dtype.kind}
    if one.shape != other.shape or not (kinds <= set("biufc") and kinds & set("fc")):
        return bool(np.array_equal(one, other))
    size = np.abs(other[np.isfinite(other)]).max(initial=0)
    return bool(np.allclose(one, other, rtol=0, atol=_ROUND_OFF * size, equal_nan=True))
