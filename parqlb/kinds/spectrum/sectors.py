"""The sectors of a spectrum are its valleys at each momentum, and share one Chebyshev radius."""

import math
from typing import Any, NamedTuple

import numpy as np

from parqlb.kinds.static_setup import StaticSetup
from parqlb.operators.backend import Backend, Operator, moved_to
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.parallel.groups import Groups

# A component of k that is exactly 0 would call for a kernel of its own, which takes seconds.
_ALL_BUT_ZERO = 1e-200
# Near its top, the stencil's energy falls by a share of 1.5 (δk Δx)² along each axis at order 12.
# The waves of n sites come within δk Δx = π/n of that top, so another momentum may lift the
# highest level by this factor times (π/n)².
_LIFT = 3.0


def momenta_of(setup: StaticSetup, ky_range: tuple[float, float]) -> np.ndarray:
    """Return k_x and k_y of each momentum. Those of a column span a range of k_y."""
    momenta, lattice = setup.momenta, setup.sheet.lattice
    points = momenta.points(lattice)
    if lattice.ny == 1:
        low, high = ky_range
        along_y = (low + high) / 2 + (high - low) * momenta.fractions(1)
        points[:, 1] = np.tile(along_y, momenta.counts[0])
    return points


def kept_operators(setup: StaticSetup) -> int:
    """Return how many operators a group holds at a time."""
    return len(setup.valleys) * (1 + (setup.momenta.size > 1))


class Scaling(NamedTuple):
    """Moments can be added only if they have one radius, and in each valley one centre."""

    centres: list[float]
    radius: float


class Sectors:
    """One group's operators of each valley at each of the `momenta`. Methods are collective on it.

    Each valley builds that of the first momentum when it is needed, and moves it to the others.
    """

    def __init__(self, setup: StaticSetup, backend: Backend[Any], momenta: np.ndarray) -> None:
        self._setup, self.backend = setup, backend
        self.momenta = np.where(momenta, momenta, _ALL_BUT_ZERO) if len(momenta) > 1 else momenta
        self._at_rest = setup.hamiltonians_on(backend.block)
        self._first: dict[int, Operator] = {}
        self._latest: dict[int, tuple[int, Operator]] = {}

    def hamiltonian(self, momentum: int, valley: int) -> Hamiltonian:
        """Return the Hamiltonian at the momentum and in the valley of these indices."""
        at_rest = self._at_rest[valley]
        if not self.momenta[momentum].any():
            return at_rest
        return moved_to(at_rest, *self.momenta[momentum])

    def operator(self, momentum: int, valley: int, centre: float | None = None) -> Operator:
        """Return the operator of a sector, whose radius the caller sets."""
        if valley not in self._first:
            self._first[valley] = self.backend.operator(self.hamiltonian(0, valley), centre)
            self._setup.compile_seconds += self._first[valley].compile_seconds
        if not momentum:
            return self._first[valley]
        if self._latest.get(valley, (0,))[0] != momentum:
            self._latest.pop(valley, None)  # before the next takes as much memory
            self._latest[valley] = (
                momentum,
                self._first[valley].at_momentum(*self.momenta[momentum]),
            )
        return self._latest[valley][1]


def scaling_of(setup: StaticSetup, groups: Groups, sectors: Sectors | None) -> Scaling:
    """Find a radius that holds at every momentum, by trials that the groups share. Collective."""
    # Time reversal gives both valleys one spectrum. A run on a given grid tries both all the same,
    # since the trial of K′ may end at another radius, and its numbers are to stay as they are.
    is_free = setup.request.chooses_grid or setup.is_trial
    valleys = 1 if is_free and setup.time_reverses_valleys else len(setup.valleys)
    world, bounds, radius = groups.world, [], 0.0
    with world.together():
        if sectors is not None and groups.index:  # it would only wait for the first group
            sectors.operator(0, groups.index % valleys)
        elif sectors is not None:
            operators = (sectors.operator(0, valley) for valley in range(valleys))
            bounds = [(each.centre, each.radius, each.likely_radius) for each in operators]
    bounds = world.broadcast(bounds)  # so that it does not matter which group takes a trial
    with world.together():
        for valley in groups.own(range(valleys)):
            assert sectors is not None
            first = sectors.operator(0, valley)
            _, first.radius, first.likely_radius = bounds[valley]
            for momentum in (0, *_ends_of_column(setup, sectors.momenta)):
                tight = sectors.backend.tighten(sectors.operator(momentum, valley))
                radius = max(radius, tight.radius)
    centres = [centre for centre, *_ in bounds] * (len(setup.valleys) // valleys)
    return Scaling(centres, world.max(radius) * lift(setup))


def _ends_of_column(setup: StaticSetup, momenta: np.ndarray) -> list[int]:
    """Return the momenta at which the norm of H may be largest, since it is linear in k_y."""
    if setup.block.shape[1] > 1:
        return []
    return sorted({int(momenta[:, 1].argmin()), int(momenta[:, 1].argmax())} - {0})


def lift(setup: StaticSetup) -> float:
    """Return the factor by which other Bloch momenta may widen the spectrum of the first.

    A tightened radius is no less than if the axes commuted, and √2 times that is a bound.
    """
    (nx, ny), counts = setup.block.shape, setup.momenta.counts
    sides = [n for n, count in zip((nx, ny), counts, strict=True) if n > 1 and count > 1]
    return min(1 + _LIFT * (math.pi / min(sides, default=math.inf)) ** 2, math.sqrt(2))
