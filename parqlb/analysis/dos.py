"""The density of states from `random` runs, and the local density of states from `point` runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parqlb.analysis.compare import group_by_start, require_same_ensemble
from parqlb.analysis.dos_results import DensityOfStates
from parqlb.analysis.level_fit import joined
from parqlb.analysis.level_results import Levels
from parqlb.analysis.level_values import Source
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.quasi_energies import NotPeriodicError, Stroboscope, stroboscope_of
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import Signal, folding, select_signal, two_sided_transform
from parqlb.arguments import require_real
from parqlb.errors import InputError, warn
from parqlb.findings import Finding
from parqlb.model.sector import VALLEY_COMPONENTS

_WHOLE_BAND = Finding(
    "whole_band_in_zone",
    "under a periodic drive all states of the grid fold into one zone of quasi-energies, its "
    "shortest waves too, so this curve depends on the grid. For the quasi-energies of the low "
    "states alone, start from a packet and use parqlb-levels",
)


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
        In the runs' units. ``print`` shows its table, and its ``plot()`` draws it.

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
    dos = _curve(runs, broadening, valley, sublattice)
    if _holds_both_valleys(runs, valley, sublattice):
        valleys = {
            name: _curve(runs, dos.broadening, name, sublattice, dos.energy)
            for name in VALLEY_COMPONENTS
        }
        dos = replace(dos, valleys=valleys)
    for run in _selected(runs, valley, sublattice):
        run.repeat_warnings()
    for text in dos.warnings:
        if not any(text in run.warnings for run in runs):
            warn(text)
    return dos.with_levels(partial(levels_of, runs, valley=valley, sublattice=sublattice))


def _curve(
    runs: list[Run],
    broadening: float | None,
    valley: str | None,
    sublattice: str | None,
    energy: np.ndarray | None = None,
) -> DensityOfStates:
    """Return the curve of one selection, at the `energy` if that is given."""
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
    energy = spectra[0][0] if energy is None else energy
    samples = [
        run.attributes["spectral_weight"] * np.interp(energy, *spectrum, left=0, right=0)
        for run, spectrum in zip(runs, spectra, strict=True)
    ]
    warnings = [text for run in runs for text in run.warnings]
    warnings += [finding.text for finding in findings if finding]
    return DensityOfStates(
        energy,
        np.array(samples),
        broadening,
        is_local=runs[0].attributes.get("initial_kind") == "point",
        is_column=runs[0].attributes.get("ny") == 1,
        parts=tuple(name for name, group in grouped.items() for _ in group),
        warnings=tuple(dict.fromkeys(warnings)),
        drive_energy=drive_energy,
        units=runs[0].units,
    )


def _selected(runs: list[Run], valley: str | None, sublattice: str | None) -> list[Run]:
    return [run for group in group_by_start(runs, valley, sublattice).values() for run in group]


def _holds_both_valleys(runs: list[Run], valley: str | None, sublattice: str | None) -> bool:
    names = {name for run in _selected(runs, valley, sublattice) for name in run.valleys}
    return valley is None and len(names) == 2


def levels_of(runs: list[Run], **options: Any) -> Levels:
    """Return the peaks and levels of a density of states: those of the first run of each part."""
    choice = options.get("valley"), options.get("sublattice")
    found = [landau_levels(each[0], **options) for each in group_by_start(runs, *choice).values()]
    levels = found[0]
    if len(found) > 1:
        names = VALLEY_COMPONENTS if _holds_both_valleys(runs, *choice) else ()
        valleys = {name: levels_of(runs, **options | {"valley": name}) for name in names}
        levels = replace(joined(found, "runs", runs[0]), valleys=valleys, units=runs[0].units)
    return _without_spectra(levels, found[0].source)


def _without_spectra(levels: Levels, source: Source) -> Levels:
    """Drop the spectra of the first runs, in whose place a density of states has its own curve."""
    valleys = {name: _without_spectra(own, source) for name, own in levels.valleys.items()}
    bare = Source(source.runs, "", source.is_driven, source.trusted)
    return replace(levels, valleys=valleys).with_source(bare)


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
