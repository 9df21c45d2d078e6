"""The keys of [surface] that say how to read `height_file`, and the choice among its channels."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from parqlb.errors import InputError

FILE_KEY = "surface.height_file"
#: The cure for every size that is missing or cannot be used.
SET_SIZE = "set file_size to its width and height (in nm if the units are physical)"
AtomFormat = Literal["lammps", "extxyz", "vasp", "gro", "pdb", "cif"]
FileFormat = Literal["auto", "matrix", "table", AtomFormat]
ATOM_FORMATS: tuple[str, ...] = get_args(AtomFormat)
Orientation = Literal["auto", "image", "xy", "ij"]
Levelling = Literal["none", "plane", "lines"]
TaperLevel = Literal["mean", "edges"]

# The formats on which each key has an effect.
_ONLY_FOR = {
    "file_size": ("matrix", "microscope"),
    "file_xy_unit": ("table", *ATOM_FORMATS),
    "file_orientation": ("matrix", "table", "microscope"),
    "frame": ATOM_FORMATS,
    "layer": ATOM_FORMATS,
    "channel": ("microscope", "matrix", "table"),
}


@dataclass(frozen=True)
class SurfaceFile:
    """A surface file and the keys for reading it. `physical` says that deck lengths are nm."""

    path: Path
    physical: bool
    file_format: FileFormat = "auto"
    file_xy_unit: str | float | None = None
    file_z_unit: str | float | None = None
    file_size: tuple[float, float] | None = None
    file_orientation: Orientation = "auto"
    frame: int = -1
    layer: int | None = None
    crop: tuple[float, float, float, float] | None = None
    level: Levelling = "none"
    smoothing: float = 0.0
    taper: float = 0.0
    channel: str | int | None = None
    taper_to: TaperLevel = "mean"

    def __post_init__(self) -> None:
        choices = {"file_format": FileFormat, "file_orientation": Orientation, "level": Levelling}
        for key, allowed in (choices | {"taper_to": TaperLevel}).items():
            if getattr(self, key) not in get_args(allowed):
                raise InputError(f"must be one of {', '.join(get_args(allowed))}", f"surface.{key}")
        for key in ("smoothing", "taper"):
            if not 0 <= getattr(self, key) < math.inf:
                raise InputError("must be finite and not negative", f"surface.{key}")
        size, crop = self.file_size, self.crop
        if size is not None:
            sides = np.ravel(size).tolist()
            if len(sides) not in (1, 2) or not all(0 < side < math.inf for side in sides):
                message = "must be two positive lengths, width and height, or one for a square"
                raise InputError(message, "surface.file_size")
            object.__setattr__(self, "file_size", (sides[0], sides[-1]))
        if crop is not None and not (
            len(crop) == 4
            and all(map(math.isfinite, crop))
            and crop[0] < crop[1]
            and crop[2] < crop[3]
        ):
            message = "must be x_min, x_max, y_min, y_max, each minimum below its maximum"
            raise InputError(message, "surface.crop")

    @property
    def unit_suffix(self) -> str:
        """The text that follows a length in a message."""
        return " nm" if self.physical else ""

    @property
    def length_unit(self) -> str:
        """The unit of the sheet's lengths, as a message names it after "in"."""
        return "nm" if self.physical else "the unit of lattice.lx"

    @property
    def slow_axis(self) -> int:
        """The axis along which the lines of a scan follow one another, as its rows do."""
        return 0 if self.file_orientation == "ij" else 1

    def head(self, count: int = -1) -> bytes:
        """Return the file's first bytes, or none if it is unreadable: its reader will say why."""
        try:
            with open(self.path, "rb") as file:
                return file.read(count)
        except OSError:
            return b""

    def error(self, message: str, key: str = "height_file", line: int | None = None) -> InputError:
        """Return an error that names this file, the key at fault and, if given, the line."""
        where = self.path.name if line is None else f"{self.path.name}, line {line}"
        return InputError(f"{where}: {message}", f"surface.{key}")

    def refuse_keys_not_for(self, file_format: str) -> None:
        """Refuse a key with no effect on this format: the file is not what its user thinks."""
        for key, formats in _ONLY_FOR.items():
            if file_format not in formats and getattr(self, key) != getattr(SurfaceFile, key):
                hint = "; file_size gives a matrix its extent" if key == "file_xy_unit" else ""
                raise self.error(
                    f"it is read as format {file_format}, and {key} is only for "
                    f"{', '.join(formats)}{hint}",
                    key,
                )

    def choose_channel(
        self, names: Sequence[str], default: int | None, aliases: Sequence[Sequence[str]] = ()
    ) -> int:
        """Return the index of the channel that the key `channel` names or numbers, or `default`.

        Numbers count from 1. An alias that several channels share means the first of them.
        """
        cure = f"set channel to {listed(names)}"
        if self.channel is None:
            if default is None:
                raise self.error(f"it does not say which channel is the height; {cure}", "channel")
            return default
        wanted = _spelling(str(self.channel))
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        found = [n for n, name in enumerate(names) if _spelling(name) == wanted]
        found = found or [n for n, own in enumerate(aliases) if wanted in map(_spelling, own)][:1]
        if len(found) != 1:
            problem = "several channels named" if found else "no channel"
            raise self.error(f"it has {problem} {self.channel!r}; {cure}", "channel")
        return found[0]


def indexed_by_x_and_y(rows: np.ndarray, orientation: str) -> np.ndarray:
    """Return a file's rows as heights[x, y]. By default the first row is an image's top."""
    return {"xy": rows.T, "ij": rows}.get(orientation, rows[::-1].T)


def listed(names: Sequence[str]) -> str:
    """Return a numbered list of channels for a message, as in "1 (Height), 2 (Phase)"."""
    return ", ".join(f"{n} ({name})" for n, name in enumerate(names, 1))


def _spelling(name: str) -> str:
    return " ".join(re.sub(r"[()_]", " ", name).casefold().split())
