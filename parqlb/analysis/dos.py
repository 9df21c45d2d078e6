"""The density of states from `random` runs, and the local density of states from `point` runs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar
from warnings import catch_warnings, simplefilter

import numpy as np

from parqlb.analysis import level_results
from parqlb.analysis.compare import group_by_start, require_same_ensemble
from parqlb.analysis.level_fit import joined
from parqlb.analysis.level_results import Levels
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.quasi_energies import NotPeriodicError, Stroboscope, stroboscope_of
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import Signal, folding, select_signal, two_sided_transform
from parqlb.arguments import require_real, wrap_signature
from parqlb.errors import InputError, ResolutionWarning, warn
from parqlb.findings import Finding
from parqlb.model.sector import VALLEY_COMPONENTS
from parqlb.results.choice import Range
from parqlb.results.plots.style import AxisUnits, add_band, new_figure, save

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE_BAND = Finding(
    "whole_band_in_zone",
    "under a periodic drive all states of the lattice fold into one zone of quasi-energies, its "
    "shortest waves too, so this curve depends on the cells. For the quasi-energies of the low "
    "states alone, start from a packet and use parqlb-levels",
)


@wrap_signature
@dataclass(frozen=True)
class DensityOfStates:
    """A density of states (DOS) or a local one (LDOS), as ``density_of_states`` returns it.

    Spin is not counted. Energies are in meV and lengths in nm if the runs have physical units.

    Public members: the attributes, ``density``, ``error``, ``states_between`` and ``plot``.

    Attributes
    ----------
    energy : ndarray
        An even grid over all that the samples resolve. The curve follows the continuum only well
        within ħv_F/Δx of the mean potential.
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

    # The picture needs the runs and what was chosen of them. They are no result, and so no field.
    _source: ClassVar[tuple[list[Run], dict[str, str | None]] | None] = None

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
            span the levels, or else the low energies.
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
        if self._source is None:
            raise InputError("only a result that is as density_of_states gave it can be drawn")
        runs, choice = self._source
        with catch_warnings():
            simplefilter("ignore", ResolutionWarning)  # they were issued with this result
            levels = levels_of(runs, **choice)
        figure = dos_figure({"total": self}, levels, runs[0].axis_units, energy_range, labels)
        return save(figure, path)

    def states_per_level(self, levels: Levels) -> list[tuple[int, float, float | None]]:
        """Return (n, states, standard error) for each level, counted halfway to its neighbours.

        n = 0 is all that lies between n = −1 and 1, so both signs of a mass are included.
        """
        if (ladder := levels.ladder) is None:
            return []
        rows = []
        for n in (0, *levels.n.tolist()):
            high = (ladder.energy(n) + ladder.energy(n + 1)) / 2
            low = (ladder.energy(n - 1) + ladder.energy(n)) / 2 if n else 2 * ladder.offset - high
            rows.append((n, self.states_between(low, high), self._standard_error(low, high)))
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


