"""Reading a run's directory, finished or still being written."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.analysis.reading import read_results
from parqlb.arguments import require_type
from parqlb.diagnostics.patch import Patch
from parqlb.errors import InputError, Notice, warn
from parqlb.findings import Finding, Findings, stored_findings
from parqlb.kinds.evolution.foreseen import foreseen_warnings
from parqlb.kinds.evolution.survey import Survey, survey
from parqlb.model.cells import has_steps
from parqlb.results.base import Results
from parqlb.signatures import wrap_signature
from parqlb.storage.directory import RESULTS_NAME, SERIES_NAME, RunDirectory
from parqlb.storage.hdf5 import ForeignFileError, blaming, open_file, read_attributes
from parqlb.storage.series import read_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parqlb.deck import Deck
    from parqlb.model.sheet import Sheet

SAMPLED_STEPS = (
    "it was run by a release that moved each sharp step in U or M by up to half a cell. Run it "
    "again with --overwrite for exact edges"
)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state at one time, as ``Run.snapshots`` and ``Run.final`` give it. It is read on demand.

    Public members: the attributes, ``psi``, ``density`` and ``plot``.

    Attributes
    ----------
    path : Path
        Its HDF5 file.
    time : float
        In fs in physical units.
    step : int
        The steps taken until then.
    x, y : ndarray
        The coordinates of the nx rows and the ny columns, in nm in physical units.

    Examples
    --------
    On a flat sheet a step takes Δx/v_F, here 200/512. The run is that of ``open_run``.

    >>> import parqlb
    >>> run = parqlb.open_run("runs/flat")
    >>> run.final.step, run.final.time
    (2560, 1000.0)
    """

    path: Path
    time: float
    step: int
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def psi(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Read Ψ.

        Parameters
        ----------
        stride : int or tuple of int, optional
            Read only every so-many-th site, or (along x, along y), to save memory.

        Returns
        -------
        complex ndarray of shape (4, nx, ny), before the stride
            In 1/nm in physical units. (ψ1, ψ4) is valley K and (ψ2, ψ3) is K′; ψ1 and ψ2 live on
            sublattice A.

        Examples
        --------
        A state that starts in valley K never reaches K′. The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> psi = run.final.psi(stride=4)
        >>> psi.shape, bool(psi[1:3].any())
        ((4, 128, 1), False)
        """
        return self.psi_on(_strided(stride))

    def density(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Read the probability density Ψ†Ψ.

        Parameters
        ----------
        stride : int or tuple of int, optional
            Read only every so-many-th site, or (along x, along y), to save memory.

        Returns
        -------
        ndarray of shape (nx, ny), before the stride
            Per area of the sheet: in 1/nm² in physical units.

        Examples
        --------
        The norm stays 1. The run is that of ``open_run``, whose cells have the side 200/512.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> print((run.final.density().sum() * (200 / 512) ** 2).round(9))
        1.0
        """
        return np.sum(np.abs(self.psi(stride)) ** 2, axis=0)

    @wrap_signature
    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        zoom: tuple[float, float, float, float] | None = None,
    ) -> Figure:
        """Draw Ψ†Ψ under the contours of the height at that time, or as a curve if ny = 1.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        valley : {"K", "Kp"}, optional
            Draw only this valley.
        sublattice : {"A", "B"}, optional
            Draw only this sublattice.
        zoom : tuple of float, optional
            Draw only the part (x0, x1, y0, y1), in nm in physical units.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        The packet starts at x = 0. The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> figure = run.snapshots[0].plot("start.png")
        >>> x, density = figure.axes[0].lines[0].get_data()
        >>> print(x[density.argmax()])
        0.0
        """
        from parqlb.analysis.plots.states import density_figure
        from parqlb.analysis.signals import describe_selection, select_components
        from parqlb.results.plots.style import AxisUnits, save

        name = ", ".join(describe_selection(valley, sublattice))
        parts = {name: select_components(valley, sublattice)}
        run, sheet = _run_of(self.path), None
        try:
            sheet = run.deck().sheet()
        except InputError as error:  # a run from a cluster may have left its height file behind
            warn(f"the contours of the height are left out: {error}", Notice)
        return save(density_figure(self, parts, AxisUnits.of(run.attributes), sheet, zoom), path)

    def psi_on(self, sites: tuple[slice, slice]) -> np.ndarray:
        return _read(self.path, (), sites)

    def rows(self, rows: range) -> np.ndarray:
        """Ψ on the rows, of shape (4, len(rows), ny). Rows beyond an edge wrap around."""
        wanted, order = np.unique(np.mod(rows, len(self.x)), return_inverse=True)
        with blaming(self.path), open_file(self.path) as file:
            return file["psi"][:, wanted][:, order]


