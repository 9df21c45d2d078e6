"""A run for spectroscopy is judged by its levels, since the phase of its Ψ may well drift.

The share N(E) of the state below each energy follows from the autocorrelation. A line that moves by
δE changes it by δE times the line's height dN/dE, and so does a band of lines that are not
resolved. So no peak has to be found, or matched with one of another grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqlb.accuracy.readings import Arrays, Readings, envelope
from parqlb.diagnostics.resolution import END_OF_THE_CONE, energy_text
from parqlb.kinds.evolution.grid.problem import AUTO, LEVELS, Problem
from parqlb.kinds.evolution.grid.start_waves import StartWaves
from parqlb.kinds.evolution.observables import Sublattice
from parqlb.methods.moments import POINTS_PER_BROADENING
from parqlb.model.fields import GOLDEN, Vector
from parqlb.model.lattice import layer_widths
from parqlb.model.sheet import Sheet
from parqlb.states.initial import InitialState
from parqlb.states.packets import Gaussian
from parqlb.states.spectroscopy import PointState

# Each number here is a choice.
# A run is long if the state turns by so many radians, and has come back often: at the frequency of
# the first Landau level by as many radians, or by crossing the box so many times.
_LONG_RADIANS, _LONG_CROSSINGS = 100.0, 5.0
# A state of all waves is judged up to this Landau level, which is the default max_n of the
# analysis, or up to so many wavelengths in the box.
_HIGHEST_LEVEL = 10
# On a grid that the user gave, it is judged up to this share of that: the first level.
_OF_A_GIVEN_GRID = 1 / 3
_BULK, _CORE = 0.97, 0.68  # the shares of a packet that count along its faster and its slower axis
# The stencil's error shows in a wave at once, so its pilot lasts only this share of the run. That
# of lattice Boltzmann shows once the orbits have closed. Either turns the highest level by radians
# within these bounds.
_SHARE_OF_A_PILOT, _RADIANS_OF_A_PILOT = 1 / 8, (60.0, 1500.0)
_WINDOW = 5.0  # the length of a record over the width of its Gaussian window, which ends at 4e-6
_WEAKEST = 0.05  # of the strongest line; the errors of weaker ones count in proportion
_SUMMIT = 0.6  # of a line's height, above which its shift is read
# A packet's width times the highest wave number, whose weight is then 0.28 or 0.09 of the lowest's.
# The wider one keeps its norm on the coarse grids that fitted taps allow.
_PACKET_WIDTH, _WIDE_PACKET = 0.8, 1.1
_PACKETS = 12  # in the place of a random state
_CLEAR_OF_EDGES = 0.5  # the share of each side that they fill, unless the box is a torus


class Band(NamedTuple):
    """The levels within `reach` of a `centre` are judged. Both are in internal units."""

    centre: float
    reach: float

    def text(self, sheet: Sheet) -> str:
        is_centred = abs(self.centre) < 1e-3 * self.reach
        centre = "0" if is_centred else energy_text(sheet, float(f"{self.centre:.3g}"))
        return f"the levels within {energy_text(sheet, self.reach)} of {centre}"

    def ends(self, sheet: Sheet) -> tuple[float, float]:
        """Return its lowest and its highest energy, in the deck's units."""
        unit = sheet.units.energy_scale
        return unit * (self.centre - self.reach), unit * (self.centre + self.reach)

    def pilot_time(self, problem: Problem, duration: float) -> float:
        """Return how long a pilot of a run must last, in the deck's units."""
        least, most = (n / self.reach * problem.sheet.units.time_scale for n in _RADIANS_OF_A_PILOT)
        time = duration * (_SHARE_OF_A_PILOT if problem.is_stencil else 1)
        return min(max(time, min(least, duration)), most) or least


def is_for_levels(problem: Problem, waves: StartWaves | None, duration: float) -> bool:
    """Tell whether a run is for spectroscopy. A state of all waves has no `waves`."""
    if waves is None or problem.aim != AUTO:
        return waves is None or problem.aim == LEVELS
    sheet, lattice = problem.sheet, problem.sheet.lattice
    if sheet.moving_keys or any(type(each) is not Sublattice for each in problem.observables):
        return False
    time = duration / sheet.units.time_scale
    orbits = time * sheet.landau_scale / sheet.units.energy_scale >= _LONG_RADIANS
    crosses = time >= _LONG_CROSSINGS * max(lattice.lx, lattice.ly * (lattice.ny > 1))
    return (orbits or crosses) and time * _wave_number(waves) >= _LONG_RADIANS


