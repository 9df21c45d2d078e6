"""The plateaus and steps of σ_xy at zero temperature, and the ξ that the steps give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from parqlb.kinds.conductivity.curves import GroupCurves
from parqlb.methods.kubo import DOS, HALL, STATES
from parqlb.operators.stencil import symbols
from parqlb.signatures import wrap_signature

_CONTRAST = 4.0  # of the DOS, between a level and the dips beside it
_EMPTY, _NEARLY_EMPTY = 1e-6, 1e-2  # of the DOS in the middle of a sharp level
_SURE_FILLING = 0.4  # how far a plateau may be from an odd filling, and twice its error
_HALF_BAND = math.sqrt(3)  # of an even band, over its standard deviation; a cosine has √2
_TAIL_WAVES = 0.7  # a level's error is that of the wave number (√2n + this) / l_B


@wrap_signature
@dataclass(frozen=True)
class HallStep:
    """A step of σ_xy between two plateaus, as ``ConductivityResults.steps`` gives it.

    Public members: the attributes.

    Attributes
    ----------
    n : int or None
        The number of its Landau level, negative for holes. None if it is no single whole level.
    energy, error : float
        The step's centre of mass, in meV in physical units. The error is the sum of the random
        one, the lattice's, half the width of the level's band, and its neighbours' overlap.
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
    """Of the valleys together. It is empty without a uniform field."""

    def __init__(
        self, curves: GroupCurves, chemical_potential: np.ndarray, attributes: Mapping[str, Any]
    ) -> None:
        self._curves, self._places, self._attributes = curves, chemical_potential, attributes
        self._broadening = attributes["broadening"]
        #: The states of a Landau level.
        self._level = attributes["flux_density"] * float(curves.area) * curves.curves.shape[1]
        #: Indices into the chemical potentials.
        self.plateaus: list[int] = []
        self.steps: list[HallStep] = []
        if self._level and curves.vectors:
            self._samples = next(curves.smoothed(chemical_potential, 0.0)).sum(axis=1)
            sharp = self._level / (math.sqrt(2 * math.pi) * self._broadening)
            self.plateaus = _dips(self._samples[0, DOS] / sharp)
            self.steps = list(filter(None, (self._step(*ends) for ends in pairwise(self.plateaus))))

    def xi(self) -> tuple[float, float] | tuple[None, None]:
        """From the electrons' steps, or else the holes'. Their errors add up."""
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
        # E_n = ξ √(2Bn): Debus et al., eq. (27) times the ξ that their eq. (28) fits.
        kinetic = np.sqrt(energy**2 - mass**2)
        lever = np.sqrt(n) / n.sum() / self._attributes["first_flat_level"]
        from_mass = mass_error * (abs(mass) + mass_error / 2)
        errors = ((error + potential_error) * energy + from_mass) / kinetic
        return float(lever @ kinetic), float(lever @ errors)

    def _step(self, low: int, high: int) -> HallStep | None:
        """None if it is lost in the noise."""
        places, samples = self._places[low : high + 1], self._samples[..., low : high + 1]
        hall, dos, span = samples[:, HALL], samples[0, DOS], places[-1] - places[0]
        heights = hall[:, -1] - hall[:, 0]
        height_error = math.hypot(self._curves.error(heights), self._curves.least_error)
        if not abs(heights[0]) > max(3 * height_error, 0.25):
            return None
        risen = (hall - hall[:, :1]) / heights[:, None]
        centres = places[-1] - span * (risen[:, 1:] + risen[:, :-1]).mean(axis=1) / 2
        variance = np.cov(places, aweights=np.maximum(dos, 0), ddof=0)
        width = math.sqrt(max(variance - self._broadening**2, 0))
        overlap = (abs(dos[0]) + abs(dos[-1])) / dos.mean() * math.hypot(width, self._broadening)
        fillings = 2 * samples[:, STATES, [0, -1]] / self._level
        kinetic = centres[0] - self._attributes["potential_mean_and_spread"][0]
        error = self._curves.error(centres) + span * self._curves.least_error
        error += _HALF_BAND * width + overlap
        error += abs(kinetic) * self._lattice_error(np.abs(fillings[0]).mean() / 2)
        n = self._number(fillings)
        return HallStep(n, float(centres[0]), float(error), float(heights[0]), height_error)

    def _number(self, fillings: np.ndarray) -> int | None:
        """Level n lies between the fillings 2n − 1 and 2n + 1."""
        n = round(fillings[0].sum() / 4)
        misses = np.abs(fillings[0] - [2 * n - 1, 2 * n + 1])
        is_sure = max(*misses, *(2 * self._curves.error(fillings))) < _SURE_FILLING
        return n if is_sure else None

    def _lattice_error(self, n: float) -> float:
        """Relative."""
        cell = self._attributes["cell_over_magnetic_length"]
        wave = np.array(min((math.sqrt(2 * n) + _TAIL_WAVES) * cell, math.pi / 2))
        momentum, wilson = symbols(self._attributes["order"], wave)
        return float((abs(momentum - wave) + wilson) / wave)


def _dips(dos: np.ndarray) -> list[int]:
    """The middle of each dip between two peaks, or between a peak and an end of the range."""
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