@dataclass(frozen=True, eq=False)
class EnergyMap:
    """The part of the state at one energy, as ``Run.maps`` gives it. It is read on demand.

    It is the mean of exp(iEt/ħ) Ψ(t) under a Hann window over the run. A stationary state of that
    energy comes out with its amplitude in Ψ(0), and one further than 4πħ/T from it is suppressed.

    Public members: the attributes, ``psi`` and ``plot``.

    Attributes
    ----------
    path : Path
        The HDF5 file of all the run's maps.
    index : int
        Its place in ``output.map_energies``, from 0.
    energy : float
        In meV in physical units.
    x, y : ndarray
        The coordinates of the nx rows and the ny columns, in nm in physical units.

    Examples
    --------
    The run is that of ``open_run``, which maps the first Landau level.

    >>> import parqlb
    >>> run = parqlb.open_run("runs/flat")
    >>> run.maps[0].energy
    0.1414
    """

    path: Path
    index: int
    energy: float
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)

    def psi(self, stride: int | tuple[int, int] = 1) -> np.ndarray:
        """Read this part of Ψ, which is not normalised.

        Parameters
        ----------
        stride : int or tuple of int, optional
            Read only every so-many-th site, or (along x, along y), to save memory.

        Returns
        -------
        complex ndarray of shape (4, nx, ny), before the stride
            In 1/nm in physical units, with the components of a snapshot.

        Examples
        --------
        In the first Landau level, ψ1 is a Gaussian whose density has the variance 1/2B = 50.
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> level = run.maps[0]
        >>> density = abs(level.psi()[0, :, 0]) ** 2
        >>> print((density @ level.x**2 / density.sum()).round())
        50.0
        """
        return self.psi_on(_strided(stride))

    @wrap_signature
    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        zoom: tuple[float, float, float, float] | None = None,
    ) -> Figure:
        """Draw this part's density over its maximum, as a curve if ny = 1.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        valley : {"K", "Kp"}, optional
            Draw only this valley.
        sublattice : {"A", "B"}, optional
            Draw only this sublattice.
        zoom : tuple of float, optional
            Draw only the part (x0, x1, y0, y1), in nm in physical units.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        On sublattice B the first Landau level peaks one magnetic length, 10, from its centre.
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> figure = run.maps[0].plot("level.png", sublattice="B")
        >>> x, density = figure.axes[0].lines[0].get_data()
        >>> print(abs(x[density.argmax()]).round())
        10.0
        """
        from parqlb.analysis.plots.states import energy_maps_figure
        from parqlb.analysis.signals import select_components
        from parqlb.results.plots.style import AxisUnits, save

        components = select_components(valley, sublattice)
        units = AxisUnits.of(_run_of(self.path).attributes)
        return save(energy_maps_figure([self], components, units, zoom), path)

    def psi_on(self, sites: tuple[slice, slice]) -> np.ndarray:
        return _read(self.path, (self.index,), sites)


