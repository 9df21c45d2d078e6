"""The density of states from `random` runs, and the local density of states from `point` runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parqlb.analysis.compare import require_same_physics
from parqlb.analysis.ladder import Ladder
from parqlb.analysis.levels import Levels
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import Signal, select_signal
from parqlb.analysis.spectrum import two_sided_transform
from parqlb.errors import InputError

# The runs of one average may differ in their start, their seeds and their length.
_FREE_KEYS = ("initial.", "run.time", "run.steps", "run.halo_steps")


@dataclass(frozen=True)
class DensityOfStates:
    """States per energy on an even grid that covers one period; per area too if `is_local`.

    `samples` has one row for each run, and `broadening` is the standard deviation of a line.
    """

    energy: np.ndarray
    samples: np.ndarray
    broadening: float
    is_local: bool

    @property
    def density(self) -> np.ndarray:
        return self.samples.mean(axis=0)

    @property
    def error(self) -> np.ndarray | None:
        """The standard error of the mean over the runs; None for one run."""
        count = len(self.samples)
        return self.samples.std(axis=0, ddof=1) / math.sqrt(count) if count > 1 else None

    def states_between(self, low: float = -math.inf, high: float = math.inf) -> float:
        return float(self._counts(low, high).mean())

    def states_per_level(self, levels: Levels) -> list[tuple[int, float, float | None]]:
        """(n, states, standard error) of each level, counted halfway to its neighbours.

        n = 0 is all that lies between n = −1 and 1, so both signs of a mass are included.
        """
        if levels.slope is None:
            return []
        ladder = Ladder(levels.offset, levels.gap, levels.slope)
        rows = []
        for n in (0, *levels.n.tolist()):
            high = (ladder.energy(n) + ladder.energy(n + 1)) / 2
            low = (ladder.energy(n - 1) + ladder.energy(n)) / 2 if n else 2 * ladder.offset - high
            counts = self._counts(low, high)
            rows.append((n, float(counts.mean()), self._standard_error(counts)))
        return rows

    def _standard_error(self, counts: np.ndarray) -> float | None:
        """A random state counts N states to ±√N, however well a few runs happen to agree."""
        variances = [counts.var(ddof=1)] if len(counts) > 1 else []
        variances += [] if self.is_local else [counts.mean()]
        return math.sqrt(max(variances) / len(counts)) if variances else None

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
    """ρ(E) = (N / 2πħ) ∫ k(t) c(t) exp(iEt/ħ) dt, averaged over one or several runs.

    N is the run's `spectral_weight`. The kernel k is a Jackson (Bohman) window times a Gaussian:
    both have transforms that are never negative, and k(0) = 1, so ρ ≥ 0 and ∫ρ dE = N. A record of
    length T allows a `broadening` down to πħ/T, which is the default.
    """
    several = isinstance(runs, Sequence) and not isinstance(runs, str)
    runs = [as_run(run) for run in (runs if several else [runs])]
    _require_comparable(runs)
    signals = [select_signal(run, valley=valley, sublattice=sublattice) for run in runs]
    for run, signal in zip(runs, signals, strict=True):
        if not signal.is_autocorrelation:
            raise InputError(
                f"{run.name} starts on both sublattices, so it gives no density of states of one: "
                f"run it with initial.sublattice={sublattice}",
                "sublattice",
            )

    sharpest = max(np.pi / signal.duration for signal in signals)
    if broadening is None:
        broadening = sharpest
    if not 0 < broadening < math.inf:
        raise InputError(f"must be positive and finite, not {broadening}", "broadening")
    if broadening < 0.999 * sharpest:
        needed = np.pi * runs[0].attributes.get("hbar", 1.0) / broadening
        raise InputError(
            f"{broadening:g} needs run.time = {needed:.4g} or more; these runs allow "
            f"{sharpest:.4g} at the least",
            "broadening",
        )

    spectra = [_broadened(signal, broadening) for signal in signals]
    energy = spectra[0][0]
    samples = [
        run.attributes["spectral_weight"] * np.interp(energy, *spectrum, left=0, right=0)
        for run, spectrum in zip(runs, spectra, strict=True)
    ]
    is_local = runs[0].attributes.get("initial_kind") == "point"
    return DensityOfStates(energy, np.array(samples), broadening, is_local)


def density_by_valley(
    runs: list[Run], broadening: float | None, valley: str | None, sublattice: str | None
) -> dict[str, DensityOfStates]:
    """The "total" of what is selected, and "K" and "Kp" apart where that holds both."""
    curves = {"total": density_of_states(runs, broadening, valley=valley, sublattice=sublattice)}
    if valley is None and all(len(run.valleys) == 2 for run in runs):
        for name in runs[0].valleys:
            curves[name] = density_of_states(runs, broadening, valley=name, sublattice=sublattice)
    return curves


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
        require_same_physics(
            runs[0], run, lambda key: key.startswith(_FREE_KEYS) or key.endswith("_seed")
        )


def _broadened(signal: Signal, broadening: float) -> tuple[np.ndarray, np.ndarray]:
    fraction = np.linspace(0, 1, len(signal.values))
    jackson = (1 - fraction) * np.cos(np.pi * fraction) + np.sin(np.pi * fraction) / np.pi
    variance = max((broadening * signal.duration) ** 2 - np.pi**2, 0)
    kernel = jackson * np.exp(-variance * fraction**2 / 2)
    energy, amplitude = two_sided_transform(signal.values * kernel, signal.interval)
    # Only round-off is cut here, unless the scheme lets the norm of some state grow.
    return energy, np.maximum(amplitude, 0) * signal.interval / (2 * np.pi)
