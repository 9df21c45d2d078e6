"""The Dirac equation as one of first order in x, and its coefficients on lines along y.

With w_x = v_xx + iτ v_xy, w_y = v_xy + iτ v_yy and χ = (√w_x ψ_A, √w_x* ψ_B), Hψ = Eψ of
Debus et al., eq. (6), is p_x χ = K χ, and the current along x is χ† σx χ:

    K_AA = K_BB† = 𝒜_x + q 𝒜_y − L / w_x − ½ {q, p_y}        q = w_y / w_x
    K_AB = (E − U + M) / |w_x|        K_BA = (E − U − M) / |w_x|

L is any on-site term below the diagonal of H.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.model.fields import ZERO, is_zero
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet

#: The coefficients, along a first axis: q, 𝒜_x + q 𝒜_y − L / w_x, 1/|w_x|, and (U ∓ M)/|w_x|.
TILT, GAUGE, INVERSE_SPEED, LOWER_EDGE, UPPER_EDGE = range(5)
EDGES = [LOWER_EDGE, UPPER_EDGE]
_BATCH = 2**16  # points in one call of the fields, which keeps their temporaries to a few MB
_SMALLEST_STEP = 1e-7  # times the width, in radians; far below any tolerance
_SECTIONS, _ROUNDS = 16, 4  # of the search for a step, which ends within 1e-5 of a sample's width
# One of the first sections holds this share of a step, and this many times what a typical one does.
_STEEP, _UNEVEN = 0.3, 10
_STEPS_AT_ONCE = 12  # few, since the work goes with the square of their number
_FINE_CELLS = 8192  # along x; slopes are then taken over 1/32 of such a cell, or 4e-6 of the box


@dataclass(frozen=True)
class CrossSections:
    """The coefficients of one valley in internal units, on `count` even points along y.

    A single point is y = 0. Several lie `shift` of their spacing from the seam: the golden section,
    so that no step is likely to lie on one.
    """

    sheet: Sheet
    valley: int
    count: int
    shift: float = 0.382

    @property
    def y(self) -> np.ndarray:
        if self.count == 1:
            return ZERO
        places = (np.arange(self.count) + self.shift) / self.count - 0.5
        return places[None] * self.sheet.lattice.ly

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the coefficients as (5, x, y). A line across a step gets its Fourier series."""
        x = x.reshape(-1, 1)
        values = np.empty((5, x.size, self.count), complex)
        for place, each in zip(values, self._coefficients(x, self.y), strict=True):
            place[:] = each
        if self.count > 1:
            self._place_steps(x, values)
        return values

    def slabs(self, rows: int) -> Iterator[slice]:
        """Cut so many rows into parts that `at` takes with little memory."""
        height = max(8, _BATCH // self.count)
        return (slice(start, min(start + height, rows)) for start in range(0, rows, height))

    def harmonics(self, values: np.ndarray, band: int) -> np.ndarray:
        """Return the last axis as the amplitudes of exp(2πi n y / ly), for n from −band to band."""
        n = np.arange(-band, band + 1)
        phases = np.exp(-2j * math.pi * n * self.y[0, 0] / self.sheet.lattice.ly)
        return np.fft.fft(values)[..., n] * (phases / self.count)

    @cached_property
    def _fine_sheet(self) -> Sheet:
        """The sheet on a fine grid, since slopes over a coarse cell would round off a kink."""
        sheet, lattice = self.sheet, self.sheet.lattice
        if sheet.displacement.field is not None:  # its strain is worked out on the lattice
            return sheet
        return replace(sheet, lattice=replace(lattice, nx=max(lattice.nx, _FINE_CELLS)))

    def _coefficients(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return the five coefficients at these points, in their broadcast shapes."""
        sheet, sector = self._fine_sheet, Sector(self._fine_sheet, self.valley)
        along_x, along_y = sheet.vector_potential(x, y, self.valley)
        w_x, w_y = sector.complex_velocities(sheet.velocity(x, y))
        energy, mass, (real, imaginary) = sector.local(x, y, checked=False)
        tilt, inverse_speed = w_y / w_x, 1 / np.abs(w_x)
        gauge = along_x + tilt * along_y
        if not is_zero(lower := real + 1j * imaginary):
            gauge = gauge - lower / w_x
        edges = (energy - mass) * inverse_speed, (energy + mass) * inverse_speed
        return [tilt, gauge, inverse_speed, *edges]

    def _place_steps(self, x: np.ndarray, values: np.ndarray) -> None:
        """Move each step from midway between two samples to its true place, as a sawtooth."""
        used = np.flatnonzero((values != values[..., :1]).any(axis=(1, 2)))
        rises = np.roll(values[used], -1, 2) - values[used]
        jumps = rises - (np.roll(rises, 1, 2) + np.roll(rises, -1, 2)) / 2
        sizes, rises = np.abs(jumps), np.abs(rises)
        least = 0.01 * rises.max(axis=2, keepdims=True) + _SMALLEST_STEP / self.sheet.lattice.ly
        beside = np.maximum(np.roll(sizes, 1, 2), np.roll(sizes, -1, 2))
        is_suspect = sizes > np.maximum(0.6 * beside, 0.3 * rises) + least
        rows, cells = np.nonzero(is_suspect.any(axis=0))
        scales = np.where(is_suspect[:, rows, cells], sizes[:, rows, cells], np.inf)
        is_step, heights = self._screened(x[rows], cells, used, scales)
        if not is_step.any():
            return
        rows, cells = rows[is_step], cells[is_step]
        scales, heights = scales[:, is_step], heights[:, is_step]
        n = np.fft.fftfreq(self.count, 1 / self.count)[1:]
        turn, spectrum = -2j * math.pi * n / self.count, np.zeros_like(jumps)
        for start in range(0, len(rows), _STEPS_AT_ONCE):
            some = slice(start, start + _STEPS_AT_ONCE)
            i, j, jump = rows[some], cells[some], heights[:, some]
            place, area = self._steps_within(x[i], j, used, scales[:, some])
            there = np.exp(turn * place[:, None])
            midway = np.exp(turn * (j[:, None] + 0.5)) / (2j * np.sin(math.pi * n / self.count))
            # A rise that is steep but not sharp leaves some area, which acts as a spike.
            spike = area - jump * (j + 0.5 - place)
            waves = jump[..., None] * (-there / turn - midway) + spike[..., None] * there
            waves = np.concatenate([area[..., None], waves], axis=2)
            np.add.at(spectrum.swapaxes(0, 1), i, waves.swapaxes(0, 1))
        spectrum[..., self.count // 2] *= self.count % 2  # that harmonic has no sign
        values[used] += np.fft.ifft(spectrum)

    def _screened(
        self, x: np.ndarray, cells: np.ndarray, used: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tell whether a step follows the sample of each cell at its x, and return its height.

        A measured surface has thousands of suspects that turn out to be smooth. Those of the same
        few cells are looked at together, since they share their y.
        """
        is_step, heights = np.zeros(len(cells), bool), np.zeros(scales.shape, complex)
        distinct, numbers = np.unique(cells, return_inverse=True)
        at_once = max(1, _BATCH // (4 * _SECTIONS * len(np.unique(x)) + 1))  # cells
        for batch in range(math.ceil(len(distinct) / at_once)):
            some = numbers // at_once == batch
            rises = np.diff(self._sections(x[some], cells[some], 1 / _SECTIONS, used))
            slope = np.median(rises.real, axis=2) + 1j * np.median(rises.imag, axis=2)
            beyond = (np.abs(rises - slope[..., None]) / scales[:, some, None]).max(axis=0)
            is_step[some] = beyond.max(axis=1) > _STEEP + _UNEVEN * np.median(beyond, axis=1)
            heights[:, some] = rises.sum(axis=2) - _SECTIONS * slope
        return is_step, heights

    def _steps_within(
        self, x: np.ndarray, cells: np.ndarray, used: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of the step in each cell, and its area over the chord, in samples."""
        start, width, area = cells.astype(float), 1.0, np.zeros(scales.shape, complex)
        for _ in range(_ROUNDS):
            width /= _SECTIONS
            lines = self._sections(x, start, width, used)
            rises = np.diff(lines)
            shares = (np.abs(rises - rises.mean(axis=2, keepdims=True)) / scales[..., None]).max(0)
            chord = (lines[..., 0] + lines[..., -1]) / 2
            area += width * (lines.sum(axis=2) - (_SECTIONS + 1) * chord)
            start = start + width * shares.argmax(axis=1)
        return start + width / 2, area

    def _sections(
        self, x: np.ndarray, starts: np.ndarray, width: float, used: np.ndarray
    ) -> np.ndarray:
        """Return the `used` coefficients at each x, on sections of a `width` from its start on."""
        # A field takes only grids, so each distinct x is tried with each distinct start.
        (x, i), (starts, j) = (np.unique(each.ravel(), return_inverse=True) for each in (x, starts))
        places = starts[:, None] + width * np.arange(_SECTIONS + 1)
        y = ((places + self.shift) / self.count % 1 - 0.5) * self.sheet.lattice.ly
        grids = self._coefficients(x[:, None], y.reshape(1, -1))
        whole = (np.broadcast_to(grids[k], (len(x), y.size)) for k in used)
        return np.array([grid.reshape(len(x), *y.shape)[i, j] for grid in whole])
