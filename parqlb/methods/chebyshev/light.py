"""The error of a step between two kicks under light, which is known before the step is taken.

With L = −α·A(t), the local error is h⁵ times commutators of H with the derivatives of L. Most of it
does not add up: by parts, it is the change of a term at the ends. For equal steps h, over h⁴:

    at each end   [H, [H, L′]] / 720 + [H, L″] / 360 + L‴ / 540
    in unit time  [L′, [H, L′]] / 1440 + [L′, L″] / 720 + L⁗ / 480

A commutator with H is at most the `bandwidth` Ω of the state times its argument.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parqlb.diagnostics.resolution import sample_points
from parqlb.methods.chebyshev.magnus import GAUSS_TIMES, Magnus
from parqlb.model.drives.drive import Change
from parqlb.model.drives.motion import parts_of
from parqlb.model.drives.pulses import follow, strength
from parqlb.model.fields import ONE, ZERO
from parqlb.model.sheet import Sheet
from parqlb.operators.field import SpinorField

_KEYS = "fields.ax", "fields.ay"
_MARGIN = 1.25  # for the next order, which is a tenth at Ω h = 2
_RAMP = 1e-4  # L′ h² of a trial, so small that the error is linear in it


class Light(NamedTuple):
    """In each step of the run, and in internal units."""

    sizes: np.ndarray  # of the derivatives 0 to 5 of L, on the first axis
    turning: np.ndarray  # |L′ × L″|
    swing: float  # the most that L differs from its start
    work: float  # the most energy that it can give in all
    unseen: float

    def width(self, bandwidth: float) -> float:
        """Ω, with what the light can add to it."""
        return bandwidth + 2 * self.swing

    def at_end(self, bandwidth: float, steps: int | slice) -> Any:
        """Over h⁴, like `rate`."""
        width, (_, first, second, third, *_) = self.width(bandwidth), self.sizes[:, steps]
        return _MARGIN * (width * width * first / 720 + width * second / 360 + third / 540)

    def rate(self, bandwidth: float, steps: slice) -> float:
        """The sum over these steps."""
        first, fourth = self.sizes[1, steps], self.sizes[4, steps]
        rates = self.width(bandwidth) * first * first / 720 + self.turning[steps] / 360
        return _MARGIN * math.fsum(rates + fourth / 480)


def is_lit(sheet: Sheet) -> bool:
    """Whether nothing moves but A, which may yet turn out not to be uniform."""
    return set(sheet.moving_keys) <= set(_KEYS)


def foresee(sheet: Sheet, first: int, count: int, dt: float, speed: float) -> Light | None:
    """For so many steps from the `first`. None unless A is uniform in them. For one rank."""
    unit, found, unseen = sheet.units.time_scale, np.zeros((2, count, 6)), 0.0
    sites, step = sample_points(sheet), dt * unit
    for axis, key in enumerate(_KEYS):
        products, rest = parts_of(getattr(sheet, key.partition(".")[2]))
        sizes = [*(np.real(shape(*sites)) for _, shape in products), *[ONE] * len(rest)]
        for field, size in zip([*(f for f, _ in products), *rest], sizes, strict=True):
            try:
                course = follow(field, sites, first * step, step, count, step)
                # A Magnus step spans several of the run, so their joints must be smooth too.
                joints = follow(field, sites, (first + 0.5) * step, step, count - 1, step)
            except Exception:  # a function may end with the run, and this looks beyond that
                return None
            if course is None or joints is None or np.size(size) > 1:
                return None
            scale = speed * strength(sheet, key) * size.item()
            found[axis] += scale * course.derivatives * unit ** np.arange(6)
            unseen += abs(scale) * max(course.unseen, joints.unseen)
    (x, y), lengths = found, np.hypot(*found).T
    swing = np.hypot(x[:, 0] - x[0, 0], y[:, 0] - y[0, 0]).max()
    turning = np.abs(x[:, 1] * y[:, 2] - y[:, 1] * x[:, 2])
    return Light(lengths, turning, swing, dt * math.fsum(lengths[1]), unseen)


def measure_bandwidth(
    magnus: Magnus, state: SpinorField, spare: tuple[SpinorField, SpinorField], time: float
) -> float:
    """Ω, from the error h⁵ Ω³ L′ / 720 of one step under an A that rises evenly. Collective.

    It holds what the energy does not show, such as the cyclotron frequency of the zero level.
    """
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
