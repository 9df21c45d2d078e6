"""The error of a Magnus step under light, which can be estimated before the step is taken.

Light is a uniform A(t), which adds L = −α·A(t) to H. The error of one step between two kicks is
then h⁵ times commutators of H with the derivatives of L. Most of it does not add up over the steps:
an integration by parts leaves only a term at each end of the run. For equal steps h, the error over
h⁴ is

    at each end   [H, [H, L′]] / 720 + [H, L″] / 360 + L‴ / 540
    in unit time  [L′, [H, L′]] / 1440 + [L′, L″] / 720 + L⁗ / 480

A commutator with H is at most Ω times its argument, where the state's "bandwidth" Ω is the fastest
beat between the energies that light can join in it. One with L′ is at most 2 |L′| times it.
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
_MARGIN = 1.25  # chosen to cover the next order, which is a tenth in the longest step, Ω h = 2
_RAMP = 1e-4  # L′ h² of a trial step, chosen so small that the error is linear in it


class LightForecast(NamedTuple):
    """The sizes of the light's term L in each of the coming steps of the run, in internal units."""

    sizes: np.ndarray  # (6, steps): the sizes of L and of its first five derivatives
    turning: np.ndarray  # (steps,): |L′ × L″|
    swing: float  # the most by which L differs from its first value
    work: float  # ∫|L′| dt, the most energy that the light can give to a state
    unresolved: float  # the most by which L leaves the polynomials that gave its derivatives

    def widened(self, bandwidth: float) -> float:
        """Return Ω with what the light can add to it, as it shifts the momentum."""
        return bandwidth + 2 * self.swing

    def at_end(self, bandwidth: float, steps: int | slice) -> Any:
        """Return the error over h⁴ at an end of the run, if that lies in these steps."""
        width, (_, first, second, third, *_) = self.widened(bandwidth), self.sizes[:, steps]
        return _MARGIN * (width * width * first / 720 + width * second / 360 + third / 540)

    def rate(self, bandwidth: float, steps: slice) -> float:
        """Return the error in unit time over h⁴, summed over these steps of the run."""
        first, fourth = self.sizes[1, steps], self.sizes[4, steps]
        rates = self.widened(bandwidth) * first * first / 720 + self.turning[steps] / 360
        return _MARGIN * math.fsum(rates + fourth / 480)


def forecast_light(
    sheet: Sheet, first: int, count: int, dt: float, speed: float
) -> LightForecast | None:
    """Follow A through `count` steps from the `first`. Return None unless it is uniform in them.

    `speed` is the sheet's largest velocity, which bounds α. The call is not collective.
    """
    unit, found, unresolved = sheet.units.time_scale, np.zeros((2, count, 6)), 0.0
    sites, step = sample_points(sheet), dt * unit
    for axis, key in enumerate(_KEYS):
        # A component of A is a sum of products f(t) g(x, y), and of other terms.
        products, rest = parts_of(sheet.value_of(key))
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
            found[axis] += scale * course.derivatives() * unit ** np.arange(6)
            unresolved += abs(scale) * max(course.unseen.max(), joints.unseen.max(initial=0))
    (x, y), lengths = found, np.hypot(*found).T
    swing = np.hypot(x[:, 0] - x[0, 0], y[:, 0] - y[0, 0]).max()
    turning = np.abs(x[:, 1] * y[:, 2] - y[:, 1] * x[:, 2])
    return LightForecast(lengths, turning, swing, dt * math.fsum(lengths[1]), unresolved)


def measure_bandwidth(
    magnus: Magnus, state: SpinorField, spare: tuple[SpinorField, SpinorField], time: float
) -> float:
    """Measure Ω from the error h⁵ Ω³ L′ / 720 of one step under an A that rises evenly.

    This finds beats that the state's energy does not show, such as the cyclotron frequency of the
    zero Landau level. The call is collective.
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
        # The halves have 1/16 of the whole step's error, so their distance is 15/16 of it.
        most = max(most, spare[0].length() * 16 / 15)
    cube = 720 * most / (size * _RAMP * hamiltonian.top_speed) if size else 0.0
    return state.block.world.broadcast(cube ** (1 / 3) / length)
