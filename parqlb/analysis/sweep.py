"""A file of gathered runs, read back and arranged along one of the swept keys."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from parqlb.analysis.gather import GATHERED_NAME, is_gathered
from parqlb.arguments import require_type
from parqlb.errors import InputError, Notice, warn
from parqlb.results.text import Columns
from parqlb.storage.hdf5 import blaming, open_file

FIELD, FLUX = "fields.b", "fields.flux_quanta"


class Curve(NamedTuple):
    """The cases that share the `values` of all other keys: their rows, and places on the axis."""

    values: dict[str, Any]
    rows: np.ndarray
    places: np.ndarray


class Axis(NamedTuple):
    """The curves along one key. If its values are texts, they are the `ticks` at 0, 1, ..."""

    key: str
    curves: list[Curve]
    ticks: list[str]


class GatheredRuns:
    """The tables of a sweep, for the cases with the values in `only`.

    The runs' own curves stay in the file until they are asked for.
    """

    def __init__(self, source: Path, only: Mapping[str, Any] | None = None) -> None:
        self.path = source / GATHERED_NAME if source.is_dir() else source
        if not is_gathered(self.path):
            raise InputError(
                f"{source} is no sweep that has ended, nor a file from parqlb-gather. For a "
                f"directory of runs, parqlb-gather DIR -o DIR/{GATHERED_NAME} makes one"
            )
        with blaming(self.path), open_file(self.path) as file:
            self.table, self.peaks = _columns(file["table"]), _columns(file["peaks"])
            count = len(self.table["run"])
            known = np.full((count, 3), np.nan)
            for row, run in file["runs"].items():
                known[int(row)] = [run.attrs.get(name, np.nan) for name in ("b", "lx", "ly")]
        self._b, self._sides = known[:, 0], known[:, 1:]
        self._keys = [name for name in self.table if "." in name]
        self._rows = np.arange(count)
        for name, value in (only or {}).items():
            self._keep(self._key_named(name, name), value)
        self.is_drawn = np.isin(np.arange(count), self._rows) & (self.table["status"] == "finished")
        self._check_cases()
        self.units: str = self.table["units"][self.is_drawn][0]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that have a number to draw."""
        return [
            name
            for name, values in self.table.items()
            if name not in self._keys and values.dtype == float
            if np.isfinite(values[self.is_drawn]).any()
        ]

    def axis(self, against: str | None, prefers_field: bool = False) -> Axis:
        """Arrange the cases along a key, by default that with the most numbers, or along b."""
        if not self._keys:
            raise InputError("the runs differ in no key of their decks, so there is no axis")
        keys = sorted(self._keys, key=self._rank)
        is_field = against in ("b", FIELD) and not {FIELD, f"parameters.{against}"} & set(keys)
        if is_field or (prefers_field and against is None):
            for key in sorted(keys, key=lambda key: key != FIELD):
                if found := self._in_field(self._along(key)):
                    return found
            if is_field:
                raise InputError("b does not change with any of the swept keys", "against")
        return self._along(keys[0] if against is None else self._key_named(against, "against"))

    def butterfly(self) -> Axis | None:
        """Return the axis of b for a sweep over the flux through a torus, and else None.

        Boxes of several sizes fill in each other's fractions, so they share a curve.
        """
        if FLUX not in self._keys or len(set(self._b[self.is_drawn])) < 2:
            return None
        drawn = np.flatnonzero(self.is_drawn)
        others = [key for key in self._keys if key != FLUX and not self._sizes_box(key)]
        others = [key for key in others if len(np.unique(self.table[key][drawn])) > 1]
        groups = self._grouped(drawn, others)
        return Axis(FIELD, [_curve(values, rows, self._b[rows]) for values, rows in groups], [])

    def field_of_a_quantum(self, rows: np.ndarray) -> float | None:
        """Return the b of one flux quantum, if these cases of a butterfly share their box."""
        quanta = self.table[FLUX][rows]
        if quanta.dtype != float or np.ptp(self._sides[rows], axis=0).any() or not quanta.any():
            return None
        return float(self._b[rows] @ quanta / (quanta @ quanta))

    def _sizes_box(self, key: str) -> bool:
        """Tell whether a key counts the periods along one side of the box.

        That side is then in proportion to it, and the other stays. A period would change both.
        """
        values, sides = self.table[key][self.is_drawn], self._sides[self.is_drawn].T
        if values.dtype != float or np.any(values % 1):
            return False
        pairs = sides, sides[::-1]
        return any(
            np.allclose(one * values[0], one[0] * values) and not np.ptp(other)
            for one, other in pairs
        )

    def _grouped(self, rows: np.ndarray, keys: list[str]) -> list[tuple[dict, np.ndarray]]:
        """Return the rows that share each combination of the values of some keys."""
        groups: dict[tuple[tuple[str, Any], ...], list[int]] = {}
        for row in rows:
            values = ((key, self.table[key][row]) for key in keys)
            groups.setdefault(tuple(pair for pair in values if _is_set(pair[1])), []).append(row)
        return [(dict(values), np.array(own)) for values, own in groups.items()]

    def datasets(self, row: int, *names: str) -> Columns:
        """Read those of the named datasets that a row's run has."""
        with blaming(self.path), open_file(self.path) as file:
            run = file[f"runs/{row}"]
            return {name: run[name][...] for name in names if name in run}

    def is_over_ky(self, row: int) -> bool:
        """Tell whether a row's run is a spectrum with ny = 1 that was integrated over k_y."""
        with blaming(self.path), open_file(self.path) as file:
            return "ky_range" in file[f"runs/{row}"].attrs

    def _rank(self, key: str) -> tuple[bool, bool, int]:
        values = self.table[key][self._rows]
        count = len(np.unique(values))
        return count < 2, values.dtype != float, -count

    def _along(self, key: str) -> Axis:
        places, ticks = self.table[key], []
        if places.dtype != float:
            ticks = list(dict.fromkeys(places[self._rows]))
            numbers = {text: number for number, text in enumerate(ticks)}
            places = np.array([numbers.get(text, np.nan) for text in places], float)
        others = [
            k for k in self._keys if k != key and len(np.unique(self.table[k][self._rows])) > 1
        ]
        groups = self._grouped(self._rows[np.isfinite(places[self._rows])], others)
        curves = [_curve(values, rows, places[rows]) for values, rows in groups]
        return Axis(key, [curve for curve in curves if self.is_drawn[curve.rows].any()], ticks)

    def _in_field(self, axis: Axis) -> Axis | None:
        """Return the axis with each run at its b, if that tells the runs of every curve apart."""
        fields = [self._b[curve.rows[self.is_drawn[curve.rows]]] for curve in axis.curves]
        if max(map(len, fields), default=0) < 2 or any(len(set(b)) < len(b) for b in fields):
            return None
        if axis.key == FIELD and not axis.ticks:
            return axis
        curves = []
        for (values, rows, places), b in zip(axis.curves, fields, strict=True):
            # A case that has not run has no b, but must leave its gap.
            found = np.interp(places, places[self.is_drawn[rows]], b, np.nan, np.nan)
            curves.append(_curve(values, rows[np.isfinite(found)], found[np.isfinite(found)]))
        return Axis(FIELD, curves, [])

    def _key_named(self, name: str, blamed: str) -> str:
        require_type(name, str, "the name of a swept key", blamed)
        found = [key for key in self._keys if name.lower() in (key, key.partition(".")[2])]
        if len(found) != 1:
            keys = ", ".join(found or self._keys) or "none"
            raise InputError(f"{name!r:.60} must name one of the swept keys: {keys}", blamed)
        return found[0]

    def _keep(self, key: str, value: Any) -> None:
        values = self.table[key][self._rows]
        try:
            is_kept = values == (float(value) if values.dtype == float else str(value))
        except (TypeError, ValueError):
            is_kept = np.zeros(len(values), bool)
        if not is_kept.any():
            listed = ", ".join(dict.fromkeys(map(value_text, values)))
            raise InputError(f"no case has {value!r:.60}: choose one of {listed}", key)
        self._rows = self._rows[is_kept]

    def _check_cases(self) -> None:
        if not self.is_drawn.any():
            raise InputError(f"no case in {self.path} has finished, so there is nothing to draw")
        if len(set(self.table["units"][self.is_drawn])) > 1:
            raise InputError(
                "the runs have different units: choose some, as by model.units=natural"
            )
        if len(left := self._rows[~self.is_drawn[self._rows]]):
            warn(
                f"the pictures leave out {len(left)} of the {len(self._rows)} cases, such as "
                f"{self.table['run'][left[0]]}: {self.table['status'][left[0]]}",
                Notice,
            )
        if "warnings" in self.table:
            warned = np.flatnonzero(self.is_drawn & (self.table["warnings"] != ""))
            if len(warned):
                name, text = (self.table[column][warned[0]] for column in ("run", "warnings"))
                warn(f"{len(warned)} of the cases have warnings, such as {name}: {text}")


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _columns(group: h5py.Group) -> Columns:
    return {
        name: column[...] if column.dtype == float else column.asstr()[...]
        for name, column in group.items()
    }


def _curve(values: dict[str, Any], rows: np.ndarray, places: np.ndarray) -> Curve:
    order = np.argsort(places, kind="stable")
    return Curve(values, rows[order], places[order])


def _is_set(value: Any) -> bool:
    return bool(value if isinstance(value, str) else np.isfinite(value))
