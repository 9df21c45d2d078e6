"""Reading a run's directory, finished or still being written."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError, warn
from parqlb.physics.patch import Patch
from parqlb.physics.steps import has_steps
from parqlb.physics.survey import Survey, survey
from parqlb.physics.warnings import foreseen_warnings
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.series import read_series

if TYPE_CHECKING:
    from parqlb.deck import Deck

SAMPLED_STEPS = (
    "it was run by a release that moved each sharp step in U or M by up to half a cell. Run it "
    "again with --overwrite for exact edges"
)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Ψ on the lattice at one time. `stride` reads every so-many-th site, or (along x, along y)."""

    path: Path
    time: float
    step: int
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def psi(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Of shape (4, nx, ny), before the stride."""
        return _read_strided(self.path, (), stride)

    def density(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Ψ†Ψ, of shape (nx, ny) before the stride."""
        return np.sum(np.abs(self.psi(stride)) ** 2, axis=0)

    def rows(self, rows: range) -> np.ndarray:
        """Ψ on the rows, of shape (4, len(rows), ny). Rows beyond an edge wrap around."""
        wanted, order = np.unique(np.mod(rows, len(self.x)), return_inverse=True)
        with _blaming(self.path), open_file(self.path) as file:
            return file["psi"][:, wanted][:, order]


@dataclass(frozen=True, eq=False)
class EnergyMap:
    """The part of the state at one energy, accumulated during the run."""

    path: Path
    index: int
    energy: float
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def psi(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Of shape (4, nx, ny), before the stride."""
        return _read_strided(self.path, (self.index,), stride)


@dataclass(frozen=True, eq=False)
class Run:
    """A run's time series and attributes; with a `directory`, also the states saved there."""

    series: dict[str, np.ndarray] = field(repr=False)
    attributes: Mapping[str, Any] = field(repr=False)
    directory: Path | None = None

    @property
    def name(self) -> str:
        return "the run" if self.directory is None else str(self.directory)

    @property
    def finished(self) -> bool:
        return bool(self.attributes.get("finished", True))

    @property
    def valleys(self) -> list[str]:
        """Those of "K" and "Kp" in which the run has a state."""
        norms = self.series.get("valley_norm", np.zeros((1, 2)))[0]
        return [name for name, norm in zip(("K", "Kp"), norms, strict=True) if norm > 0]

    @property
    def sublattice(self) -> str:
        """A or B, if the run is known to start on that one alone, and else empty."""
        own = self.attributes.get("initial_sublattice")
        return own or self.physics.get("initial.sublattice", "")

    @property
    def physics(self) -> dict[str, str]:
        """The deck's values that define the problem, by "section.key"; empty without a deck."""
        return json.loads(self.attributes.get("physics", "{}"))

    @property
    def warnings(self) -> list[str]:
        """What may spoil the result: all that the run has warned of."""
        return json.loads(self.attributes.get("warnings", "[]")) + self._surveyed[1]

    @property
    def survey(self) -> Survey | None:
        return self._surveyed[0]

    def repeat_warnings(self) -> list[str]:
        """Issue the warnings of a run on disk, under its name; a Simulation has issued its own."""
        if self.directory is None:
            return self.warnings
        for text in self.warnings:
            warn(f"{self.name}: {text}")
        return self.warnings

    def deck(self) -> "Deck":
        from parqlb.deck import parse_deck

        if not self.attributes.get("deck"):
            raise InputError(f"{self.name} was not made from a deck")
        return parse_deck(
            self.attributes["deck"], self.directory or ".", name=f"the deck of {self.name}"
        )

    @cached_property
    def _surveyed(self) -> tuple[Survey | None, list[str]]:
        """The survey in the files or, for a run of release 0.1, that of its deck; and warnings."""
        if "survey" in self.attributes:
            return Survey.read(self.attributes["survey"]), []
        if not self.attributes.get("deck"):
            return None, []
        try:
            deck = self.deck()
            initial = deck.initial_state()
            sheet = initial.adapt(deck.sheet())
            patch = Patch(sheet, initial, initial.valleys)
            stepped = has_steps(sheet)
            dt = self.attributes["dt"] / sheet.units.time_scale
            found = survey(patch, dt, stepped, averages_steps=False)
        except InputError as error:
            return None, [f"its labels and errors assume a smooth sheet in the field b: {error}"]
        foreseen = foreseen_warnings(patch, initial, dt, self.attributes["scheme"])
        return found, foreseen + [SAMPLED_STEPS] * stepped

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        paths = RunDirectory(self.directory).snapshots() if self.directory else {}
        return [_open_snapshot(path) for path in paths.values()]

    @cached_property
    def final(self) -> Snapshot | None:
        path = self._existing("final.h5")
        return _open_snapshot(path) if path else None

    @cached_property
    def maps(self) -> list[EnergyMap]:
        path = self._existing("maps.h5")
        if path is None:
            return []
        with _blaming(path), open_file(path) as file:
            x, y, energies = file["x"][:], file["y"][:], file["energy"][:].tolist()
        return [EnergyMap(path, index, energy, x, y) for index, energy in enumerate(energies)]

    def _existing(self, name: str) -> Path | None:
        path = self.directory / name if self.directory else None
        return path if path and path.is_file() else None


def open_run(directory: str | PathLike[str]) -> Run:
    """Read the series so far of the run in `directory`. States are read only on demand."""
    require_type(directory, str | PathLike, "a path", "directory")
    path = Path(directory)
    if not (path.name == "series.h5" and path.is_file()):
        path = RunDirectory(path).series
    if not path.is_file():
        cause = "it holds no series.h5" if path.parent.is_dir() else "it is not a directory"
        raise InputError(f"{directory} is not a run: {cause}")
    with _blaming(path):
        return Run(*read_series(path), path.parent)


def as_run(source: Any) -> Run:
    """A Run from itself, from a directory, or from a Simulation (then a collective call)."""
    if isinstance(source, Run):
        return source
    if isinstance(source, str | PathLike):
        return open_run(source)
    if not callable(getattr(source, "series", None)):
        raise InputError(f"must be a run, its directory or a Simulation, not {source!r:.60}", "run")
    return Run(source.series(), source.attributes())


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _open_snapshot(path: Path) -> Snapshot:
    with _blaming(path), open_file(path) as file:
        time, step = float(file.attrs["time"]), int(file.attrs["step"])
        return Snapshot(path, time, step, file["x"][:], file["y"][:])


def _read_strided(path: Path, index: tuple[int, ...], stride: int | tuple[int, int]) -> np.ndarray:
    along_x, along_y = stride if isinstance(stride, tuple) else (stride, stride)
    with _blaming(path), open_file(path) as file:
        return file["psi"][(*index, slice(None), np.s_[::along_x], np.s_[::along_y])]
