"""Kubo's traces are taken by groups of ranks, over random vectors or over all eigenstates.

A vector has a part at each Bloch momentum. A job is one part in one valley. This file has what both
kinds of traces share, and the exact ones; `vector_traces.py` has the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.kinds.conductivity.plan import ConductivityPlan, Layout
from parqlb.kinds.conductivity.sampling import at_momentum
from parqlb.kinds.conductivity.sums import Sums
from parqlb.methods.kubo import DOS, HALL, KuboFormula, cartesian, curve_energies, exact_moments
from parqlb.parallel.groups import Division, Groups
from parqlb.parallel.stopping import interruptibly
from parqlb.runner.calculation import Arrays


class KuboTraces(ABC):
    """The traces of a conductivity. `spectrum` and then `begin` come first. All is collective.

    Progress is counted in the steps of all groups together, of which a part has `unit`. That
    number never changes in the life of a run, whatever ranks resume it.
    """

    def __init__(self, plan: ConductivityPlan, division: Division) -> None:
        self._setup = setup = plan.setup
        self._sampling, self.groups = plan.sampling, Groups.of(setup.world, division)
        self._block = self.groups.block(setup.block.shape)
        setup.share(setup.block if self.groups.is_idle else self._block)
        with self._guard():
            self._hamiltonians = [] if self.groups.is_idle else setup.hamiltonians_on(self._block)

    @abstractmethod
    def spectrum(self) -> tuple[float, float]:
        """Return a centre and a radius that hold H in every valley, and the neutral H about 0."""

    def begin(self, plan: ConductivityPlan, layout: Layout, unit: int) -> None:
        """Begin with no moments."""
        self._plan, self.layout, self.unit = plan, layout, unit
        #: The energies of the curves, in internal units.
        self.energies = curve_energies(plan.window, plan.broadening)
        sizes = plan.nodes.count, len(self._setup.valleys), len(self.energies), plan.vectors
        with self._setup.world.together():
            self._sums = Sums(self.groups, *sizes)
        self._is_collected = True
        self._free()

    @abstractmethod
    def take(self, step: int) -> int:
        """Work up to a step, and return the one that is reached."""

    @property
    @abstractmethod
    def has_open_sums(self) -> bool:
        """Whether some jobs of an unfinished vector are done. Not collective."""

    @property
    def vectors(self) -> int:
        """The number of finished vectors. Not collective."""
        return self._sums.vectors

    def sums(self) -> Sums:
        """Return the sums, with the moments on the first group and the curves on rank 0."""
        if not self._is_collected:
            self._sums.collect()
            if (share := self._plan.share_of_k) is not None:
                self._sums.reverse_time(share)
            self._is_collected = True
        return self._sums

    def history(self) -> Arrays:
        return self.sums().history()

    def restore_sums(self, stored: Mapping[str, Any]) -> None:
        """Take over the sums of a checkpoint or of the results, with no job in progress."""
        self._sums.restore(stored)
        self._is_collected = False

    def _free(self) -> None:
        """Drop the large arrays that are made when work first needs them."""
        for name in ("_formula", "_series", "_correlations"):
            vars(self).pop(name, None)

    def _guard(self) -> AbstractContextManager[None]:
        """Share a failure among all ranks. That is possible only where a group sends nothing."""
        return self._setup.world.together() if self.groups.division.size == 1 else nullcontext()

    @cached_property
    def _formula(self) -> KuboFormula:
        plan = self._plan
        return KuboFormula(plan.nodes, self._sums.share, self.energies, plan.broadening, plan.area)

    def _share_of_a_part(
        self, valley: int, moments: np.ndarray, *densities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what a valley's moments at one momentum add to the mean moments and curves."""
        moments = cartesian(moments, self._setup.sheet.lattice.directions, self._sums.share)
        curves = self._formula.curves(moments, *densities)
        curves[DOS] /= self._setup.energy_scale
        curves[HALL] -= self._hamiltonians[valley].wilson_hall_conductivity
        return moments / self._sampling.parts, curves / self._sampling.parts


class ExactTraces(KuboTraces):
    """Traces over all eigenstates, which replace any random vectors. Each group is one rank."""

    def begin(self, plan: ConductivityPlan, layout: Layout, unit: int) -> None:
        super().begin(plan, layout, unit)
        #: The momenta that are done.
        self.parts = 0

    def spectrum(self) -> tuple[float, float]:
        def bound() -> tuple[float, float]:
            bounds = [each.bounds() for each in self._hamiltonians]
            return bounds[0].centre, max(each.about(bounds[0].centre).radius for each in bounds)

        return self._setup.world.on_root(bound)

    def take(self, step: int) -> int:
        plan, sums, valleys = self._plan, self._sums, self._plan.valleys
        of_part, at_once = self.unit * plan.vectors, plan.parts_at_once(self.layout)
        parts = min(max(-(-step // of_part), self.parts + at_once), self._sampling.parts)

        def solve() -> dict[int, list[np.ndarray]]:
            gained: dict[int, list[np.ndarray]] = {}
            for job in self.groups.own(range(valleys * self.parts, valleys * parts)):
                part, valley = divmod(job, valleys)
                h = at_momentum(self._hamiltonians[valley], self._sampling.momentum(0, part))
                found = self._share_of_a_part(valley, *exact_moments(h, plan.nodes, self._series))
                gained[valley] = list(map(np.add, found, gained.get(valley, [0.0, 0.0])))
            return gained

        gained = interruptibly(self._setup.world, solve)
        if not self.parts:
            sums.forget_open()
        for valley, found in gained.items():
            sums.add(plan.vectors, valley, *found)
        self.parts, self._is_collected = parts, False
        if parts == self._sampling.parts:
            sums.close_as_exact(plan.vectors)
        return parts * of_part

    @property
    def has_open_sums(self) -> bool:
        return 0 < self.parts < self._sampling.parts

    def history(self) -> Arrays:
        return super().history() | {"exact_parts": np.array([self.parts])}

    @cached_property
    def _series(self) -> np.ndarray:
        return self._plan.nodes.series()
