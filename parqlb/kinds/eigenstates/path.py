"""The momenta at which eigenstates are wanted: a path through the zone, or a list of k_y."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parqlb.arguments import MOST_VALUES, excerpt, real_rows, require_count, suggest
from parqlb.errors import InputError
from parqlb.model.lattice import Lattice
from parqlb.model.momenta import reciprocal_vectors
from parqlb.model.sheet import Sheet

K_KEY, KY_KEY, POINTS_KEY = "eigenstates.k", "eigenstates.ky", "eigenstates.k_points"
#: The name of each point of a zone, by its spellings in lower case.
NAMES = {name.lower(): name for name in ("Gamma", "X", "Y", "M", "K", "Kp")}
NAMES |= {"g": "Gamma", "γ": "Gamma", "s": "M", "k'": "Kp", "k′": "Kp", "k’": "Kp"}

_ALIKE = 1e-6  # relative; sides that were typed to seven digits still make a hexagonal zone
_STEPS_OF_EQUALS = 2**46  # within the largest momentum, so that one is 64 times its round-off
_LARGEST = 1e30  # of a wave number, whose square must not overflow


class Path(NamedTuple):
    """Cartesian momenta as rows. Those at the `corners` were listed, and may have `names`."""

    points: np.ndarray
    corners: list[int]
    names: list[str]
    #: The key that lists them, or "" if the sheet's own momentum is the only one.
    key: str = ""

    def sheet_at(self, sheet: Sheet, point: int) -> Sheet:
        """Return the sheet at the momentum of this number."""
        kx, ky = self.points[point].tolist()
        if self.key == KY_KEY:
            return sheet.with_column_momenta(ky, ky)
        return sheet.at_momentum(kx, ky) if self.key else sheet

    def opposites(self) -> list[int | None]:
        """Return for each momentum k the number of one that is −k to round-off, if there is any."""
        steps = np.round(self.points / (np.abs(self.points).max() or 1) * _STEPS_OF_EQUALS)
        numbers = {(kx, ky): number for number, (kx, ky) in enumerate(steps.tolist())}
        return [numbers.get((-kx, -ky)) for kx, ky in steps.tolist()]


def path_of(lattice: Lattice, ky: np.ndarray, k: Any, k_points: Any) -> Path:
    """Return the momenta that the keys ask for, or refuse them."""
    listed = _listed(k)
    if k_points is not None and len(listed) < 2:
        raise InputError(f"needs two or more points in {K_KEY}, such as Gamma, M", POINTS_KEY)
    if len(ky) and lattice.ny > 1:
        raise InputError(
            f"is for ny = 1, where the sheet is uniform along y. In two dimensions, use {K_KEY}",
            KY_KEY,
        )
    if len(ky) and listed:
        raise InputError(f"cannot be given with {KY_KEY}: leave one of them out", K_KEY)
    if not listed:
        points = np.column_stack([0 * ky, ky]) if len(ky) else np.zeros((1, 2))
        return Path(points, [], [], KY_KEY if len(ky) else "")
    names = [_name(each) if isinstance(each, str) else "" for each in listed]
    pairs = zip(names, listed, strict=True)
    corners = np.array([_named(lattice, name) if name else _point(each) for name, each in pairs])
    if k_points is None:
        return Path(corners, list(range(len(corners))), names, K_KEY)
    require_count(k_points, POINTS_KEY, least=len(corners), most=MOST_VALUES)
    steps = _steps(np.hypot(*np.diff(corners, axis=0).T), int(k_points) - 1)
    places = np.append(0, np.cumsum(steps))
    along = [np.interp(np.arange(k_points), places, each) for each in corners.T]
    return Path(np.column_stack(along), places.tolist(), names, K_KEY)


def named_points(lattice: Lattice) -> dict[str, np.ndarray]:
    """Return the points of the box's zone that have names, in Cartesian components."""
    first, second = reciprocal_vectors(lattice) / 2
    found = {"Gamma": np.zeros(2)}
    if lattice.ny == 1:
        return found | {"X": first}
    if not lattice.is_oblique:
        return found | {"X": first, "Y": second, "M": first + second}
    is_rhombus = math.isclose(lattice.lx, lattice.ly, rel_tol=_ALIKE)
    if is_rhombus and math.isclose(abs(lattice.angle - 90), 30, rel_tol=_ALIKE):
        corners = 4 * math.pi / (3 * lattice.lx) * np.array([[1, 0], [0.5, math.sqrt(3) / 2]])
        found |= {"M": corners.mean(axis=0), "K": corners[0], "Kp": corners[1]}
    return found


def _listed(k: Any) -> list[Any]:
    """Return the names and the points in an argument, which may be a single one of either."""
    if isinstance(k, str):
        return [word.strip() for word in k.split(",")]
    if not isinstance(k, Sequence | np.ndarray) or not np.iterable(k):
        return [] if k is None else [k]
    if len(k) > MOST_VALUES:
        raise InputError(f"may hold at most {MOST_VALUES:,} points", K_KEY)
    is_one_point = len(k) and not any(map(np.iterable, k))
    return [k] if is_one_point else list(k)


def _name(word: str) -> str:
    if word.lower() not in NAMES:
        hint = suggest(word, dict.fromkeys(NAMES.values()))
        raise InputError(f"{excerpt(word)} is no point of a zone; {hint}", K_KEY)
    return NAMES[word.lower()]


def _named(lattice: Lattice, name: str) -> np.ndarray:
    points = named_points(lattice)
    if name in points:
        return points[name]
    vectors = " and ".join("({:.6g}, {:.6g})".format(*b + 0.0) for b in reciprocal_vectors(lattice))
    shape = "hexagonal" if "K" in points else "neither rectangular nor hexagonal"
    shape = "a line" if lattice.ny == 1 else shape if lattice.is_oblique else "rectangular"
    hint = "" if "K" in points else ". A hexagonal one needs ly = lx and lattice.angle = 60 or 120"
    raise InputError(
        f"has no point {name}: the zone of this box is {shape}, and has only {', '.join(points)}"
        f"{hint}. Give any other point as (kx, ky); the reciprocal vectors are {vectors}",
        K_KEY,
    )


def _point(values: Any) -> np.ndarray:
    wanted = "names such as Gamma, or points (kx, ky)"
    rows = real_rows(values, 2, wanted, K_KEY)
    if len(rows) != 1 or np.abs(rows).max() > _LARGEST:
        raise InputError(f"must be {wanted}, not {values!r:.60}", K_KEY)
    return rows[0]


def _steps(lengths: np.ndarray, total: int) -> np.ndarray:
    """Share so many steps among the legs of a path, so that the longest step is short."""
    if not lengths.any():
        raise InputError(f"needs points in {K_KEY} that differ", POINTS_KEY)
    steps = 1 + ((total - len(lengths)) * lengths / lengths.sum() * (1 - 1e-9)).astype(int)
    for _ in range(total - steps.sum()):  # rounded, so that every CPU picks the same of two alike
        steps[(lengths / steps / lengths.max()).round(9).argmax()] += 1
    return steps
