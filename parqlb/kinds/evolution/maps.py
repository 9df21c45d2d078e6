"""The state at chosen energies, accumulated while the run goes on.

The map at energy E is the mean of e^(iEt/ħ) Ψ(t) under a Hann window over the run. A stationary
state of that energy comes out with its amplitude in Ψ(0), and one further than 4πħ/T from it is
suppressed. The sum is taken in the working basis, and turned into Ψ only when it is read.
"""

import math
from collections.abc import Sequence

import numpy as np

from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.evolution.survey import Survey
from parqlb.kinds.evolution.valley import Valley
from parqlb.operators.field import WeightedSums


def folded_energies(energies: Sequence[float], limit: float, survey: Survey) -> list[Finding]:
    """Refuse an energy that samples up to ±`limit` cannot tell from the state's own; in deck units.

    One that they would resolve about zero is accepted, with a warning that is returned.
    """
    centres = survey.potential, survey.energy
    far = [e for e in energies if min(abs(e - centre) for centre in centres) >= limit]
    window = f"within ±{limit:.4g} of {survey.potential:.4g}, which is all that the samples resolve"
    if any(abs(energy) >= limit for energy in far):
        cure = "Lower output.sample_every or refine the lattice"
        raise InputError(f"must lie {window}. {cure}", "output.map_energies")
    texts = (
        f"the map at {e:g} shows another energy: map_energies should lie {window}" for e in far
    )
    return [Finding("folded_map", text, {"output.map_energies": None}) for text in texts]


class EnergyMaps:
    """One valley's maps, over the first `steps` steps; `energies` and `dt` in internal units."""

    def __init__(
        self, valley: Valley, energies: Sequence[float], steps: int, sample_every: int, dt: float
    ) -> None:
        self._samples = steps // sample_every
        if self._samples < 2:
            raise InputError("needs a run of at least two samples", "output.map_energies")
        self.last_step = (self._samples - 1) * sample_every  # the window is zero from the next on
        self._propagator = valley.propagator
        self._phase_per_sample = np.asarray(energies, float) * (sample_every * dt)
        self.sums = WeightedSums(valley.state, len(energies))

    def add(self, sample: int) -> None:
        """Add the valley's present state, which is the sample of this number."""
        if sample < self._samples:
            window = (1 - math.cos(2 * math.pi * sample / self._samples)) / self._samples
            self.sums.add(window * np.exp(1j * sample * self._phase_per_sample))

    def spinors(self, rows: slice) -> np.ndarray:
        """The maps as Ψ, of shape (energies, 2, rows, columns)."""
        working = np.split(self.sums.read(rows), len(self._phase_per_sample))
        return np.stack([self._propagator.to_spinor(rows, each) for each in working])
