"""The conductance of one width of a sheet: of a tube, or as a part of a sheet that is wider.

A Bloch momentum shifts each k_y = 2πm / width by a share s of their spacing. The mean over n even
shifts is the conductance of n widths, over n. That over all s is the integral over k_y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parqlb.methods.slicing.landauer import LEAST_TOLERANCE, ROUND_OFF, Conductor, Solution
from parqlb.methods.slicing.quadrature import Quadrature

# These rules are choices. A mode on its own costs microseconds, and coupled ones up to minutes.
_OF_MODES, _OF_SHIFTS = Quadrature(8, 2**16, True), Quadrature(6, 24, False)
_FEWEST_PANELS = 8
_TIGHTENINGS = 2  # of a tolerance that is met, while the accuracy is not
# What an integral typically takes: nodes in all for each of its first panels, and seconds for their
# halvings; or nodes between two thresholds, if the modes are coupled.
_NODES_FOR_A_PANEL, _OF_REFINING, _NODES_FOR_A_STRETCH = 24, 4e-3, 8
_SAME_SHIFT = 1e-4  # two thresholds that are closer count as one, as those of equal leads do
# A part of an integral over uncoupled modes has so many modes times slices, which take 20 ms.
_MODE_SLICES_OF_A_PART = 2**17

#: A piece of the work on a conductor that needs no other. It can be sent to another rank.
Part = Callable[[Conductor], Any]
#: Gives the results of some parts, in their order.
Solve = Callable[[list[Part]], list[Any]]


def in_turn(conductor: Conductor, parts: list[Part]) -> list[Any]:
    """Solve some parts one after another, on this rank."""
    return [part(conductor) for part in parts]


class Total(NamedTuple):
    """The sums over the modes of one valley."""

    conductance: float  # Σ T
    noise: float  # Σ T (1 − T)
    error: float  # of the conductance

    @classmethod
    def of(cls, solution: Solution) -> "Total":
        found = solution.scattering
        return cls(found.transmission.sum(), found.noise, solution.errors[0].sum())


@dataclass(frozen=True)
class Aim:
    """The errors that one energy aims at, and the most waves that it may take for that."""

    tolerance: float  # of each mode's T
    accuracy: float  # of the conductance, as a share of it; infinite if none is asked for
    most_waves: int

    def solve(self, conductor: Conductor, energy: float) -> Solution:
        """Solve to the tolerance, or to a lower one if the conductance is small."""
        tolerance = self.tolerance
        for _ in range(1 + _TIGHTENINGS):
            found = conductor.solve(energy, tolerance, self.most_waves)
            total, worst = Total.of(found), found.errors.max(initial=0)
            share = total.error / total.conductance if total.conductance else 0.0
            if share <= self.accuracy or not LEAST_TOLERANCE < worst <= tolerance:
                break
            tolerance = max(LEAST_TOLERANCE, worst * self.accuracy / share / 2)
        return found

    def totals(self, energy: float, shifts: np.ndarray, solve: Solve) -> np.ndarray:
        """Return the fields of the `Total` at each shift, as rows."""
        found = solve([partial(self._total, energy, shift) for shift in shifts.tolist()])
        return np.reshape(found, (-1, len(Total._fields))).T

    def integral(self, conductor: Conductor, energy: float, solve: Solve | None = None) -> Total:
        """Return the mean over all shifts."""
        solve = solve or partial(in_turn, conductor)
        if conductor.survey.is_uniform:
            return self._integral_of_modes(conductor, energy, solve)
        sums, error = _OF_SHIFTS.integral(
            partial(self._for_a_mean.totals, energy, solve=solve),
            _thresholds(conductor, energy),
            1,
            lambda total: self.accuracy / 2 * total + ROUND_OFF,
        )
        return Total(sums[0], sums[1], sums[2] + error)

    def seconds(self, conductor: Conductor, energy: float, shifts: int | None) -> float:
        """Foresee the time of so many shifts, or for None of one and of the integral."""
        asked = energy, self.tolerance, self.most_waves
        if shifts is not None:
            return shifts * conductor.seconds(*asked)
        if conductor.survey.is_uniform:
            panels = _first_panels(conductor, 2 * conductor.leads[0].reach(energy))
            return conductor.seconds(*asked, _NODES_FOR_A_PANEL * panels) + _OF_REFINING
        nodes = _NODES_FOR_A_STRETCH * (len(_thresholds(conductor, energy)) - 1)
        of_node = conductor.seconds(energy, self._for_a_mean.tolerance, self.most_waves)
        return conductor.seconds(*asked) + nodes * of_node

    def parts(self, conductor: Conductor, energy: float, shifts: int | None) -> int:
        """Foresee how many parts of that work can be solved at the same time."""
        if shifts is not None:
            return shifts
        if not conductor.survey.is_uniform:
            return 1 + _OF_SHIFTS.nodes * (len(_thresholds(conductor, energy)) - 1)
        modes = _OF_MODES.nodes * _first_panels(conductor, 2 * conductor.leads[0].reach(energy))
        return 1 + _parts_of_modes(conductor, modes, conductor.levels(energy)[0])

    @property
    def _for_a_mean(self) -> "Aim":
        """The aim of a solution that need only be as good as the mean, since no mode is kept."""
        return Aim(max(self.tolerance, self.accuracy / 4), self.accuracy / 2, self.most_waves)

    def _total(self, energy: float, shift: float, conductor: Conductor) -> Total:
        return Total.of(self.solve(conductor.shifted(shift), energy))

    def _integral_of_modes(self, conductor: Conductor, energy: float, solve: Solve) -> Total:
        """Return the integral for a sheet that is uniform along y.

        It is taken anew for each halving of the slices. That may move a resonance by far more than
        its width, and yet hardly changes its weight.
        """
        low = max(lead.centre - lead.reach(energy) for lead in conductor.leads)
        high = min(lead.centre + lead.reach(energy) for lead in conductor.leads)
        if not low < high:
            return Total(0.0, 0.0, 0.0)
        density, span = conductor.width / (2 * math.pi), high - low

        def goal(total: float) -> float:
            return max(min(self.accuracy * total, self.tolerance * span) / 2, ROUND_OFF * span)

        def at(level: int, is_twin: bool = False) -> tuple[np.ndarray, float]:
            def integrand(ky: np.ndarray) -> np.ndarray:
                pieces = np.array_split(ky, _parts_of_modes(conductor, len(ky), level))
                parts: list[Part] = [partial(_passed, energy, k, level, is_twin) for k in pieces]
                passed = np.concatenate(solve(parts))
                return np.array([passed, passed * (1 - passed)])

            return _OF_MODES.integral(integrand, [low, high], _first_panels(conductor, span), goal)

        first, last = conductor.levels(energy)
        sums, _ = at(first - 1)
        for level in range(first, last + 1):
            earlier, (sums, error) = sums[0], at(level)
            if (change := abs(sums[0] - earlier)) <= goal(sums[0]):
                break
        if conductor.twin is not None:
            change += abs(at(level, is_twin=True)[0][0] - sums[0])
        return Total(*density * np.append(sums, error + change + ROUND_OFF * span))


def _passed(
    energy: float, ky: np.ndarray, level: int, is_twin: bool, conductor: Conductor
) -> np.ndarray:
    return ((is_twin and conductor.twin) or conductor).transmissions(energy, ky, level)


def _parts_of_modes(conductor: Conductor, modes: int, level: int) -> int:
    parts = math.ceil(modes * conductor.survey.slices_at(level) / _MODE_SLICES_OF_A_PART)
    return min(parts, math.ceil(modes / _OF_MODES.nodes))


def _first_panels(conductor: Conductor, span: float) -> int:
    """Return one panel for each fringe that the sheet's length can put into a `span` of k_y."""
    fringes = math.ceil(span * conductor.leads[0].length / (2 * math.pi))
    return min(max(_FEWEST_PANELS, fringes), _OF_MODES.most_panels // 2)


def _thresholds(conductor: Conductor, energy: float) -> list[float]:
    """Return the rising shifts of one period at which a mode of a lead opens or closes."""
    ends = (each.centre + side * each.reach(energy) for each in conductor.leads for side in (-1, 1))
    shifts = np.sort([end * conductor.width / (2 * math.pi) % 1 for end in ends])
    shifts = shifts[np.diff(shifts, append=shifts[0] + 1) > _SAME_SHIFT]
    return [*shifts.tolist(), float(shifts[0]) + 1]