def density_of_states(
    runs: Any,
    broadening: float | None = None,
    *,
    valley: str | None = None,
    sublattice: str | None = None,
) -> DensityOfStates:
    """Return the DOS from ``RandomState`` runs, or the local DOS from ``PointState`` runs.

    With the autocorrelation c(t) = ⟨Ψ(0)|Ψ(t)⟩, for a start that stands for N states::

        ρ(E) = (N / 2πħ) ∫ k(t) c(t) exp(iEt/ħ) dt

    The kernel k is a Jackson (Bohman) window times a Gaussian. Both have transforms that are never
    negative, and k(0) = 1, so ρ ≥ 0 and ∫ρ dE = N. Spin is not counted.

    Under a periodic drive it is the density of quasi-energies. Any other drive is refused.

    Parameters
    ----------
    runs : Run, path or Simulation, or a list of them
        Runs in the same valleys and on the same sublattice are averaged, and the others are added.
        They may differ in their starts, their lengths and the seeds of ripples or disorder.
    broadening : float, optional
        The standard deviation of a line, in meV in physical units. A run of length T allows πħ/T at
        the least, which is the default.
    valley : {"K", "Kp"}, optional
        Count only this valley.
    sublattice : {"A", "B"}, optional
        Count only this sublattice, from the runs that start on it.

    Returns
    -------
    DensityOfStates
        In the runs' units. Its ``plot()`` draws it.

    Examples
    --------
    In natural units, one sublattice of a flat column has 1/2π = 0.159 states per energy and
    length.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=1024, ny=1, lx=256))
    >>> simulation = parqlb.Simulation(sheet, parqlb.PointState())
    >>> simulation.advance(time=100)
    >>> ldos = parqlb.density_of_states(simulation, broadening=0.05)
    >>> round(ldos.states_between(0, 0.5) / 0.5, 3)
    0.159
    """
    several = isinstance(runs, Sequence) and not isinstance(runs, str)
    runs = [as_run(run) for run in (runs if several else [runs])]
    _require_comparable(runs)
    grouped = group_by_start(runs, valley, sublattice)
    runs = [run for group in grouped.values() for run in group]
    signals = [select_signal(run, valley=valley, sublattice=sublattice) for run in runs]
    for run, signal in zip(runs, signals, strict=True):
        if not signal.is_autocorrelation:
            raise InputError(
                f"{run.name} starts on both sublattices, so it gives no density of states of one: "
                f"run it with initial.sublattice={sublattice}",
                "sublattice",
            )
    drive_energy, findings = None, list(map(folding, runs, signals))
    if runs[0].moving_keys:
        strobes = _strobes(runs)
        drive_energy, pairs = strobes[0].drive_energy, list(zip(strobes, signals, strict=True))
        findings = [_WHOLE_BAND, *(strobe.aliasing(signal) for strobe, signal in pairs)]
        signals = [strobe.strobed(signal) for strobe, signal in pairs]

    sharpest = max(np.pi / signal.duration for signal in signals)
    if broadening is None:
        broadening = sharpest
    require_real(broadening, "broadening", positive=True)
    if broadening < 0.999 * sharpest:
        needed = np.pi * runs[0].attributes.get("hbar", 1.0) / broadening
        raise InputError(
            f"{broadening:g} needs run.time = {needed:.4g} or more; these runs allow "
            f"{sharpest:.4g} at the least",
            "broadening",
        )

    centre = signals[0].centre  # one period for all, whatever each start's mean energy
    spectra = [_broadened(replace(signal, centre=centre), broadening) for signal in signals]
    energy = spectra[0][0]
    samples = [
        run.attributes["spectral_weight"] * np.interp(energy, *spectrum, left=0, right=0)
        for run, spectrum in zip(runs, spectra, strict=True)
    ]
    is_local = runs[0].attributes.get("initial_kind") == "point"
    warnings = [text for run in runs for text in run.repeat_warnings()]
    for finding in filter(None, findings):
        warn(finding.text)
        warnings.append(finding.text)
    dos = DensityOfStates(
        energy,
        np.array(samples),
        broadening,
        is_local,
        is_column=runs[0].attributes.get("ny") == 1,
        parts=tuple(name for name, group in grouped.items() for _ in group),
        warnings=tuple(dict.fromkeys(warnings)),
        drive_energy=drive_energy,
    )
    object.__setattr__(dos, "_source", (runs, {"valley": valley, "sublattice": sublattice}))
    return dos


def density_by_valley(
    runs: list[Run], broadening: float | None, valley: str | None, sublattice: str | None
) -> dict[str, DensityOfStates]:
    """Return the "total" of what is selected, and "K" and "Kp" apart where that holds both."""
    curves = {"total": density_of_states(runs, broadening, valley=valley, sublattice=sublattice)}
    if valley is None and len({name for run in runs for name in run.valleys}) == 2:
        for name in VALLEY_COMPONENTS:
            curves[name] = density_of_states(runs, broadening, valley=name, sublattice=sublattice)
    return curves


