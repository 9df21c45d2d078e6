"""The sectors of a spectrum are its valleys at each momentum, and share one Chebyshev radius."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.sector import Sector
from parqlb.operators.backend import Backend, Operator
from parqlb.operators.hamiltonian import Hamiltonian

# Operators are kept up to so many bytes, each with its work arrays. Any others are built anew.
_KEPT_BYTES, _WORK_BYTES = 2**27, 2**20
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
    """Return how many operators are held at a time. It is collective, and the same on all ranks."""
    valleys = len(setup.valleys)
    if setup.momenta.size == 1:
        return valleys
    room = int(_KEPT_BYTES // (setup.bytes_for(0, 1) + _WORK_BYTES))
    return max(valleys, min(room, valleys * setup.momenta.size))


class Sectors:
    """The operators of each valley at each of the `momenta`. All methods are collective.

    Moments can be added only if they have one centre and one radius. The `radius` may be set.
    """

    def __init__(self, setup: StaticSetup, backend: Backend[Any], momenta: np.ndarray) -> None:
        self._setup, self._backend, self._room = setup, backend, kept_operators(setup)
        self.momenta = np.where(momenta, momenta, _ALL_BUT_ZERO) if len(momenta) > 1 else momenta
        self._at_rest = setup.hamiltonians_on(setup.block)
        valleys = range(len(self._at_rest))
        first = [setup.operator(backend, self.hamiltonian(0, valley)) for valley in valleys]
        self._kept = {(0, valley): first[valley] for valley in valleys}
        self.centres = [operator.centre for operator in first]
        self.radius = max(operator.radius for operator in first)
        if len(momenta) > 1:
            self.radius = self._radius_of_all()

    def hamiltonian(self, momentum: int, valley: int) -> Hamiltonian:
        """Return the Hamiltonian at the momentum and in the valley of these indices."""
        at_rest = self._at_rest[valley]
        if not self.momenta[momentum].any():
            return at_rest
        sheet = at_rest.sheet.at_momentum(*self.momenta[momentum])
        return replace(at_rest, sector=Sector(sheet, at_rest.sector.valley))

    def operator(self, momentum: int, valley: int) -> Operator:
        """Return the operator of a sector, at the common radius."""
        if (momentum, valley) not in self._kept:
            # The sectors come round in turn, so it is the latest that is needed last.
            if len(self._kept) >= self._room:
                self._kept.popitem()
            built = self._backend.operator(self.hamiltonian(momentum, valley), self.centres[valley])
            self._setup.compile_seconds += built.compile_seconds
            self._kept[momentum, valley] = built
        operator = self._kept[momentum, valley]
        operator.radius = self.radius
        return operator

    def _radius_of_all(self) -> float:
        """Return a radius that holds at every momentum, without a trial at each."""
        setup, radius = self._setup, self.radius
        if setup.block.shape[1] == 1:  # H is linear in k_y, so its norm is largest at an end
            for momentum in sorted({self.momenta[:, 1].argmin(), self.momenta[:, 1].argmax()}):
                for valley, centre in enumerate(self.centres):
                    hamiltonian = self.hamiltonian(int(momentum), valley)
                    radius = max(radius, setup.operator(self._backend, hamiltonian, centre).radius)
        return radius * lift(setup)


def lift(setup: StaticSetup) -> float:
    """Return the factor by which other Bloch momenta may widen the spectrum of the first.

    A tightened radius is no less than if the axes commuted, and √2 times that is a bound.
    """
    (nx, ny), counts = setup.block.shape, setup.momenta.counts
    sides = [n for n, count in zip((nx, ny), counts, strict=True) if n > 1 and count > 1]
    return min(1 + _LIFT * (math.pi / min(sides, default=math.inf)) ** 2, math.sqrt(2))
