"""`DensityOfStates` is what `density_of_states` returns."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar
from warnings import catch_warnings, simplefilter

import numpy as np

from parqlb.analysis import level_arrays
from parqlb.analysis.level_figures import Curve, dos_figure
from parqlb.analysis.level_results import Levels
from parqlb.analysis.level_tables import Count, Counts, density_table
from parqlb.arguments import checked_range, plural, wrap_signature
from parqlb.errors import ResolutionWarning
from parqlb.results.plots.style import AxisUnits, save
from parqlb.results.result import Array, Result
from parqlb.results.tables import MOST_ROWS
from parqlb.results.text import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOTAL = "total"
_SINGLE_VALUES = "broadening", "is_local", "is_column", "drive_energy", "units"


@wrap_signature
@dataclass(frozen=True, repr=False)
class DensityOfStates(Result):
    """A density of states (DOS) or a local one (LDOS), as ``density_of_states`` returns it.

    Spin is not counted. Energies are in meV and lengths in nm if the runs have physical units.

    Public members: the attributes, ``density``, ``error``, ``states_between``, ``table``,
    ``plot``, ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    energy : ndarray
        Evenly spaced energies, over all that the samples resolve. The curve follows the continuum
        only within about ħv_F/Δx of the mean potential, and ``plot`` keeps to that part.
    samples : ndarray of shape (runs, energies)
        The curve of each run.
    broadening : float
        The standard deviation of a single line, an energy.
    is_local : bool
        Whether it is an LDOS, from ``PointState`` runs.
    is_column : bool
        Whether ny = 1. It then holds only the states of k_y = 0, and an LDOS is per length.
    parts : tuple of str
        For each run, its valleys and sublattice. The runs of one part are averaged, and the parts
        are added.
    warnings : tuple of str
        What may spoil the result.
    drive_energy : float or None
        ħω, if the runs have a periodic drive. ``energy`` is then the quasi-energy, within ±ħω/2.
    units : str
        "natural" or "physical".
    valleys : mapping of str to DensityOfStates
        The own curves of "K" and "Kp" if it holds both, and else empty.

    Examples
    --------
    A run of length T = 100 allows the broadening πħ/T.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
    >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
    >>> simulation.advance(time=100)
    >>> ldos = parqlb.density_of_states(simulation)
    >>> ldos.is_local, round(float(ldos.broadening), 3)
    (True, 0.031)
    """

    energy: np.ndarray
    samples: np.ndarray
    broadening: float
    is_local: bool
    is_column: bool = False
    parts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    drive_energy: float | None = None
    units: str = "natural"
    valleys: Mapping[str, DensityOfStates] = field(default_factory=dict)

    # The levels take longer to find than the curve, so this holds their recipe until they are used.
    _levels: ClassVar[Any] = Levels()

    @property
    def density(self) -> np.ndarray:
        """The states per meV at each ``energy``; for an LDOS also per nm², or per nm if ny = 1."""
        return np.sum([rows.mean(axis=0) for rows in self._by_part(self.samples)], axis=0)

    @property
    def error(self) -> np.ndarray | None:
        """The standard error of ``density``; None unless each of the ``parts`` has several runs."""
        groups = self._by_part(self.samples)
        if min(map(len, groups)) < 2:
            return None
        return np.sqrt(np.sum([rows.var(axis=0, ddof=1) / len(rows) for rows in groups], axis=0))

    def states_between(self, low: float = -math.inf, high: float = math.inf) -> float:
        """Return the integral of ``density`` between two energies.

        Parameters
        ----------
        low, high : float, optional
            In meV in physical units. By default all energies count.

        Returns
        -------
        float
            A number of states. For an LDOS it is per area, or per length if ny = 1.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
        >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
        >>> simulation.advance(time=100)
        >>> ldos = parqlb.density_of_states(simulation)
        >>> round(ldos.states_between(-0.5, 0.5), 3)
        0.159
        """
        return float(sum(counts.mean() for counts in self._by_part(self._counts(low, high))))

    def table(
        self, *, energy_range: tuple[float, float] | None = None, rows: int | None = MOST_ROWS
    ) -> str:
        """Return the text that ``parqlb-spectroscopy`` prints: the levels, or the lowest peaks.

        Parameters
        ----------
        energy_range : tuple of float, optional
            List only the peaks at these energies, in meV in physical units.
        rows : int or None, optional
            The most rows for one valley. None lists all, and each valley after their sum. With
            the default, the table has at most 26 lines.

        Returns
        -------
        str
            The table. A level's row holds its n, energy, error and states, in that order.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
        >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
        >>> simulation.advance(time=100)
        >>> print(parqlb.density_of_states(simulation).table().splitlines()[0])
        LDOS of the run, broadening 0.0314, in natural units, ħ = v_F = e = 1
        """
        levels, unit = self.levels(), f"states per {self._per}" if self.is_local else "states"
        parts = {"": (self, levels)} | {
            name: (self.valleys[name], own) for name, own in levels.valleys.items()
        }
        counts = {name: dos.states_per_level(own) for name, (dos, own) in parts.items()}
        shares = {name: dos.states_per_level(levels) for name, dos in self.valleys.items()}
        subject = levels.source.runs if len(self.samples) == 1 else f"{len(self.samples)} runs"
        heading = self._quantity + f" of {subject}" * bool(subject) + f", {self._broadening_text}"
        states = Counts(unit, self.states_between(), counts, shares)
        return density_table(heading, levels, states, energy_range, rows)

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        energy_range: tuple[float, float] | None = None,
        labels: bool = True,
    ) -> Figure:
        """Draw the curve, with its standard error as a band, as ``parqlb-spectroscopy`` does.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        energy_range : tuple of float, optional
            The lowest and highest energy to draw, in meV in physical units. By default they
            span the levels, or else the low energies, as far as the grid resolves them.
        labels : bool, optional
            Whether to mark each Landau level's n.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
        >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
        >>> simulation.advance(time=100)
        >>> ldos = parqlb.density_of_states(simulation)
        >>> figure = ldos.plot("ldos.png", energy_range=(-0.5, 0.5))
        >>> print(figure.axes[0].lines[0].get_ydata().mean().round(3))
        0.159
        """
        units = AxisUnits.named(self.units)
        quantity = "density of states", units.dos_label
        if self.is_local:
            quantity = "local density of states", units.ldos_label(self.is_column)
        curves = {name: Curve(d.energy, d.density, d.error) for name, d in self.curves().items()}
        figure = dos_figure(curves, self.levels(), quantity, self.broadening, energy_range, labels)
        return save(figure, path)

    def to_csv(
        self, path: str | PathLike[str], *, energy_range: tuple[float, float] | None = None
    ) -> None:
        """Write the curve as CSV, with its error and each valley's curve if it has those.

        Parameters
        ----------
        path : str or path
            The file to write.
        energy_range : tuple of float, optional
            Write only these energies, in meV in physical units. By default all are written, also
            those that the grid does not resolve.

        Examples
        --------
        >>> import parqlb, pathlib
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
        >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
        >>> simulation.advance(time=100)
        >>> parqlb.density_of_states(simulation).to_csv("ldos.csv", energy_range=(-0.5, 0.5))
        >>> print(pathlib.Path("ldos.csv").read_text().splitlines()[0])
        energy,ldos
        """
        low, high = (-np.inf, np.inf) if energy_range is None else checked_range(energy_range)
        energy = self.energy[(self.energy >= low) & (self.energy <= high)]
        axis = "quasi_energy" if self.drive_energy else "energy"
        columns = {f"{axis}_meV" if self.units == "physical" else axis: energy}
        for name, dos in self.curves().items():
            heading = self._quantity.lower() + ("" if dos is self else f"_{name}")
            for suffix, values in (("", dos.density), ("_error", dos.error)):
                if values is not None:
                    columns[heading + suffix] = np.interp(energy, dos.energy, values)
        write_csv(path, [columns])

    def headline(self) -> str:
        runs = plural(len(self.samples), "run")
        return f"DensityOfStates: {self._quantity} of {runs}, {self._broadening_text}"

    def arrays(self) -> dict[str, Array]:
        name, is_physical = self._quantity.lower(), self.units == "physical"
        unit = (f"1/(meV {self._per})" if self.is_local else "1/meV") * is_physical
        found = {"energy": Array(("energy",), self.energy, "meV" * is_physical)}
        for part, dos in self.curves().items():
            suffix = "" if dos is self else f"_{part}"
            found[f"samples{suffix}"] = Array((f"run{suffix}", "energy"), dos.samples, unit)
        for suffix, of in (("", lambda dos: dos.density), ("_error", lambda dos: dos.error)):
            if of(self) is not None:
                found[name + suffix] = Array(("energy",), of(self), unit)
            if self.valleys and of(self) is not None:
                rows = np.array([of(dos) for dos in self.valleys.values()])
                found[f"valley_{name}{suffix}"] = Array(("valley", "energy"), rows, unit)
        # The levels bring the coordinate "valley". Their energies are "level_energy", and so on.
        return found | level_arrays.arrays_of(self.levels(), prefix="level_")

    def metadata(self) -> Mapping[str, Any]:
        parts = {name: dos.parts for name, dos in self.curves().items()}
        own = {name: getattr(self, name) for name in _SINGLE_VALUES} | {"parts": json.dumps(parts)}
        return {**self.levels().metadata(), **own, "warnings": json.dumps(self.warnings)}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any]) -> DensityOfStates:
        shared: dict[str, Any] = {name: metadata.get(name) for name in _SINGLE_VALUES}
        shared |= {"energy": arrays["energy"], "warnings": tuple(json.loads(metadata["warnings"]))}
        parts = {name: tuple(each) for name, each in json.loads(metadata["parts"]).items()}
        total = cls(samples=arrays["samples"], parts=parts.pop(_TOTAL), **shared)
        valleys = {v: replace(total, samples=arrays[f"samples_{v}"], parts=parts[v]) for v in parts}
        levels = level_arrays.restored(Levels, arrays, metadata, prefix="level_")
        return replace(total, valleys=valleys).with_levels(levels)

    def __getstate__(self) -> dict[str, Any]:
        """Find the levels before pickling, since a simulation's sheet may hold functions."""
        return vars(self) | {"_levels": self.levels()}

    def curves(self) -> dict[str, DensityOfStates]:
        """Return this curve under the name "total", and then those of its valleys."""
        return {_TOTAL: self, **self.valleys}

    def levels(self) -> Levels:
        """Return the peaks and the Landau levels that its table lists and its picture marks."""
        found = self._levels
        if callable(found):
            with catch_warnings():
                simplefilter("ignore", ResolutionWarning)  # they were issued with this result
                found = found()
            object.__setattr__(self, "_levels", found)
        own = replace(found, units=self.units, drive_energy=self.drive_energy)
        return own.with_source(found.source)

    def with_levels(self, levels: Levels | Callable[[], Levels]) -> DensityOfStates:
        """Return a copy that has these levels, or a function that finds them."""

        def of_valley(name: str) -> Levels:
            return copy.levels().valleys.get(name, Levels())

        valleys = {v: dos.with_levels(partial(of_valley, v)) for v, dos in self.valleys.items()}
        copy = replace(self, valleys=valleys)
        object.__setattr__(copy, "_levels", levels)
        return copy

    @property
    def _quantity(self) -> str:
        return "LDOS" if self.is_local else "DOS"

    @property
    def _broadening_text(self) -> str:
        return f"broadening {self.broadening:.3g}{' meV' * (self.units == 'physical')}"

    @property
    def _per(self) -> str:
        """The length or the area to which an LDOS refers, and nothing for a DOS."""
        if self.units == "physical":
            return ("nm" if self.is_column else "nm²") * self.is_local
        return ("length" if self.is_column else "area") * self.is_local

    def states_per_level(self, levels: Levels) -> list[Count]:
        """Return (n, states, standard error) for each level, counted halfway to its neighbours.

        n = 0 is all that lies between n = −1 and 1, so both signs of a mass are included.
        """
        if (ladder := levels.ladder) is None:
            return []
        rows = []
        for n in (0, *levels.n.tolist()):
            high = (ladder.energy(n) + ladder.energy(n + 1)) / 2
            low = (ladder.energy(n - 1) + ladder.energy(n)) / 2 if n else 2 * ladder.offset - high
            rows.append(Count(n, self.states_between(low, high), self._standard_error(low, high)))
        return rows

    def _standard_error(self, low: float, high: float) -> float | None:
        """Return a count's error. A random state counts N states to ±√N, even if runs agree."""
        total = 0.0
        for counts in self._by_part(self._counts(low, high)):
            variances = [counts.var(ddof=1)] if len(counts) > 1 else []
            variances += [] if self.is_local else [counts.mean()]
            if not variances:
                return None
            total += max(variances) / len(counts)
        return math.sqrt(total)

    def _by_part(self, rows: np.ndarray) -> list[np.ndarray]:
        parts = np.array(self.parts or [""] * len(rows))
        return [rows[parts == name] for name in np.unique(parts)]

    def _counts(self, low: float, high: float) -> np.ndarray:
        step = self.energy[1] - self.energy[0]
        inside = np.minimum(self.energy + step / 2, high) - np.maximum(self.energy - step / 2, low)
        return self.samples @ np.maximum(inside, 0)