def band_of(problem: Problem, sheet: Sheet, waves: StartWaves | None, potential: float) -> Band:
    """Return the band that holds the strong lines of a packet, or else the lowest levels."""
    lattice, unit = sheet.lattice, sheet.units.energy_scale
    side = max(lattice.lx, lattice.ly * (lattice.ny > 1))
    first_level, longest_wave = sheet.landau_scale / unit, 2 * math.pi / side
    if waves is None:
        wave = max(math.sqrt(_HIGHEST_LEVEL) * first_level, _HIGHEST_LEVEL * longest_wave)
        wave = wave if sheet.units.name == "natural" else min(wave, END_OF_THE_CONE)
        wave *= 1 if problem.request.chooses_grid else _OF_A_GIVEN_GRID
        mass = abs(sheet.mass_at(0, 0)) / unit
    else:
        wave, mass = max(_wave_number(waves), first_level, longest_wave), waves.mass
    of_maps = (abs(energy / unit - potential) for energy in problem.map_energies)
    reach = max([math.hypot(wave, mass), *of_maps])
    return Band(potential, float(f"{reach * unit:.3g}") / unit)


def _wave_number(waves: StartWaves) -> float:
    """Return the wave number up to which a packet is strong."""
    fast, *slow = sorted(waves.axes, key=lambda axis: -waves.quantile(axis, _BULK))
    return math.hypot(waves.quantile(fast, _BULK), *(waves.quantile(axis, _CORE) for axis in slow))


class StandIn(InitialState):
    """Narrow packets stand in for a point or a random state, which differs from grid to grid."""

    def __init__(self, problem: Problem, band: Band) -> None:
        original, sheet = problem.initial, problem.sheet
        lattice, self._valleys = sheet.lattice, original.valleys
        mass = min(abs(sheet.mass_at(0, 0)) / sheet.units.energy_scale, 0.999 * band.reach)
        width = _WIDE_PACKET if problem.chooses_stencil else _PACKET_WIDTH
        width /= math.sqrt(band.reach**2 - mass**2)
        # A packet must have died out before it meets its own image.
        width = min(width, lattice.lx / 12, lattice.ly / 12 if lattice.ny > 1 else math.inf)
        if isinstance(original, PointState):
            place = original.x0, original.y0
            self._packets = [Gaussian(width, *place, sublattice=original.sublattice)]
            return
        # The states of an absorber, or of a seam at which the field jumps, are no levels.
        is_open = layer_widths(lattice) or (sheet.b and lattice.boundary_x != "magnetic")
        lx, ly = (side * (_CLEAR_OF_EDGES if is_open else 1) for side in (lattice.lx, lattice.ly))
        xs = lx * ((np.arange(_PACKETS) + 0.5) / _PACKETS - 0.5)
        ys = ly * ((np.arange(_PACKETS) * GOLDEN + 0.5) % 1 - 0.5) * (lattice.ny > 1)
        self._packets = [
            Gaussian(width, x, y, sublattice="B" if k % 2 else "A")
            for k, (x, y) in enumerate(zip(xs.tolist(), ys.tolist(), strict=True))
        ]

    @property
    def valleys(self) -> tuple[int, ...]:
        return self._valleys

    @property
    def centres(self) -> list[tuple[float, float]]:
        return [(packet.x0, packet.y0) for packet in self._packets]

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        first, *others = (packet.spinor(sheet, valley, x, y) for packet in self._packets)
        up, down = (sum((each[k] for each in others), first[k]) for k in (0, 1))
        return up, down

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {}


@dataclass(frozen=True)
class Lines(Readings):
    """The broadened lines of a pilot: the share of the state `below` each energy, and its slope."""

    below: np.ndarray
    height: np.ndarray
    band: Band
    words: str
    #: Whether N(E) counts from the emptiest energy in the band. Wilson's term puts the shortest
    #: waves of one sublattice all above the band or all below it, which moves no level.
    is_anchored: bool = False

    @classmethod
    def of(cls, overlaps: np.ndarray, spacing: float, time: float, band: Band, words: str) -> Lines:
        """Transform the autocorrelation, which has samples `spacing` apart for at least `time`."""
        broadening = min(_WINDOW / time, band.reach)
        count = math.ceil(band.reach / broadening * POINTS_PER_BROADENING)
        energies = np.linspace(-band.reach, band.reach, 2 * count + 1)
        times = spacing * np.arange(1, len(overlaps))
        terms = overlaps[1:] * np.exp(1j * band.centre * times - (_WINDOW / time * times) ** 2 / 2)
        lowest = (-1.0) ** np.arange(1, len(overlaps))  # the phases at Nyquist's energy
        below, height = np.empty((2, energies.size))
        for k, energy in enumerate(energies):
            phases = np.exp(1j * energy * times)
            height[k] = 1 + 2 * (terms @ phases).real
            below[k] = energy + math.pi / spacing + 2 * (terms @ ((phases - lowest) / times)).imag
        return cls(spacing / (2 * math.pi) * below, spacing / (2 * math.pi) * height, band, words)

    def differences(self, other: Lines) -> Arrays:
        heights = np.maximum(self.height, other.height)
        nearby = envelope(heights)
        gained = self.below - other.below
        gained -= gained[heights.argmin()] * self.is_anchored
        shifts = np.abs(gained) / np.maximum(nearby, _WEAKEST * heights.max())
        return {LEVELS: shifts[heights >= _SUMMIT * nearby]}

    def scale(self, name: str) -> float:
        return self.band.reach

    def subject(self, name: str) -> str:
        return self.words
