"""The time of an evolution on one core is foreseen from its sites, its steps and its samples.

The figures were measured on one core of an AMD EPYC of 2024, and rounded up for slower ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqlb.diagnostics.drive_rates import drive_bandwidth
from parqlb.diagnostics.resolution import largest_speeds, sample_points
from parqlb.kinds.evolution.grid.problem import Problem
from parqlb.kinds.evolution.observables import is_built_in
from parqlb.kinds.timing import seconds_of_operator, seconds_of_products
from parqlb.methods.chebyshev.control import can_leap, may_be_light
from parqlb.methods.expansion import terms_for
from parqlb.model.drives.motion import DEFAULT_TOLERANCE, parts_of
from parqlb.model.lattice import layer_widths
from parqlb.model.sheet import Sheet
from parqlb.operators.rounding import single_error
from parqlb.operators.stencil import flat_norm


class _Cost(NamedTuple):
    """The seconds that some work takes: once, for each row of the grid, and for each site."""

    once: float
    row: float
    site: float

    def on(self, shape: tuple[int, int]) -> float:
        return self.once + shape[0] * (self.row + self.site * shape[1])


_STEPS = {"unitary": _Cost(2e-6, 0, 1.4e-9), "paper": _Cost(5e-6, 6e-8, 5e-9)}
_STOP = _Cost(7e-5, 0, 0)  # at a sample that needs the whole state
_DENSITY = _Cost(5e-5, 0, 1.5e-8)  # of an observable
_DERIVATIVES = _Cost(3e-4, 0, 1e-7)  # for all the observables that need neighbours
# Under `chebyshev`, a kernel takes the built-in ones: its call, and in products with H its sums on
# the grid points and those that need neighbours.
_CALL, _LOCAL_PRODUCTS, _NEIGHBOUR_PRODUCTS = 5e-5, 0.2, 1.5
# The factors by which its series slow down if they give the states at the samples, or only maps,
# and what each map adds. See the benchmark's section `observables`.
_WITH_STATES, _WITH_MAPS, _PER_MAP = 2.3, 1.3, 0.05
_MAP = _Cost(5e-6, 0, 2e-9)
# The Magnus steps within one step of a run: under uniform light, and under any other drive.
_LIGHT, _DRIVE = _Cost(4e-4, 0, 8e-8), _Cost(1.3e-3, 0, 3e-7)
# The leaps within one step; the search for pulses in a field that is no product f(t) g(x, y); and
# what a further leap costs.
_LEAPING, _SEARCH, _LEAP = _Cost(6e-6, 0, 6e-8), _Cost(6e-5, 0, 1e-7), _Cost(3e-4, 0, 1e-7)
_SERIES_RADIANS = 256  # of a series of `chebyshev` that nothing cuts short
_STEP_RADIANS = 2.2  # of its step: π, rounded down to a round time
_TYPICAL_THINNING = 3  # its steps between two samples that it stops at, which are from 1 to 8


@dataclass(frozen=True)
class Workload:
    """What the time of a problem depends on beside its grid, in internal units."""

    speeds: tuple[float, float]
    #: Half the range of the on-site energies.
    spread: float
    #: The energy that a drive adds to the state, and the largest rate of an absorber.
    drive: float
    damping: float

    @classmethod
    def of(cls, sheet: Sheet) -> Workload:
        """Look at some points of the sheet. It is for one rank."""
        lattice = sheet.lattice
        x, y = sample_points(sheet, (32, 32))
        gap = np.abs(sheet.mass_term(x, y, checked=False)).max()
        if lattice.ny == 1:
            gap = math.hypot(gap, np.abs(sheet.vector_potential(x, y, +1)[1]).max())
        spread = np.ptp(sheet.energy_term(x, y, checked=False)) / 2 + gap
        drive = drive_bandwidth(sheet, min(lattice.dx, lattice.dy)) if sheet.moving_keys else 0.0
        edges = lattice.x(0), lattice.y(0)
        rates = (sheet.absorption(axis, edges[axis]).item() for axis in layer_widths(lattice))
        return cls(largest_speeds(sheet), float(spread), drive, max(rates, default=0.0))

    def radius(self, problem: Problem, shape: tuple[int, int]) -> float:
        """Return about the radius of the stencil's H on a grid."""
        lattice, radius = problem.sheet.lattice, self.spread
        for axis, side in enumerate((lattice.lx, lattice.ly)[: 1 + (shape[1] > 1)]):
            taps = problem.stencil.taps(axis, side / shape[axis])
            radius += self.speeds[axis] * shape[axis] / side * flat_norm(taps, taps, 1, 0)
        return radius

    def round_off(self, problem: Problem, shape: tuple[int, int], duration: float) -> float:
        """Return the error of Ψ that single precision would add to a run of this `duration`."""
        phase = self.radius(problem, shape) * duration / problem.sheet.units.time_scale
        return single_error(problem.sheet.lattice, phase)

    def seconds(self, problem: Problem, shape: tuple[int, int], duration: float) -> float:
        """Return the time that one core takes for a run of a `duration` on a grid."""
        sheet, sites = problem.sheet, math.prod(shape)
        time, is_plane = duration / sheet.units.time_scale, shape[1] > 1
        along_x = self.speeds[0] * shape[0] / sheet.lattice.lx
        along_y = self.speeds[1] * shape[1] / sheet.lattice.ly * is_plane
        if problem.is_stencil:
            radius = self.radius(problem, shape)
            dt = problem.courant * _STEP_RADIANS / radius
            spacing = dt * (problem.sample_every or _TYPICAL_THINNING)
        else:
            dt = problem.courant / max(along_x, along_y)
            spacing = dt * max(2, problem.sample_every or 2)

        observed, maps = problem.observables, len(problem.map_energies)
        is_two_sided = problem.is_stencil and not (sheet.moving_keys or self.damping)
        plain = [each for each in observed if not (problem.is_stencil and is_built_in(each))]
        sample = len(plain) * _DENSITY.on(shape) + (not is_two_sided) * maps * _MAP.on(shape)
        sample += any(each.needs_neighbours for each in plain) * _DERIVATIVES.on(shape)
        if compiled := [each for each in observed if each not in plain]:
            products = _LOCAL_PRODUCTS * len(compiled)
            products += _NEIGHBOUR_PRODUCTS * any(each.needs_neighbours for each in compiled)
            sample += seconds_of_products(sites, products, False, problem.stencil.precision)
            sample += _CALL * (not is_two_sided)
        stops = not is_two_sided and bool(sample or (problem.is_stencil and self.damping))
        if sheet.moving_keys and can_leap(sheet, shape):
            # A leap spans two radians of the drive, whose energy counts four harmonics. It also
            # ends at each sample that stops the run.
            has_rest = any(parts_of(sheet.value_of(key)).rest for key in sheet.moving_keys)
            rate = (_LEAPING.on(shape) + has_rest * _SEARCH.on(shape)) / dt
            rate += _LEAP.on(shape) * max(self.drive / 8, stops / spacing)
        elif sheet.moving_keys:
            # Magnus steps are of fourth order, and must follow the drive however long dt is.
            finer = max(1, self.drive * dt) * (DEFAULT_TOLERANCE / problem.tolerance) ** 0.25
            rate = max(finer, 0.5) * (_LIGHT if may_be_light(sheet) else _DRIVE).on(shape) / dt
        elif problem.is_stencil:
            span = min(_SERIES_RADIANS / radius, spacing if stops else math.inf)
            span = max(dt, min(span, 1 / self.damping if self.damping else math.inf))
            series = seconds_of_products(
                sites, terms_for(radius * span), False, problem.stencil.precision
            )
            rate = (series + _STOP.on(shape)) / span
            if is_two_sided and (observed or maps):
                rate *= (_WITH_STATES if observed else _WITH_MAPS) + _PER_MAP * maps
        else:
            rate = _STEPS.get(problem.scheme, _STEPS["paper"]).on(shape) / dt
        rate += (sample + stops * _STOP.on(shape)) / spacing
        of_valley = seconds_of_operator(sites / 2, is_sparse=False) + time * rate
        return max(1, len(problem.initial.valleys)) * of_valley
