"""The readings of a trial are the values whose errors are wanted, in a form free of the grid."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parqlb.methods.moments import POINTS_PER_BROADENING

#: An array of errors, or of values, by the name of the dataset that they belong to.
Arrays = dict[str, np.ndarray]

# Two curves cross at a peak that has moved, and differ most one broadening to each side of it.
_ENVELOPE = 2 * POINTS_PER_BROADENING
# Of a hundred independent values of a Gaussian noise, all lie within this many errors at 95%.
_SIGNIFICANT = 3.5


class Readings(ABC):
    """The values that one trial has found. They are the same on every rank."""

    @abstractmethod
    def differences(self, other: Any) -> Arrays:
        """Return how far each of these values lies from its counterpart in another trial."""

    @abstractmethod
    def scale(self, name: str) -> float:
        """Return the value of which the accuracy is a share, for the values of this name."""

    @abstractmethod
    def subject(self, name: str) -> str:
        """Return the words for the values of this name in a warning, such as "the LDOS"."""

    def largest_noise(self) -> dict[str, float]:
        """Return the largest standard error of the values of each name that has random noise."""
        return {}

    def own_error(self) -> float:
        """Return the grid's error as a share, as far as it shows without a second grid."""
        return 0.0

    def worst(self, errors: Arrays) -> tuple[float, str]:
        """Return the largest of some errors as a share of its scale, and the name that it has."""
        shares = (
            (np.max(each, initial=0) / self.scale(name), name) for name, each in errors.items()
        )
        return max(((float(share), name) for share, name in shares), default=(0.0, ""))


@dataclass(frozen=True)
class Curves(Readings):
    """Curves on the `energy_grid` of a broadening, which is their last axis."""

    values: Mapping[str, np.ndarray]
    #: The words for each curve in a warning.
    subjects: Mapping[str, str]
    #: The least scale of each curve, for one that all but vanishes, as it does in a gap.
    least_scales: Mapping[str, float] = field(default_factory=dict)
    #: The standard error of each curve whose random vectors are not the same in two trials.
    noise: Mapping[str, np.ndarray] = field(default_factory=dict)

    def differences(self, other: "Curves") -> Arrays:
        """Return the envelope of each difference, less the part that the noise may explain."""
        found = {}
        for name in self.values.keys() & other.values.keys():
            noise = np.hypot(self.noise.get(name, 0), other.noise.get(name, 0))
            excess = np.abs(self.values[name] - other.values[name]) - _SIGNIFICANT * noise
            found[name] = envelope(np.maximum(excess, 0))
        return dict(sorted(found.items()))

    def scale(self, name: str) -> float:
        largest = float(np.abs(self.values[name]).max(initial=0))
        return max(largest, self.least_scales.get(name, 0.0), np.finfo(float).tiny)

    def subject(self, name: str) -> str:
        return self.subjects[name]

    def largest_noise(self) -> dict[str, float]:
        return {name: float(np.max(each)) for name, each in self.noise.items()}


@dataclass(frozen=True)
class AboveNoise(Readings):
    """Readings whose differences count only if they stand out of a run's own error bars."""

    readings: Readings
    noise: Mapping[str, float]

    def differences(self, other: "AboveNoise") -> Arrays:
        found = self.readings.differences(other.readings)
        return {name: each * (each > self.noise.get(name, 0)) for name, each in found.items()}

    def scale(self, name: str) -> float:
        return self.readings.scale(name)

    def subject(self, name: str) -> str:
        return self.readings.subject(name)

    def worst(self, errors: Arrays) -> tuple[float, str]:
        return self.readings.worst(errors)


def envelope(curves: np.ndarray) -> np.ndarray:
    """Return the largest value within two broadenings of each energy, along the last axis."""
    padded = np.pad(curves, [(0, 0)] * (curves.ndim - 1) + [(_ENVELOPE, _ENVELOPE)])
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * _ENVELOPE + 1, -1).max(axis=-1)
