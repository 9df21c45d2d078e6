"""A bound on the waves that go round a periodic box tells when no trial of the box is needed.

With Gaussian lines of width σ, a wave that is back after the time t adds exp(−σ²t²/2) times the
density. No wave outruns the Fermi velocity, and in a magnetic field an orbit only drifts.
"""

import math

import numpy as np

from parqlb.accuracy.coefficients import coefficients
from parqlb.accuracy.wave_numbers import lines_along, orbit_tail
from parqlb.model.sheet import Sheet

_DIRECTIONS = 4  # in which a wave can go round
_TAIL = 6.0  # magnetic lengths, beyond which two orbits overlap by exp(−d²/4l²) = 1e-4 or less


def echo_bound(sheet: Sheet, ends: tuple[float, float], broadening: float, is_local: bool) -> float:
    """Return the most that the box adds to a density between two energies, as a share of it.

    It is for the mean over the box, or if `is_local` for any one place. It is for one rank.
    """
    lattice = sheet.lattice
    x, y = lines_along(sheet, 0, max(map(abs, ends)))
    potential = sheet.energy_term(x, y, checked=False)
    vxx, vxy, vyy = sheet.box_velocity(x, y)
    mean, spread = (vxx + vyy) / 2, np.hypot((vxx - vyy) / 2, vxy)
    speed = float(np.max(mean + spread))
    momentum = max(float(np.max(np.abs(end - potential) / (mean - spread))) for end in ends)
    field = abs(sheet.charge * sheet.b) / sheet.units.field_scale
    is_torus = field and lattice.boundary_x == "magnetic" and math.isfinite(momentum)

    def across(axis: int) -> float:
        """Return the echo of the waves that go round by crossing the lines along an axis."""
        width = lattice.area / (lattice.lx, lattice.ly)[axis]
        times = np.array(width / speed)
        if is_torus and (way := width - 2 * momentum / field - _TAIL / math.sqrt(field)) > 0:
            drift = _gradients(sheet, axis, momentum, field) / field
            times = np.maximum(times, way / np.maximum(drift, 1e-9))
        echoes = np.exp(-((broadening * times) ** 2) / 2)
        return float(echoes.max() if is_local else echoes.mean())

    return _DIRECTIONS * max(across(0), across(1))


def _gradients(sheet: Sheet, axis: int, momentum: float, field: float) -> np.ndarray:
    """Return the sum of the fields' slopes along some lines, as far as an orbit feels them."""
    x, y = lines_along(sheet, axis, momentum)
    count, length = (x, y)[axis].size, (sheet.lattice.lx, sheet.lattice.ly)[axis]
    q = np.expand_dims(2 * math.pi * np.fft.rfftfreq(count, length / count), 1 - axis)
    # A wave that is too short to scatter across the orbit acts only between its tails.
    factor = 1j * q * orbit_tail(q / 2, math.sqrt(momentum**2 + field), field)
    total = np.zeros((1, 1))
    for each in coefficients(sheet, momentum, without_gauge_along=axis):
        waves = np.fft.rfft(each.values(x, y), axis=1 + axis)
        total = total + np.abs(np.fft.irfft(factor * waves, count, 1 + axis)).sum(axis=0)
    return total
