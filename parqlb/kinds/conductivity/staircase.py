"""The plateaus and steps of σ_xy at zero temperature, and the ξ that the steps give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from parqlb.arguments import wrap_signature
from parqlb.kinds.conductivity.curves import MEASURED, GroupCurves
from parqlb.methods.kubo import DOS, HALL, STATES
from parqlb.methods.landau_fit import ladder_slope
from parqlb.operators.stencil import Stencil

# The first three are choices. A level's DOS must be so many times that of the dips beside it.
_CONTRAST = 4.0
# Over the DOS in the middle of a sharp level: what is taken for zero, and what is too low a peak.
_EMPTY, _NEARLY_EMPTY = 1e-6, 1e-2
# A plateau is numbered only if its distance from an odd filling, and twice its error, are less.
_FILLING_TOLERANCE = 0.4
_HALF_BAND = math.sqrt(3)  # of an even band, over its standard deviation; a cosine has √2
# Level n has wave numbers up to √(2n) / l_B and a tail, for which this much more is allowed.
_TAIL_WAVES = 0.7


@wrap_signature
@dataclass(frozen=True)
class HallStep:
    """A step of σ_xy between two plateaus, as ``ConductivityResults.steps`` gives it.

    Attributes
    ----------
    n : int or None
        The number of its Landau level, negative for holes. None if it is no single whole level.
    energy, error : float
        The step's centre of mass, in meV in physical units. The error is the sum of the random
        one, the grid's, half the width of the level's band, and its neighbours' overlap.
    height, height_error : float
        The change of σ_xy, in e²/h.

    Examples
    --------
    In natural units the first Landau level is at √(2B), and holds two valleys.

    >>> import math, parqlb
    >>> lattice = parqlb.Lattice(nx=6, ny=6, lx=math.sqrt(4 * math.pi), boundary_x="magnetic")
    >>> keys = {"broadening": 0.05, "energy_range": (0.5, 1.2), "vectors": 72}
    >>> (step,) = parqlb.conductivity(parqlb.Sheet(lattice, b=0.5), **keys).steps
    >>> step.n, round(step.energy, 3), round(step.height, 3)
    (1, 1.0, -2.0)
    """

    n: int | None
    energy: float
    error: float
    height: float
    height_error: float


class Staircase:
    """The plateaus and steps of all valleys together. There are none without a uniform field."""

    def __init__(
        self,
        curves: GroupCurves,
        chemical_potential: np.ndarray,
        attributes: Mapping[str, Any],
        cones: int,
    ) -> None:
        self._curves, self._places, self._attributes = curves, chemical_potential, attributes
        self._broadening = attributes["broadening"]
        #: The states of a Landau level: one for each flux quantum in each cone of each valley.
        cones *= curves.curves.shape[1]
        self._level = attributes["flux_density"] * float(curves.area) * cones
        #: The middle of each plateau, as an index into the chemical potentials.
        self.plateaus: list[int] = []
        self.steps: list[HallStep] = []
        if self._level and curves.vectors:
            self._samples = next(curves.smoothed(chemical_potential, 0.0)).sum(axis=1)
            coldest = float(np.min(attributes["thermal_energy"]))
            systematic = curves.systematic(coldest, chemical_potential, chemical_potential)
            self._systematic = systematic[:, MEASURED.index("sigma_xy")].sum(axis=0)
            sharp = self._level / (math.sqrt(2 * math.pi) * self._broadening)
            self.plateaus = _dips(self._samples[0, DOS] / sharp)
            self.steps = list(filter(None, (self._step(*ends) for ends in pairwise(self.plateaus))))

    def steps_within(self, ends: tuple[float, float]) -> list[HallStep]:
        """Return the steps between two energies."""
        return [step for step in self.steps if ends[0] <= step.energy <= ends[1]]

    def xi(self) -> tuple[float, float] | tuple[None, None]:
        """Return ξ and its error from the electrons' steps, or else from the holes'."""
        potential, potential_error = self._attributes["potential_mean_and_spread"]
        mass, mass_error = self._attributes["mass_mean_and_spread"]
        numbered = {step.n: step for step in self.steps if step.n is not None}
        if 0 in numbered and not mass and numbered[0].error < potential_error:
            potential, potential_error = numbered[0].energy, numbered[0].error
        used = [n for n in numbered if n > 0] or [n for n in numbered if n < 0]
        rows = [(n, numbered[n].energy - potential, numbered[n].error) for n in used]
        n, energy, error = np.abs(np.reshape(rows, (-1, 3))).T
        if not used or np.any(energy <= abs(mass)):
            return None, None
        flat = self._attributes["first_flat_level"]
        return ladder_slope(n, energy, error, potential_error, (abs(mass), mass_error), flat)

    def _step(self, low: int, high: int) -> HallStep | None:
        """Return the step between two plateaus, or None if it is lost in the noise."""
        places, samples = self._places[low : high + 1], self._samples[..., low : high + 1]
        hall, dos, span = samples[:, HALL], samples[0, DOS], places[-1] - places[0]
        heights = hall[:, -1] - hall[:, 0]
        height_error = math.hypot(self._curves.error(heights), self._curves.least_error)
        height_error += self._systematic[[low, high]].sum()
        if not abs(heights[0]) > max(3 * height_error, 0.25):
            return None
        # The centre of mass of dσ_xy/dμ, integrated by parts with the trapezoidal rule.
        risen = (hall - hall[:, :1]) / heights[:, None]
        centres = places[-1] - span * (risen[:, 1:] + risen[:, :-1]).mean(axis=1) / 2
        # The level's own width is what its variance has beyond that of the broadening.
        variance = np.cov(places, aweights=np.maximum(dos, 0), ddof=0)
        width = math.sqrt(max(variance - self._broadening**2, 0))
        overlap = (abs(dos[0]) + abs(dos[-1])) / dos.mean() * math.hypot(width, self._broadening)
        fillings = 2 * samples[:, STATES, [0, -1]] / self._level
        kinetic = centres[0] - self._attributes["potential_mean_and_spread"][0]
        error = self._curves.error(centres) + span * self._curves.least_error
        error += span * self._systematic[low : high + 1].mean() / abs(heights[0])
        error += _HALF_BAND * width + overlap
        error += abs(kinetic) * self._grid_error(np.abs(fillings[0]).mean() / 2)
        n = self._number(fillings)
        return HallStep(n, float(centres[0]), float(error), float(heights[0]), height_error)

    def _number(self, fillings: np.ndarray) -> int | None:
        """Return the n whose level lies between these fillings, 2n − 1 and 2n + 1, or None."""
        n = round(fillings[0].sum() / 4)
        misses = np.abs(fillings[0] - [2 * n - 1, 2 * n + 1])
        is_certain = max(*misses, *(2 * self._curves.error(fillings))) < _FILLING_TOLERANCE
        return n if is_certain else None

    def _grid_error(self, n: float) -> float:
        """Return the relative error by which the stencil can move Landau level n."""
        cell = self._attributes["cell_over_magnetic_length"]
        stencil, sides = Stencil.of(self._attributes), [self._attributes[n] for n in ("dx", "dy")]
        found = 0.0
        for axis, side in enumerate(sides):
            wave = (math.sqrt(2 * n) + _TAIL_WAVES) * cell * side / max(sides)
            # Fitted taps are exact for some waves, so all that the level has are tried.
            waves = np.linspace(0, min(wave, math.pi if any(stencil.k_max) else math.pi / 2), 33)
            momentum, wilson = stencil.taps(axis, side).symbols(waves)
            found = max(found, float(np.max(abs(momentum - waves) + abs(wilson)) / waves[-1]))
        return found


def _dips(dos: np.ndarray) -> list[int]:
    """Return the middle of each dip between two peaks, or a peak and an end of the range."""
    values = np.maximum(dos, _EMPTY)
    found, is_falling, extreme = [], bool(values[0] < _NEARLY_EMPTY), 0

    def middle(first: int) -> int:
        length = np.argmax(np.append(values[first:], math.inf) > values[first])
        return first + (int(length) - 1) // 2

    for index, value in enumerate(values):
        if is_falling and value > _CONTRAST * values[extreme] and value > _NEARLY_EMPTY:
            found.append(middle(extreme))
            is_falling, extreme = False, index
        elif not is_falling and value < values[extreme] / _CONTRAST:
            is_falling, extreme = True, index
        elif value < values[extreme] if is_falling else value > values[extreme]:
            extreme = index
    if is_falling and values[extreme] < _NEARLY_EMPTY:
        found.append(middle(extreme))
    return found
