"""The Dirac equation as one of first order in x, and its coefficients on lines along y.

With w_x = v_xx + iτ v_xy, w_y = v_xy + iτ v_yy and χ = (√w_x ψ_A, √w_x* ψ_B), Hψ = Eψ of
Debus et al., eq. (6), is p_x χ = K χ, and the current along x is χ† σx χ:

    K_AA = K_BB† = 𝒜_x + q 𝒜_y − ½ {q, p_y}        q = w_y / w_x
    K_AB = (E − U + M) / |w_x|                     K_BA = (E − U − M) / |w_x|
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parqlb.physics.fields import ZERO, Field, sample, terms_of
from parqlb.physics.sheet import Sheet

#: The coefficients, along a first axis: q, 𝒜_x + q 𝒜_y, 1/|w_x|, and (U ∓ M)/|w_x|.
TILT, GAUGE, SLOWNESS, LOWER_EDGE, UPPER_EDGE = range(5)
_BATCH = 2**16  # points in one call of the fields
_SMALLEST_STEP = 1e-7  # times the width, in radians
_SECTIONS, _ROUNDS = 16, 5  # of the search for a step, which ends within 1e-6 of a sample's width
_STEPS_AT_ONCE = 16


@dataclass(frozen=True)
class CrossSections:
    """Of one valley, in internal units, on `count` even points along y; a single one is y = 0.

    The points lie `shift` of their spacing from the seam.
    """

    sheet: Sheet
    valley: int
    count: int
    shift: float = 0.382

    @property
    def y(self) -> np.ndarray:
        if self.count == 1:
            return ZERO
        return ((np.arange(self.count) + self.shift) / self.count - 0.5)[None] * self._width

    def at(self, x: np.ndarray) -> np.ndarray:
        """Of shape (5, x, y). Where a line crosses a step, the values are its Fourier series'."""
        sheet, x, y = self.sheet, x.reshape(-1, 1), self.y
        vxx, vxy, vyy = sheet.velocity(x, y)
        along_x, along_y = sheet.vector_potential(x, y, self.valley)
        energy, mass = sheet.energy_term(x, y, checked=False), sheet.mass_term(x, y, checked=False)
        of_energy, of_scalar, of_ax, of_ay = (
            sum((self._step_correction(term, scale, x) for term in terms), ZERO)
            for terms, scale in self._rough_terms()
        )
        energy, mass = energy + of_energy, mass - of_scalar
        speed = vxx + 1j * self.valley * vxy
        tilt, slowness = (vxy + 1j * self.valley * vyy) / speed, 1 / np.abs(speed)
        found = np.empty((5, x.size, self.count), complex)
        found[TILT], found[SLOWNESS] = tilt, slowness
        found[GAUGE] = along_x + of_ax + tilt * (along_y + of_ay)
        found[LOWER_EDGE], found[UPPER_EDGE] = (
            (energy - mass) * slowness,
            (energy + mass) * slowness,
        )
        return found

    def slabs(self, rows: int) -> Iterator[slice]:
        """So many rows, in parts that `at` takes with little memory."""
        height = max(8, _BATCH // self.count)
        return (slice(start, min(start + height, rows)) for start in range(0, rows, height))

    def harmonics(self, values: np.ndarray, band: int) -> np.ndarray:
        """The last axis as the amplitudes of exp(2πi n y / ly), for n from −band to band."""
        n = np.arange(-band, band + 1)
        phases = np.exp(-2j * math.pi * n * self.y[0, 0] / self._width)
        return np.fft.fft(values)[..., n] * (phases / self.count)

    @property
    def _width(self) -> float:
        return self.sheet.lattice.ly

    def _rough_terms(self) -> Iterator[tuple[list[Field], float]]:
        """Those of U, V, A_x and A_y that may have steps, and the factor to internal units."""
        sheet, units = self.sheet, self.sheet.units
        scales = [1 / units.energy_scale] * 2 + [sheet.charge / units.field_scale] * 2
        fields = sheet.potential, sheet.scalar_potential, sheet.ax, sheet.ay
        for field, scale in zip(fields, scales, strict=True):
            terms = terms_of(field) if self.count > 1 else []
            yield [term for term in terms if not hasattr(term, "gradient")], scale

    def _step_correction(self, field: Field, scale: float, x: np.ndarray) -> np.ndarray:
        """Samples put a step midway between two of them. This swaps in the exact sawtooth."""
        values = scale * sample(field, x, self.y)
        if values.shape[1] == 1:
            return ZERO
        rises = np.roll(values, -1, 1) - values
        excess = np.abs(rises - (np.roll(rises, 1, 1) + np.roll(rises, -1, 1)) / 2)
        beside = np.maximum(np.roll(excess, 1, 1), np.roll(excess, -1, 1))
        least = 1e-3 * np.abs(rises).max(axis=1, keepdims=True) + _SMALLEST_STEP / self._width
        rows, cells = np.nonzero(excess > np.maximum(0.6 * beside, 0.3 * np.abs(rises)) + least)
        if not len(rows):
            return ZERO
        n = np.arange(1, (self.count + 1) // 2)
        spectrum = np.zeros((len(values), self.count // 2 + 1), complex)
        for start in range(0, len(rows), _STEPS_AT_ONCE):
            i, j = rows[start : start + _STEPS_AT_ONCE], cells[start : start + _STEPS_AT_ONCE]
            place, jump = self._steps_within(field, x[i], j)
            jump = np.where(np.abs(scale * jump) > 0.25 * excess[i, j], scale * jump, 0.0)
            turn = -2j * math.pi * n / self.count
            exact = np.exp(turn * place[:, None]) * self.count / (2j * math.pi * n)
            sampled = np.exp(turn * (j[:, None] + 0.5)) / (2j * np.sin(math.pi * n / self.count))
            np.add.at(spectrum[:, 1 : len(n) + 1], i, jump[:, None] * (exact - sampled))
            np.add.at(spectrum[:, 0], i, jump * (j + 0.5 - place))
        return np.fft.irfft(spectrum, self.count)

    def _steps_within(
        self, field: Field, x: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """At each x, the place of the steepest rise after a sample, in samples, and its size."""
        start, width, each = cells.astype(float), 1.0, np.arange(len(cells))
        for _ in range(_ROUNDS):
            width /= _SECTIONS
            places = start[:, None] + width * np.arange(_SECTIONS + 1)
            y = ((places + self.shift) / self.count % 1 - 0.5) * self._width
            # A field takes only grids, so each x is tried with the y of all.
            grid = np.broadcast_to(sample(field, x, y.reshape(1, -1)), (len(x), y.size))
            rises = np.diff(grid.reshape(len(x), *y.shape)[each, each])
            steepest = np.abs(rises - rises.mean(axis=1, keepdims=True)).argmax(axis=1)
            start = start + width * steepest
        return start + width / 2, rises[each, steepest]
