"""One valley's transmission at one energy, refined until it no longer changes.

G = (e²/h) Σ T by Landauer's formula, and the Fano factor is Σ T (1 − T) / Σ T; see Tworzydło
et al., arXiv:cond-mat/0603315.
"""

import copy
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from parqlb.methods.slicing.leads import Lead, Modes
from parqlb.methods.slicing.scattering import Scattering, coupled_modes, separate_modes
from parqlb.methods.slicing.slices import SlicingSurvey, slice_moments
from parqlb.model.sheet import Sheet

# The share by which the number of waves is raised. It is larger if the harmonics fall only as a
# power, so that the change of T still shows the error; see "Transmission" in docs/method.md.
_MORE_WAVES, _MORE_IF_ROUGH = 0.2, 0.4
# Choices that bound the time spent on an energy whose error does not fall.
_HALVINGS_IF_UNIFORM, _HALVINGS, _MOST_SLICES = 10, 6, 2**18
_PRECISION = 1e-3  # of the tolerance, for each slice, so that the slices' sum hardly counts
ROUND_OFF = 1e-11  # the least error of T that is claimed
LEAST_TOLERANCE = 1e-9  # which lies well above that
# Measured seconds on one core: of a slice for a mode on its own; of a slice that couples the waves,
# for its calls and for the cube of their number; and of sampling the fields at one point.
_MODE_SLICE, _COUPLED_CALL, _COUPLED_CUBE, _SAMPLE = 1.5e-7, 1.5e-4, 1.2e-8, 3e-7
_MODES_AT_ONCE = 2**14
_NARROWEST_BAND = 63  # harmonics; all energies with up to 64 waves then share their moments
_KEPT_BYTES = 2**27  # of those moments, for the next energy
_BYTES_FOR_A_HARMONIC = 160  # in a slice: 2 moments of 5 complex coefficients
# Estimates of the peak memory: for each pair of coupled waves, for each wave that is on its own,
# and for a batch of the points at which the fields are taken.
_BYTES_FOR_A_PAIR, _BYTES_FOR_A_MODE, _BYTES_FOR_A_BATCH = 1400, 600, 2e7


class Solution(NamedTuple):
    """The scattering at one energy, with its errors and the waves and slices that it took.

    `errors` has a row for `transmission` and one for `arrival`. `wave_error` is part of them.
    """

    numbers: range  # the m of k_y = 2πm / width
    scattering: Scattering
    errors: np.ndarray
    wave_error: float
    waves: int
    slices: int

    def reversed(self) -> "Solution":
        """Return the other valley's solution, if time reversal takes this valley to it."""
        found = self.scattering
        return self._replace(
            numbers=range(-self.numbers[-1], 1 - self.numbers[0]) if self.numbers else self.numbers,
            scattering=found._replace(
                transmission=found.arrival[::-1], arrival=found.transmission[::-1]
            ),
            errors=self.errors[::-1, ::-1],
        )


