"""A run's directory, opened for reading whether or not it has finished."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.analysis import series as of_series
from parqlb.analysis.saved_states import EnergyMap, Snapshot, open_maps, open_snapshot, stored_deck
from parqlb.arguments import require_type
from parqlb.diagnostics.patch import Patch
from parqlb.errors import InputError, warn
from parqlb.findings import Finding, Findings, stored_findings
from parqlb.kinds import KINDS
from parqlb.kinds.evolution.foreseen import Survey, foreseen_warnings, survey
from parqlb.kinds.evolution.psi_error import with_grid_error
from parqlb.model.cells import has_steps
from parqlb.model.sector import VALLEY_COMPONENTS
from parqlb.results.base import Results
from parqlb.results.export import CLASS_ATTRIBUTE
from parqlb.results.plots import style
from parqlb.results.result import Array, Result
from parqlb.results.stored import Recorded
from parqlb.results.tables import MOST_ROWS
from parqlb.results.text import write_csv
from parqlb.storage.directory import RESULTS_NAME, SERIES_NAME, RunDirectory
from parqlb.storage.hdf5 import ForeignFileError, blaming, open_file, verified_attributes
from parqlb.storage.results import read_datasets
from parqlb.storage.series import read_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parqlb.deck import Deck
    from parqlb.model.sheet import Sheet

_SAMPLED_STEPS = Finding(
    "sampled_steps",
    "it was run by a release that moved each sharp step in U or M by up to half a cell. Run it "
    "again with --overwrite for exact edges",
)


@dataclass(frozen=True, eq=False, repr=False)
class Run(Recorded, Result):
    """The contents of a run's files, as ``open_run`` returns them.

    An evolution has a time series and saved states, and a run of another kind has ``results``. All
    is in the run's units: nm, fs, meV and T in physical ones.

    Public members: the attributes, ``finished``, ``warnings``, ``snapshots``, ``final``, ``maps``,
    ``table``, ``plot``, ``to_csv``, ``save`` and ``to_xarray``. For a run that is not an evolution,
    the last five are those of its ``results``.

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
    The unitary scheme keeps the norm. The run is that of ``open_run``, which warned of nothing.

    >>> import parqlb
    >>> run = parqlb.open_run("runs/flat")
    >>> print(run.attributes["scheme"], run.series["norm"][-1].round(9))
    unitary 1.0
    >>> [snapshot.time for snapshot in run.snapshots], run.warnings
    ([0.0, 500.0, 1000.0], [])
    """

    series: dict[str, np.ndarray]
    attributes: Mapping[str, Any]
    directory: Path | None = None
    results: Results | None = None

    @property
    def name(self) -> str:
        return "the run" if self.directory is None else str(self.directory)

    @property
    def valleys(self) -> list[str]:
        """The names of the valleys in which an evolution has a state."""
        norms = self.series.get("valley_norm", np.zeros((1, 2)))[0]
        return [name for name, norm in zip(VALLEY_COMPONENTS, norms, strict=True) if norm > 0]

    @property
    def sublattice(self) -> str:
        """The sublattice "A" or "B", if the run is known to start on it alone, and else ""."""
        own = self.attributes.get("initial_sublattice")
        return own or self.physics.get("initial.sublattice", "")

    @property
    def moving_keys(self) -> str:
        """The keys of the fields that depend on time, joined by ", "; empty if none does."""
        return self.attributes.get("time_dependent", "")

    @property
    def physics(self) -> dict[str, str]:
        """The deck's values that define the problem, by "section.key"; empty without a deck."""
        return json.loads(self.attributes.get("physics", "{}"))

    @property
    def findings(self) -> list[Finding]:
        """The stored findings, and those that a survey adds to a run of release 0.1."""
        found = Findings(is_issued=False)
        found.add([*stored_findings(self.attributes), *self._surveyed[1]])
        return list(found)

    @property
    def survey(self) -> Survey | None:
        """An evolution's survey of its sheet, for the labels and errors of levels."""
        return self._surveyed[0]

    def table(self, *, rows: int | None = MOST_ROWS) -> str:
        """Return what an evolution has recorded, at its start, at its end and on average.

        Its levels are in the table of ``landau_levels``.

        Parameters
        ----------
        rows : int or None, optional
            The most rows. None lists all. With the default, the table has at most 26 lines.

        Returns
        -------
        str
            The table, which names its units.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> print(parqlb.open_run("runs/flat").table().splitlines()[2].split()[:3])
        ['probability', '1.0000', '1.0000']
        """
        if self.results is not None:
            return self.results.table(rows=rows)
        ending = of_series.final_moments(self.series, self.attributes, lambda: self.final)
        return of_series.table(self.name, self.series, self.attributes, ending, rows)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the series as CSV, with one row for each sample.

        Parameters
        ----------
        path : str or path
            The file to write. A column such as position_0 or probes_0_3_re is one entry of a
            dataset, or the real part of one, in the run's units.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb, pathlib
        >>> parqlb.open_run("runs/flat").to_csv("series.csv")
        >>> pathlib.Path("series.csv").read_text().split(",")[:3]
        ['step', 'time', 'autocorrelation_re']
        """
        if self.results is not None:
            return self.results.to_csv(path)
        return write_csv(path, [of_series.flattened(self.series)])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the series against time: observables, absorption, probes and the autocorrelation.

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
        >>> figure = parqlb.open_run("runs/flat").plot("series.png")
        >>> figure.axes[-1].get_title("left")
        'overlap with the start'
        """
        if self.results is not None:
            return self.results.plot(path)
        return style.save(of_series.figure(self.series, self.attributes), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the series and the attributes to one HDF5 file, which ``open_result`` reads.

        The saved states stay in the run's directory.

        Parameters
        ----------
        path : str or path
            The file to write, such as "kept.h5". The numbers keep the run's units.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> parqlb.open_run("runs/flat").save("kept.h5")
        >>> parqlb.open_result("kept.h5")
        <Run: evolution to t = 1000>
        """
        if self.results is not None:
            return self.results.save(path)
        return super().save(path)

    def headline(self) -> str:
        where = "" if self.directory is None else f" in {self.directory}"
        if self.results is not None:
            return f"Run{where}: {self.results.headline()}"
        end = f"{self.series['time'][-1]:.6g}{' fs' * (self.units == 'physical')}"
        return f"Run{where}: evolution to t = {end}{'' if self.finished else ', unfinished'}"

    def arrays(self) -> dict[str, Array]:
        if self.results is not None:
            return self.results.arrays()
        return of_series.arrays(self.series, self.attributes)

    def metadata(self) -> Mapping[str, Any]:
        return self.attributes if self.results is None else self.results.metadata()

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any]) -> Run:
        series = {name: each for name, each in arrays.items() if name not in of_series.COORDINATES}
        return Run(series, {name: each for name, each in metadata.items() if name != "result"})

    def repeat_warnings(self) -> list[str]:
        """Return the warnings, and issue them under the run's name unless a Simulation has."""
        if self.directory is not None:
            for text in self.warnings:
                warn(f"{self.name}: {text}")
        return self.warnings

    def deck(self) -> Deck:
        return stored_deck(self.attributes, self.directory)

    @cached_property
    def _surveyed(self) -> tuple[Survey | None, list[Finding]]:
        """The survey, and what it adds to the findings. Release 0.1 stored only the deck."""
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
            text = f"its labels and errors assume a smooth sheet in the field b: {error}"
            return None, [Finding("no_survey", text)]
        foreseen = foreseen_warnings(patch, initial, dt, self.attributes["scheme"])
        return found, [*foreseen, _SAMPLED_STEPS] if stepped else foreseen

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        """The states at step 0 and at every ``output.snapshot_every`` steps, by rising time."""
        paths = RunDirectory(self.directory).snapshots() if self.directory else {}
        return [open_snapshot(path) for path in paths.values()]

    @cached_property
    def final(self) -> Snapshot | None:
        """The state at the end, which is None until the run has finished."""
        path = self._existing("final.h5")
        return open_snapshot(path) if path else None

    @cached_property
    def maps(self) -> list[EnergyMap]:
        """The state at each of ``output.map_energies``; empty until the run has finished."""
        path = self._existing("maps.h5")
        return open_maps(path) if path else []

    def _existing(self, name: str) -> Path | None:
        path = self.directory / name if self.directory else None
        return path if path and path.is_file() else None


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedRun(Run):
    """The run of a Simulation, which has its sheet in place of a deck."""

    sheet: Sheet | None = None


def open_run(directory: str | PathLike[str]) -> Run:
    """Read a run that the ``parqlb`` command wrote or is still writing, as far as it has got.

    It needs neither MPI nor numba. Saved states are read only on demand.

    Parameters
    ----------
    directory : str or path
        The run's directory, its series.h5, or a file of results under any name.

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
    if not path.is_file():
        path /= SERIES_NAME if (path / SERIES_NAME).is_file() else RESULTS_NAME
    if not path.is_file():
        cause = f"it holds no {SERIES_NAME} or {RESULTS_NAME}"
        cause = cause if path.parent.is_dir() else "it is not a directory"
        raise InputError(f"{directory} is not a run: {cause}")
    with blaming(path):
        if path.name == SERIES_NAME:
            series, attributes = read_series(path)
            return Run(with_grid_error(series, attributes), attributes, path.parent)
        try:
            results = read_results(path)
        except ForeignFileError as error:
            raise InputError(f"{directory} is not a run: {error}") from error
        return Run({}, results.attributes, path.parent, results)


def as_run(source: Any) -> Run:
    """Return an evolution from its Run, its directory, or its Simulation (a collective call)."""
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


def results_from(
    datasets: Mapping[str, Any],
    attributes: Mapping[str, Any],
    sheet: Sheet | None = None,
    directory: Path = Path(),
) -> Any:
    """Return a run's `Results`. Without a sheet, they build it from the deck when they need it."""
    of_deck = partial(_sheet_of_deck, attributes.get("deck"), directory)
    kind = KINDS[attributes["calculation"]]
    return kind.results_class().of(datasets, attributes, sheet or of_deck)


def read_results(path: Path) -> Results:
    """Return the `Results` in a file. The large datasets stay there until they are used."""
    with open_file(path) as file:
        attributes = verified_attributes(file)
        if saved := attributes.get(CLASS_ATTRIBUTE):
            raise InputError(f"{path} holds a saved {saved!s:.60}: read it with parqlb.open_result")
        if "calculation" not in attributes:
            raise ForeignFileError(f"{path} has no attribute calculation")
        if (name := attributes["calculation"]) not in KINDS:
            raise InputError(f"this parqlb cannot read a run of kind {name!r:.60}: upgrade it")
        datasets = read_datasets(path, file, KINDS[name].results_class().LARGE)
    return results_from(datasets, attributes, directory=path.parent)


def _sheet_of_deck(text: str | None, directory: Path) -> Sheet:
    from parqlb.deck import parse_deck

    if not text:
        raise InputError("the run was not made from a deck")
    return parse_deck(text, directory, name="the run's deck").sheet()