@dataclass(frozen=True, eq=False)
class Run:
    """A run's time series and the states that it has saved, as ``open_run`` returns them.

    All is in the run's units: nm, fs, meV and T in physical ones.

    Public members: the attributes, ``finished``, ``warnings``, ``snapshots``, ``final``, ``maps``
    and ``plot``.

    Attributes
    ----------
    series : dict of str to ndarray
        The datasets of series.h5, such as "time", "norm" and "autocorrelation", with one row for
        each sample. It is empty unless the run is an evolution.
    attributes : mapping
        The attributes of that file or of results.h5, such as "units", "nx", "dt" and "b".
    directory : Path
        Where the run is.
    results : SpectrumResults, Eigenstates or None
        What a run of another ``run.kind`` has found. None for an evolution.

    Examples
    --------
    The unitary scheme keeps the norm. The run is that of ``open_run``.

    >>> import parqlb
    >>> run = parqlb.open_run("runs/flat")
    >>> print(run.attributes["scheme"], run.series["norm"][-1].round(9))
    unitary 1.0
    """

    series: dict[str, np.ndarray] = field(repr=False)
    attributes: Mapping[str, Any] = field(repr=False)
    directory: Path | None = None
    results: Results | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        return "the run" if self.directory is None else str(self.directory)

    @property
    def finished(self) -> bool:
        """Whether the run had reached its end when it was opened.

        Returns
        -------
        bool
            False if it was still going, or had stopped early.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> run.finished
        True
        """
        return bool(self.attributes.get("finished", True))

    @property
    def valleys(self) -> list[str]:
        """Those of "K" and "Kp" in which the run has a state."""
        if self.results is not None:
            return self.results.valleys
        norms = self.series.get("valley_norm", np.zeros((1, 2)))[0]
        return [name for name, norm in zip(("K", "Kp"), norms, strict=True) if norm > 0]

    @property
    def sublattice(self) -> str:
        """A or B, if the run is known to start on that one alone, and else empty."""
        own = self.attributes.get("initial_sublattice")
        return own or self.physics.get("initial.sublattice", "")

    @property
    def moving_keys(self) -> str:
        """Those of the fields that depend on time, joined by ", "; empty for a static run."""
        return self.attributes.get("time_dependent", "")

    @property
    def physics(self) -> dict[str, str]:
        """The deck's values that define the problem, by "section.key"; empty without a deck."""
        return json.loads(self.attributes.get("physics", "{}"))

    @property
    def warnings(self) -> list[str]:
        """What may spoil the result.

        Returns
        -------
        list of str
            All that the run has warned of.

        Examples
        --------
        The run is that of ``open_run``, which its lattice resolves well.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> run.warnings
        []
        """
        return [finding.text for finding in self.findings]

    @property
    def findings(self) -> list[Finding]:
        found = Findings(is_issued=False)
        found.add([*stored_findings(self.attributes), *self._surveyed[1]])
        return list(found)

    @property
    def survey(self) -> Survey | None:
        return self._surveyed[0]

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the series against time: the norm, the autocorrelation, probes and observables.

        A run that is no evolution draws its ``results``.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> figure = run.plot("series.png")
        >>> figure.axes[0].get_ylabel()
        'norm − 1'
        """
        from parqlb.analysis.plots.series import series_figure
        from parqlb.results.plots.style import save

        if self.results is not None:
            return self.results.plot(path)
        return save(series_figure(self), path)

    def repeat_warnings(self) -> list[str]:
        """Issue the warnings of a run on disk, under its name; a Simulation has issued its own."""
        if self.directory is None:
            return self.warnings
        for text in self.warnings:
            warn(f"{self.name}: {text}")
        return self.warnings

    def deck(self) -> Deck:
        from parqlb.deck import parse_deck

        if not self.attributes.get("deck"):
            raise InputError(f"{self.name} was not made from a deck")
        return parse_deck(
            self.attributes["deck"], self.directory or ".", name=f"the deck of {self.name}"
        )

    @cached_property
    def _surveyed(self) -> tuple[Survey | None, list[Any]]:
        """The survey in the files or, for a run of release 0.1, that of its deck; and warnings."""
        if "survey" in self.attributes:
            return Survey.read(self.attributes["survey"]), []
        if self.results is not None or not self.attributes.get("deck"):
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
        return found, [*foreseen, *[SAMPLED_STEPS] * stepped]

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        """The states at step 0 and at every ``output.snapshot_every`` steps.

        Returns
        -------
        list of Snapshot
            By rising time; empty if the deck asks for none.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> [snapshot.time for snapshot in run.snapshots]
        [0.0, 500.0, 1000.0]
        """
        paths = RunDirectory(self.directory).snapshots() if self.directory else {}
        return [_open_snapshot(path) for path in paths.values()]

    @cached_property
    def final(self) -> Snapshot | None:
        """The state at the end.

        Returns
        -------
        Snapshot or None
            None until the run has finished.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> run.final.time
        1000.0
        """
        path = self._existing("final.h5")
        return _open_snapshot(path) if path else None

    @cached_property
    def maps(self) -> list[EnergyMap]:
        """The state at each of ``output.map_energies``.

        Returns
        -------
        list of EnergyMap
            Empty until the run has finished.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> run = parqlb.open_run("runs/flat")
        >>> [state.energy for state in run.maps]
        [0.1414]
        """
        path = self._existing("maps.h5")
        if path is None:
            return []
        with blaming(path), open_file(path) as file:
            x, y, energies = file["x"][:], file["y"][:], file["energy"][:].tolist()
        return [EnergyMap(path, index, energy, x, y) for index, energy in enumerate(energies)]

    def _existing(self, name: str) -> Path | None:
        path = self.directory / name if self.directory else None
        return path if path and path.is_file() else None


@dataclass(frozen=True, eq=False)
class SimulatedRun(Run):
    """That of a Simulation, which has its sheet in place of a deck."""

    sheet: Sheet | None = field(default=None, repr=False)


def open_run(directory: str | PathLike[str]) -> Run:
    """Read a run that the ``parqlb`` command wrote or is still writing, as far as it has got.

    It needs neither MPI nor numba. Saved states are read only on demand.

    Parameters
    ----------
    directory : str or path
        The run's directory, or its series.h5 or results.h5.

    Returns
    -------
    Run
        In the run's units.

    Examples
    --------
    First the command runs a flat sheet in the field B = 0.01, in natural units, which takes a
    second. Other examples use this run too.

    >>> import subprocess, sys, parqlb
    >>> def command(words):  # the same as "parqlb WORDS" in a shell
    ...     subprocess.run([sys.executable, "-m", "parqlb", *words.split()], check=True)
    >>> command("--example flat")
    >>> command("flat.ini --resume output.snapshot_every=1280 output.map_energies=0.1414")
    >>> run = parqlb.open_run("runs/flat")
    >>> print(run.finished, run.series["time"][-1], run.attributes["b"])
    True 1000.0 0.01
    """
    require_type(directory, str | PathLike, "a path", "directory")
    path = Path(directory)
    if not (path.name in (SERIES_NAME, RESULTS_NAME) and path.is_file()):
        path /= SERIES_NAME if (path / SERIES_NAME).is_file() else RESULTS_NAME
    if not path.is_file():
        cause = f"it holds no {SERIES_NAME} or {RESULTS_NAME}"
        cause = cause if path.parent.is_dir() else "it is not a directory"
        raise InputError(f"{directory} is not a run: {cause}")
    with blaming(path):
        if path.name == SERIES_NAME:
            return Run(*read_series(path), path.parent)
        try:
            results = read_results(path)
        except ForeignFileError as error:
            raise InputError(f"{directory} is not a run: {error}") from error
        return Run({}, results.attributes, path.parent, results)


def as_run(source: Any) -> Run:
    """An evolution from its Run, its directory, or its Simulation (then a collective call)."""
    if isinstance(source, str | PathLike):
        source = open_run(source)
    if isinstance(source, Run):
        if source.results is not None:
            raise InputError(
                f"{source.name} has run.kind = {source.results.calculation}, and so no time series "
                "to analyse. Its numbers are in parqlb.open_run(directory).results"
            )
        return source
    if isinstance(source, Results):
        raise InputError(
            "must be an evolution. The .results of another kind hold their own peaks()", "run"
        )
    if not callable(getattr(source, "series", None)):
        raise InputError(f"must be a run, its directory or a Simulation, not {source!r:.60}", "run")
    source.measure_errors()
    return SimulatedRun(source.series(), source.attributes(), sheet=source.sheet)


def _run_of(path: Path) -> Run:
    """What a file of states says of its run, which is all but the series."""
    with blaming(path), open_file(path) as file:
        return Run({}, read_attributes(file), path.parent)


def _open_snapshot(path: Path) -> Snapshot:
    with blaming(path), open_file(path) as file:
        time, step = float(file.attrs["time"]), int(file.attrs["step"])
        return Snapshot(path, time, step, file["x"][:], file["y"][:])


def _strided(stride: int | tuple[int, int]) -> tuple[slice, slice]:
    along_x, along_y = stride if isinstance(stride, tuple) else (stride, stride)
    return np.s_[::along_x, ::along_y]


def _read(path: Path, index: tuple[int, ...], sites: tuple[slice, slice]) -> np.ndarray:
    with blaming(path), open_file(path) as file:
        return file["psi"][(*index, slice(None), *sites)]