class Conductor:
    """A sheet between its leads, in one valley and in internal units. One rank solves it alone."""

    def __init__(self, sheet: Sheet, survey: SlicingSurvey, leads: tuple[Lead, Lead], width: float):
        self._sheet, self.survey, self.leads, self.width = sheet, survey, leads, width
        self._kept: dict[tuple[int, int], np.ndarray] = {}
        self._shift = 0.0
        #: The same sheet on a coarser grid, if the error of its fields on the grid is to count.
        self.twin: Conductor | None = None

    def shifted(self, shift: float) -> "Conductor":
        """Return it with each k_y raised by this share of their spacing."""
        other = copy.copy(self)
        other._shift, other.twin = float(shift), self.twin and self.twin.shifted(shift)
        return other

    def open_numbers(self, energy: float) -> range:
        """Return the waves that are needed: those open on the left, and if coupled the right."""
        left, right = (lead.open_numbers(energy, self.width, self._shift) for lead in self.leads)
        if self.survey.is_uniform or not left or not right:
            return left
        return range(min(left.start, right.start), max(left.stop, right.stop))

    def margins(self, energy: float, tolerance: float, most_waves: int) -> list[int]:
        """Return the rising numbers of further waves on each side that are to be tried."""
        survey, count = self.survey, len(self.open_numbers(energy))
        if survey.is_uniform:
            return [0]
        waves, tail = self._tail()
        inside = survey.momentum(energy) * self.width / (2 * math.pi) - count / 2
        is_rough = self._is_rough(tolerance)
        first = max(int(np.sum(tail > (100 if is_rough else 10) * tolerance)), math.ceil(inside), 1)
        # With a short period along y, fewer new waves than that may couple to nothing.
        is_felt_twice = tail * survey.peak_power / waves**2 > 0.1 * tolerance
        stands_out = survey.power > 100 * np.minimum.accumulate(survey.power)
        least_step = max(2, 1 + np.flatnonzero(is_felt_twice & stands_out).max(initial=0))
        share = _MORE_IF_ROUGH if is_rough else _MORE_WAVES

        def step(margin: int) -> int:
            return max(least_step, math.ceil(share * (margin + count / 2)))

        most = (most_waves - count) // 2
        last_step = max(least_step, round(step(most) / (1 + share)))
        found = [min(first, max(0, most - last_step))]
        while (margin := found[-1] + step(found[-1])) + step(margin) // 2 <= most:
            found.append(margin)
        return [*found, most]

    def bytes_for(self, waves: int) -> float:
        """Estimate the memory for so many waves."""
        if self.survey.is_uniform:
            return _BYTES_FOR_A_MODE * waves + _BYTES_FOR_A_BATCH
        # Three levels have about six times the slices of level 0.
        kept = _BYTES_FOR_A_HARMONIC * (2 * _band(waves) + 1) * 6 * len(self.survey.edges_at(0))
        return min(kept, _KEPT_BYTES) + kept + _BYTES_FOR_A_PAIR * waves**2 + _BYTES_FOR_A_BATCH

    def seconds(self, energy: float, tolerance: float, most_waves: int, modes: float = 0) -> float:
        """Foresee the time of `solve`, with so many further `modes` if each is on its own."""
        count = len(self.open_numbers(energy))
        slices = self.survey.slices_at(0) * 2 ** self._likely_level(energy, tolerance)
        if self.survey.is_uniform or not count:
            return 10 * _COUPLED_CALL + 2 * slices * (count + modes) * _MODE_SLICE
        margins = self.margins(energy, tolerance, most_waves)
        stages = 5 if self._is_rough(tolerance) else 2
        waves = count + 2 * np.array(margins[:stages])
        return 1.5 * slices * float(np.sum(_COUPLED_CALL + _COUPLED_CUBE * waves**3.0))

    def seconds_of_sampling(self) -> float:
        """Foresee the time of the survey and of the slices' moments, which energies share."""
        lattice = self._sheet.lattice
        points = 2048 if self.survey.is_uniform else max(lattice.nx, 128) * max(lattice.ny, 128)
        return 25 * _SAMPLE * points

    def likely_slices(
        self, energies: Sequence[float], tolerance: float, most_waves: int
    ) -> list[tuple[int, int]]:
        """Return the level and the band of the `moments` that are likely to be taken and kept."""
        survey, keys = self.survey, set()
        for energy in filter(self.open_numbers, energies):
            (first, last), count = self.levels(energy), len(self.open_numbers(energy))
            levels = range(first - 1, 1 + min(round(self._likely_level(energy, tolerance)), last))
            for margin in self.margins(energy, tolerance, most_waves)[:2]:
                band = 0 if survey.is_uniform else _band(count + 2 * margin)
                keys |= {(level, band) for level in levels}
        found = sorted(keys)
        sizes = [_BYTES_FOR_A_HARMONIC * survey.slices_at(n) * (2 * band + 1) for n, band in found]
        return found[: np.cumsum(sizes).searchsorted(_KEPT_BYTES)]

    def moments(self, level: int, band: int) -> np.ndarray:
        """Return the slices' moments, and keep the latest ones for other energies."""
        found = self._kept.pop((level, band), None)
        if found is None:
            found = slice_moments(self._sheet, self.survey, level, band)
        self.keep((level, band), found)
        return found

    def keep(self, key: tuple[int, int], moments: np.ndarray) -> None:
        """Keep the moments of a level and a band, which another rank may have sampled."""
        while sum(each.nbytes for each in self._kept.values()) > _KEPT_BYTES:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = moments

    def transmissions(self, energy: float, ky: np.ndarray, level: int) -> np.ndarray:
        """Return T at any k_y of a sheet that is uniform along y, after `level` halvings."""
        found = []
        for some in np.array_split(ky, math.ceil(len(ky) / _MODES_AT_ONCE)):
            left, right = self._modes(energy, some)
            found.append(separate_modes(self.moments(level, 0), energy, some, left, right))
        return np.concatenate([each.transmission for each in found])

    def solve(self, energy: float, tolerance: float, most_waves: int) -> Solution:
        """Halve the slices and add waves, until the two change no T by more than the tolerance."""
        numbers, survey = self.open_numbers(energy), self.survey
        if not numbers:
            nothing = Scattering(np.zeros(0), np.zeros(0), 0.0, 0.0)
            return Solution(numbers, nothing, np.zeros((2, 0)), 0.0, 0, 0)
        margins = self.margins(energy, tolerance, most_waves)
        is_rough = not survey.is_uniform and self._is_rough(tolerance)

        # A `stage` counts the additions of waves, and a `level` the halvings of the slices.
        @cache
        def scatter(stage: int, level: int) -> Scattering:
            return self._scatter(energy, numbers, margins[stage], level, _PRECISION * tolerance)

        def slice_error(stage: int, level: int) -> np.ndarray:
            return _change(scatter(stage, level), scatter(stage, level - 1))

        def wave_error(stage: int, level: int) -> np.ndarray:
            if survey.is_uniform:
                return np.zeros((2, len(numbers)))
            error = _change(scatter(stage, level), scatter(stage - 1, level))
            if is_rough:  # it then falls as a power of the waves, and not evenly
                earlier = stage > 1 and _change(
                    scatter(stage - 1, level), scatter(stage - 2, level)
                )
                error = np.maximum(2 * error, earlier)
            before, beyond = (self._tail()[1][m:].max(initial=0) for m in margins[stage - 1 :][:2])
            if beyond > 0.75 * before:  # the new waves say nothing of the harmonics that are left
                error = np.maximum(error, min(1, beyond))
            return error

        level, last_level = self.levels(energy)
        first_stalled_level = level + 3

        def is_last(stage: int, level: int) -> bool:
            """Tell whether the levels end, or the error stalls, as at a pole or at round-off."""
            return level == last_level or (
                level >= first_stalled_level
                and slice_error(stage, level).max() > slice_error(stage, level - 2).max() / 3
            )

        # To save time, choose the slices with the fewest waves, and then the waves with the coarser
        # of the last two levels.
        while slice_error(0, level).max() > 0.8 * tolerance and not is_last(0, level):
            level += 1
        stage, last_stage = min(1 + is_rough, len(margins) - 1), len(margins) - 1
        while True:
            while stage < last_stage and wave_error(stage, level - 1).max() > tolerance / 2:
                stage += 1
            of_waves, of_slices = wave_error(stage, level - 1), slice_error(stage, level)
            is_met = (of_waves + of_slices).max() <= 0.98 * tolerance
            if is_met or of_slices.max() <= of_waves.max() / 4 or is_last(stage, level):
                break
            level += 1
        found = scatter(stage, level)
        if self.twin is not None:
            asked = energy, numbers, margins[stage], level, _PRECISION * tolerance
            of_slices = of_slices + _change(found, self.twin._scatter(*asked))
        is_open = self.leads[0].modes(energy, self._ky(numbers)).current > 0
        errors = (of_waves + of_slices + found.unitarity + ROUND_OFF) * is_open
        waves, slices = len(numbers) + 2 * margins[stage], survey.slices_at(level)
        return Solution(numbers, found, errors, of_waves.max(), waves, slices)

    def levels(self, energy: float) -> tuple[int, int]:
        """Return the first level whose error is measured, and the last one."""
        survey = self.survey
        most = max(1, int(math.log2(_MOST_SLICES / (survey.slices_at(0) + 1))))
        first = min(survey.first_level(energy) + 1, most)
        return first, min(first + (_HALVINGS_IF_UNIFORM if survey.is_uniform else _HALVINGS), most)

    def _likely_level(self, energy: float, tolerance: float) -> float:
        """Foresee the last level. The error starts near 1e-3, and falls 16 times with each."""
        return self.levels(energy)[0] + max(0.0, math.log(1e-3 / tolerance, 16))

    def _modes(self, energy: float, ky: np.ndarray) -> tuple[Modes, Modes]:
        left, right = self.leads
        found = left.modes(energy, ky)
        return found, found if left == right else right.modes(energy, ky)

    def _tail(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the harmonics' wave numbers, and the phase of second order from each one on."""
        waves = 2 * math.pi / self.width * np.arange(1, len(self.survey.power) + 1)
        return waves, np.cumsum((self.survey.power / waves)[::-1])[::-1]

    def _is_rough(self, tolerance: float) -> bool:
        """Tell whether the harmonics that still count fall only as a power, as a step's do."""
        tail = self._tail()[1]
        n = min(max(4, int(np.sum(tail > tolerance))), len(tail) // 3)
        return bool(tail[2 * n] > 0.01 * tail[n] + ROUND_OFF)

    def _ky(self, numbers: range, margin: int = 0) -> np.ndarray:
        whole = np.arange(numbers.start - margin, numbers.stop + margin)
        return 2 * math.pi / self.width * (whole + self._shift)

    def _scatter(
        self, energy: float, numbers: range, margin: int, level: int, precision: float
    ) -> Scattering:
        ky = self._ky(numbers, margin)
        left, right = self._modes(energy, ky)
        if self.survey.is_uniform:
            return separate_modes(self.moments(level, 0), energy, ky, left, right)
        slices = self.moments(level, _band(len(ky)))
        found = coupled_modes(slices, energy, ky, left, right, precision)
        own = slice(margin, margin + len(numbers))
        return found._replace(transmission=found.transmission[own], arrival=found.arrival[own])


def _band(waves: int) -> int:
    """Return the harmonics that couple so many waves, rounded up so that energies share them."""
    return max(_NARROWEST_BAND, 2 ** (waves - 1).bit_length() - 1)


def _change(new: Scattering, old: Scattering) -> np.ndarray:
    return np.abs([new.transmission - old.transmission, new.arrival - old.arrival])
