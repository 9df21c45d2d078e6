"""The measured errors of a chosen grid and of chosen momenta, as a spectrum's results use them.

They are stored apart, as "measured_dos_error" and so on. Unlike noise, they do not average out.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parqlb.methods.moments import gaussian

Arrays = dict[str, np.ndarray]

_OF_CURVES = {"dos_error": "measured_dos_error", "ldos_error": "measured_ldos_error"}


def with_measured_errors(datasets: Arrays) -> Arrays:
    """Return the datasets, with any measured errors among them added to those of their curves."""
    known = {name: measured for name, measured in _OF_CURVES.items() if measured in datasets}
    return datasets | {name: datasets[name] + datasets[known[name]] for name in known}


def broadened_errors(datasets: Mapping[str, Any], energies: np.ndarray, added: float) -> Arrays:
    """Return the measured errors at other energies, of curves whose variance grows by `added`.

    Such a curve is a convolution of the first, and its error is at most that of the first's error.
    Nothing was measured beyond the stored energies, where the errors keep their last values.
    """
    stored = np.asarray(datasets["energy"])
    width = math.sqrt(max(added, (stored[1] - stored[0]) ** 2))

    def around(errors: np.ndarray, energy: float) -> np.ndarray:
        near = slice(*stored.searchsorted((energy - 4 * width, energy + 4 * width)))
        weights = gaussian(stored[near] - energy, width)
        return errors[..., near] @ weights / weights.sum()

    nearest = energies.clip(stored[0], stored[-1])
    known = {name: np.asarray(datasets[name]) for name in _OF_CURVES.values() if name in datasets}
    return {name: np.stack([around(known[name], e) for e in nearest], -1) for name in known}


class MeasuredError:
    """The measured error of one curve, as a function of the energy."""

    def __init__(self, energies: Any = (0.0,), errors: Any = (0.0,)) -> None:
        self._energies, self._errors = energies, errors

    def at(self, energies: Any) -> Any:
        return np.interp(energies, self._energies, self._errors)

    def between(self, low: float, high: float) -> float:
        """Return its integral, which is the most by which it changes a number of states."""
        return (high - low) * float(self.at(np.linspace(low, high, len(self._energies))).mean())

    def of_peak(self, energy: float, height: float, width: float, broadening: float) -> float:
        """Return how far it can move a peak of that height and standard deviation.

        A Gaussian that is moved by δ changes by up to δ / (σ √e) of its height. The error may be as
        steep as that, and then moves a wider peak further, since its top is flatter.
        """
        width = max(width, broadening)
        return min(width, math.sqrt(math.e) * self.at(energy) / height * width**2 / broadening)
