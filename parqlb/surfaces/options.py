"""The [surface] keys that go with `height_file`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from parqlb.errors import InputError

FILE_KEY = "surface.height_file"
AtomFormat = Literal["lammps", "extxyz", "vasp", "gro", "pdb", "cif"]
FileFormat = Literal["auto", "matrix", "table", AtomFormat]
ATOM_FORMATS: tuple[str, ...] = get_args(AtomFormat)
Orientation = Literal["auto", "image", "xy", "ij"]
Levelling = Literal["none", "plane"]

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
    """A file and how to read it. `physical` says that the deck's lengths are nm."""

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

    def __post_init__(self) -> None:
        choices = {"file_format": FileFormat, "file_orientation": Orientation, "level": Levelling}
        for key, allowed in choices.items():
            if getattr(self, key) not in get_args(allowed):
                raise InputError(f"must be one of {', '.join(get_args(allowed))}", f"surface.{key}")
        for key in ("smoothing", "taper"):
            if not 0 <= getattr(self, key) < math.inf:
                raise InputError("must be finite and not negative", f"surface.{key}")
        size, crop = self.file_size, self.crop
        if size is not None and not (len(size) == 2 and all(0 < s < math.inf for s in size)):
            raise InputError("must be two positive lengths: width, height", "surface.file_size")
        if crop is not None and not (
            len(crop) == 4
            and all(map(math.isfinite, crop))
            and crop[0] < crop[1]
            and crop[2] < crop[3]
        ):
            message = "must be x_min, x_max, y_min, y_max, each minimum below its maximum"
            raise InputError(message, "surface.crop")

    def head(self, count: int = -1) -> bytes:
        """The first bytes, to tell its format. Empty if it is unreadable: the reader says why."""
        try:
            with open(self.path, "rb") as file:
                return file.read(count)
        except OSError:
            return b""

    def error(self, message: str, key: str = "height_file", line: int | None = None) -> InputError:
        where = self.path.name if line is None else f"{self.path.name}, line {line}"
        return InputError(f"{where}: {message}", f"surface.{key}")

    def refuse_keys_not_for(self, file_format: str) -> None:
        """A key that would have no effect means that the file is not what its user thinks."""
        for key, formats in _ONLY_FOR.items():
            if file_format not in formats and getattr(self, key) != getattr(SurfaceFile, key):
                hint = "; file_size gives a matrix its extent" if key == "file_xy_unit" else ""
                raise self.error(
                    f"it is read as format {file_format}, and {key} is only for "
                    f"{', '.join(formats)}{hint}",
                    key,
                )
