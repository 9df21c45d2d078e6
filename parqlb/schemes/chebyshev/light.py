"""The error of a step between two kicks under light, which is known before the step is taken.

With L = −α·A(t), the local error is h⁵ times commutators of H with the derivatives of L. Most of it
does not add up: by parts, it is the change of a term at the ends. For equal steps h, over h⁴:

    at each end   [H, [H, L′]] / 720 + [H, L″] / 360 + L‴ / 540
    in unit time  [L′, [H, L′]] / 1440 + [L′, L″] / 720 + L⁗ / 480

A commutator with H is at most the `bandwidth` Ω of the state times its argument.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.physics.drive import Change
from parqlb.physics.fields import ONE, ZERO
from parqlb.physics.motion import parts_of
from parqlb.physics.pulses import corner_of, follow, strength
from parqlb.physics.sheet import Sheet
from parqlb.schemes.chebyshev.expansion import FLATNESS
from parqlb.schemes.chebyshev.magnus import GAUSS_TIMES, Magnus
from parqlb.schemes.field import SpinorField

_KEYS = "fields.ax", "fields.ay"
_MARGIN = 1.25  # for the next order, which is a tenth at Ω h = 2
_RAMP = 1e-4  # L′ h² of a trial, so small that the error is linear in it


class Light(NamedTuple):
    """In each step of the run, and in internal units. The errors are over h⁴."""

    at_end: np.ndarray
    rate: np.ndarray
    unseen: float
    bandwidth: float  # the state's, and what the light can add to it
    work: float  # the most energy that the light can give in all


def is_lit(sheet: Sheet) -> bool:
    """Whether nothing moves but A, which may yet turn out not to be uniform."""
    return set(sheet.moving_keys) <= set(_KEYS)


def foresee(
    sheet: Sheet, first: int, count: int, dt: float, speed: float, bandwidth: float
) -> Light | None:
    """For so many steps from the `first`. None unless A is uniform in them."""
    unit, found, unseen = sheet.units.time_scale, np.zeros((2, count, 6)), 0.0
    corner = corner_of(sheet)
    for axis, key in enumerate(_KEYS):
        products, rest = parts_of(getattr(sheet, key.partition(".")[2]))
        shapes = [np.real(shape(*corner)) for _, shape in products]
        sizes = [*shapes, *[ONE] * len(rest)]
        for field, size in zip([*(f for f, _ in products), *rest], sizes, strict=True):
            try:
                course = follow(field, corner, first * dt * unit, dt * unit, count, dt * unit)
            except Exception:  # a function may end with the run, and this looks beyond that
                return None
            if course is None or np.size(size) > 1:
                return None
            scale = speed * strength(sheet, key) * size.item()
            found[axis] += scale * course.derivatives * unit ** np.arange(6)
            unseen += abs(scale) * course.unseen
    (x, y), sizes = found, np.hypot(*found).T
    width = bandwidth + 2 * np.hypot(x[:, 0] - x[0, 0], y[:, 0] - y[0, 0]).max()
    at_end = width**2 * sizes[1] / 720 + width * sizes[2] / 360 + sizes[3] / 540
    turning = np.abs(x[:, 1] * y[:, 2] - y[:, 1] * x[:, 2])
    rate = width * sizes[1] ** 2 / 720 + turning / 360 + sizes[4] / 480
    return Light(_MARGIN * at_end, _MARGIN * rate, unseen, width, dt * math.fsum(sizes[1]))


def measure_bandwidth(
    magnus: Magnus, state: SpinorField, spare: tuple[SpinorField, SpinorField], time: float
) -> float:
    """Ω, from the error h⁵ Ω³ L′ / 720 of one step under an A that rises evenly. Collective."""
    hamiltonian, now, most = magnus.hamiltonian, magnus.changes(time), 0.0
    hamiltonian.take(now)
    length, size = 1 / hamiltonian.radius, state.length()
    for axis in (_KEYS.index(key) for key in hamiltonian.moving_keys):
        ramp = Change(ZERO, ZERO, *(ONE * (axis == each) for each in (0, 1)))

        def step(
            source: SpinorField, target: SpinorField, start: float, part: float, ramp: Change = ramp
        ) -> None:
            rises = (_RAMP / length * (start + part * place) for place in GAUSS_TIMES)
            early, late = ([change.mixed(1, ramp, rise) for change in now] for rise in rises)
            magnus.step_with(source, target, early, late, part * length)

        step(state, spare[0], 0, 1)
        step(state, spare[1], 0, 0.5)
        step(spare[1], spare[1], 0.5, 0.5)
        spare[0].subtract(spare[1])
        most = max(most, spare[0].length() * 16 / 15)
    cube = 720 * most / (size * _RAMP * hamiltonian.top_speed) if size else 0.0
    return state.block.world.broadcast(cube ** (1 / 3) / length)


def measure_energy(magnus: Magnus, state: SpinorField) -> float:
    """⟨(H − centre)^q⟩^(1/q), with q = `FLATNESS` and the H that was last taken. Collective."""
    power, series = FLATNESS // 2, magnus.series
    series.begin(state, np.polynomial.chebyshev.poly2cheb([0] * power + [1]))
    series.extend()
    ratio = series.total.length() / (state.length() or 1.0)
    return state.block.world.broadcast(magnus.hamiltonian.radius * ratio ** (1 / power))