def levels_of(runs: list[Run], **options: Any) -> Levels:
    """Return the peaks and levels of a density of states: those of the first run of each part."""
    grouped = group_by_start(runs, options.get("valley"), options.get("sublattice"))
    found = [landau_levels(group[0], **options) for group in grouped.values()]
    return joined(found, "runs", runs[0]) if len(found) > 1 else found[0]


def has_density_of_states(run: Run) -> bool:
    return "spectral_weight" in run.attributes


def _require_comparable(runs: list[Run]) -> None:
    if not runs:
        raise InputError("a density of states needs at least one run")
    for run in runs:
        if not has_density_of_states(run):
            raise InputError(
                f"{run.name} gives no density of states: that needs initial.kind = random, "
                "or point for the local one"
            )
        if run.attributes.get("initial_kind") != runs[0].attributes.get("initial_kind"):
            raise InputError(f"{runs[0].name} and {run.name} cannot be averaged", "initial.kind")
        require_same_ensemble(runs[0], run)


def _strobes(runs: list[Run]) -> list[Stroboscope]:
    try:
        strobes = [stroboscope_of(run) for run in runs]
    except NotPeriodicError as error:
        raise NotPeriodicError(
            f"{error.cause}. A density of states needs a static sheet, or a drive that is periodic "
            "from the start and for many periods"
        ) from None
    if not all(math.isclose(each.drive_energy, strobes[0].drive_energy) for each in strobes):
        raise InputError("the runs cannot be averaged, since their drives have different periods")
    return strobes


def _broadened(signal: Signal, broadening: float) -> tuple[np.ndarray, np.ndarray]:
    fraction = np.linspace(0, 1, len(signal.values))
    jackson = (1 - fraction) * np.cos(np.pi * fraction) + np.sin(np.pi * fraction) / np.pi
    # The Jackson window alone gives a line the deviation πħ/T, and the Gaussian adds the rest.
    variance = max((broadening * signal.duration) ** 2 - np.pi**2, 0)
    kernel = jackson * np.exp(-variance * fraction**2 / 2)
    energy, amplitude = two_sided_transform(signal.values * kernel, signal.interval, signal.centre)
    # Only round-off is cut here, unless the scheme lets the norm of some state grow.
    return energy, np.maximum(amplitude, 0) * signal.interval / (2 * np.pi)


def dos_figure(
    curves: Mapping[str, DensityOfStates],
    levels: Levels,
    units: AxisUnits,
    energy_range: Range | None = None,
    labels: bool = True,
) -> Figure:
    """Draw one curve for each name, in a band that is the standard error over the runs."""
    first = next(iter(curves.values()))
    low, high = (
        level_results.given_range(energy_range, first.drive_energy)
        or level_results.ladder_range(levels, holes=True)
        or _low_energies(first)
    )
    figure, (axes,) = new_figure()
    for name, dos in curves.items():
        shown = (dos.energy >= low) & (dos.energy <= high)
        error = None if dos.error is None else dos.error[shown]
        add_band(axes, dos.energy[shown], dos.density[shown], error, level_results.typeset(name))
    if labels and levels.ladder:
        level_results.label_levels(axes, levels, first.energy, first.density)
    quantity = units.ldos_label(first.is_column) if first.is_local else units.dos_label
    axes.set(xlim=(low, high), ylim=(0, 1.15 * axes.get_ylim()[1]), ylabel=quantity)
    level_results.label_energy_axis(axes, first.drive_energy, units, "left")
    axes.set_title(units.broadening(first.broadening), loc="right", fontsize=10)
    if len(curves) > 1:
        axes.legend(frameon=False, ncols=len(curves), fontsize=9, loc="upper left")
    return figure


def _low_energies(dos: DensityOfStates) -> Range:
    """Return the middle of the curve, where the grid follows the continuum."""
    centre, edge = dos.energy[len(dos.energy) // 2], np.ptp(dos.energy) / 4
    low, high = level_results.bulk_range(dos.energy, dos.density)
    return max(low, centre - edge), min(high, centre + edge)
