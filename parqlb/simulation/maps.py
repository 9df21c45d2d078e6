"""The state at chosen energies, accumulated while the run goes on.

The map at energy E is the mean of e^(iEt/ħ) Ψ(t) under a Hann window over the run. A stationary
state of that energy comes out with its amplitude in Ψ(0), and one further than 4πħ/T from it is
suppressed. The sum is taken in the working basis, and turned into Ψ only when it is read.
"""

import math
from collections.abc import Sequence

import numpy as np

from parqlb.errors import InputError
from parqlb.schemes.compiled import compile_kernel
from parqlb.schemes.stepper import Stepper, from_planes, into_planes


class EnergyMaps:
    """One valley's maps, at `energies` in internal units, over the first `steps` steps."""

    def __init__(
        self, stepper: Stepper, energies: Sequence[float], steps: int, sample_every: int
    ) -> None:
        task = stepper.task
        highest = math.pi / (sample_every * task.dt)
        if not all(abs(energy) < highest for energy in energies):
            units = task.sheet.units
            raise InputError(
                f"must lie within ±{highest * units.energy_scale:.4g}, which is all that the "
                "samples resolve. Lower output.sample_every or refine the lattice",
                "output.map_energies",
            )
        self._samples = steps // sample_every
        if self._samples < 2:
            raise InputError("needs a run of at least two samples", "output.map_energies")
        self._stepper = stepper
        self._phase_per_sample = np.asarray(energies, float) * (sample_every * task.dt)
        self.components = 2 * len(energies)
        self._sums = np.zeros((len(energies), *stepper.state.shape))
        example = stepper.state, np.zeros(len(energies), complex), self._sums
        self._accumulate = compile_kernel(
            "parqlb.schemes.accumulate:accumulate", example, task.block.world
        )

    def add(self, sample: int) -> None:
        """Add the stepper's present state, which is the sample of this number."""
        if sample < self._samples:
            window = (1 - math.cos(2 * math.pi * sample / self._samples)) / self._samples
            weights = window * np.exp(1j * sample * self._phase_per_sample)
            self._accumulate(self._stepper.state, weights, self._sums)

    def spinors(self, rows: slice) -> np.ndarray:
        """The maps as Ψ, of shape (energies, 2, rows, columns)."""
        return np.stack([self._stepper.to_spinor(rows, from_planes(s[rows])) for s in self._sums])

    def read(self, rows: slice) -> np.ndarray:
        return np.concatenate([from_planes(sums[rows]) for sums in self._sums])

    def write(self, rows: slice, data: np.ndarray) -> None:
        for n, sums in enumerate(self._sums):
            into_planes(sums[rows], data[2 * n : 2 * n + 2])
