"""Conductivities by Kubo and Bastin's formula, with the trace taken over random vectors.

The vectors of a small sheet are shared out, a whole one to each rank. All ranks together take each
vector of a large one, each on its block.
"""

import json
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from parqlb.arguments import require_count, require_real
from parqlb.errors import InputError, RunError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.memory import fullest_node
from parqlb.parallel.world import World
from parqlb.physics.conductivities import THERMAL_REACH, THERMAL_TAIL, GroupCurves
from parqlb.physics.energy_window import EnergyWindow
from parqlb.physics.kubo import (
    DOS,
    HALL,
    PARTS,
    KuboFormula,
    curve_energies,
    exact_moments,
    flight_time,
)
from parqlb.physics.moments import energy_grid
from parqlb.physics.stencil import Coefficients, extremes
from parqlb.physics.torus import require_torus, small_box_warnings, survey, torus_warnings
from parqlb.physics.units import BOLTZMANN
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.schemes.stencil.hamiltonian import stencil_layout
from parqlb.schemes.stencil.recurrence import Recurrence
from parqlb.static import VECTORS
from parqlb.static.calculation import StaticCalculation
from parqlb.static.conductivity_plan import GROUPS, ConductivityPlan
from parqlb.static.correlations import Correlations, Operators
from parqlb.static.setup import StaticSetup, as_broadening, as_numbers, as_range, tighten
from parqlb.static.vectors import RandomBasis
from parqlb.storage.checkpoint import StateArray

_TEMPERATURE_KEY = "conductivity.temperature"


class Conductivity(StaticCalculation):
    """A step is a vector that is shared out, or else a step of `Correlations`."""

    kind = "conductivity"
    length_key = "conductivity.vectors"
    size_key = "conductivity.broadening"

    def __init__(
        self,
        setup: StaticSetup,
        *,
        broadening: float,
        energy_range: Any = None,
        temperature: Any = 0.0,
        density: float | None = None,
        vectors: int = VECTORS,
        seed: int = 0,
    ) -> None:
        super().__init__(setup)
        self._broadening = as_broadening(broadening, self.size_key)
        require_count(vectors, self.length_key)
        require_count(seed, "conductivity.seed", least=0)
        if density is not None:
            require_real(density, "conductivity.density")
        self._temperature = as_numbers(temperature, "a list of temperatures", _TEMPERATURE_KEY)
        if not len(self._temperature) or self._temperature.min() < 0:
            message = f"must be one or more numbers from 0 up, not {temperature!r:.60}"
            raise InputError(message, _TEMPERATURE_KEY)
        require_torus(setup.sheet)
        is_physical, scale = setup.sheet.units.name == "physical", setup.energy_scale
        self._thermal = self._temperature * (BOLTZMANN if is_physical else 1.0)
        if energy_range is None:
            margin = THERMAL_REACH * self._thermal.max()
            energy_range = self.world.on_root(lambda: setup.default_range(self._broadening, margin))
        self._range = as_range(energy_range, "conductivity.energy_range")
        self._basis = 2 * math.prod(setup.block.shape)
        self._vectors, self._seed, self._density = (
            min(int(vectors), self._basis),
            int(seed),
            density,
        )
        sites = setup.block.largest(0) * setup.block.largest(1)
        site_bytes = setup.bytes_for(1, 0) / sites, setup.bytes_for(0, len(setup.valleys)) / sites
        self._plan = ConductivityPlan(
            setup,
            fullest_node(self.world),
            site_bytes,
            self._widened(THERMAL_TAIL),
            self._broadening / scale,
            *setup.rough_spectrum(),
            is_whole_basis=self._vectors == self._basis,
        )
        self._step = 0
        self._arrange(self._plan.is_shared_out, self._plan.held)

    def start(self) -> None:
        centre, radius = self.world.broadcast(self._build())
        self._plan = replace(self._plan, centre=centre, radius=radius)
        self._arrange(self._is_shared_out, self._plan.held)
        self._allocate()

    def work(self) -> str:
        nodes, exact = self._plan.nodes, ", which make a whole basis" * self._plan.is_whole_basis
        if self._is_dense:
            return f"exact traces over all {self._basis:,} eigenstates of a valley, by LAPACK"
        blocks = math.ceil(nodes.count / self._held)
        return (
            f"{self._vectors} random vector{'s' * (self._vectors > 1)}{exact}; about "
            f"{nodes.terms:,} terms and {nodes.count} x {nodes.count} moments of each"
            f"{f', in {blocks} blocks' * (blocks > 1)}, in {self.target:,} steps"
        )

    @property
    def step(self) -> int:
        return self._step

    @property
    def target(self) -> int:
        return self._vectors * self._steps_of_a_vector

    def advance(self, steps: int) -> None:
        with self.one_thread():
            if self._is_dense:
                self._diagonalise()
            elif self._is_shared_out:
                self._share_out(steps)
            else:
                for _ in range(steps):
                    self._take_step()
        if self._step == self.target:
            self.add_warnings(self.world.on_root(self._measured_warnings))

    def one_thread(self) -> AbstractContextManager[Any]:
        if self._is_dense:
            import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
        return super().one_thread()

    def results(self) -> Arrays:
        stored, scale = self._stored(), self.setup.energy_scale
        chemical_potential = energy_grid(self._range, self._broadening)
        found = self.world.on_root(lambda: stored.datasets(chemical_potential, self._thermal))
        asked = {"chemical_potential": chemical_potential, "temperature": self._temperature}
        moments = {
            "moments": self.world.sum(self._moments),
            "moment_energy": scale * self._plan.nodes.energies,
        }
        of_groups = {name: getattr(stored, name) for name in GroupCurves.__annotations__}
        valley = {"valley": np.array(self.setup.valleys)}
        return found | asked | valley | moments | of_groups | self.setup.coordinates()

    def attributes(self) -> dict[str, Any]:
        plan = self._plan
        return super().attributes() | self._survey | {
            "energy_range": np.array(self._range),
            "broadening": self._broadening,
            "thermal_energy": self._thermal,
            "density": self._density,
            "vectors": int(self._in_group.sum()),
            "planned_for": np.array([plan.radius, self._is_shared_out, self._held]),
        }  # fmt: skip

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """The steps of a large sheet depend on how many nodes are held."""
        if attributes["vectors"] > self._vectors:
            message = f"the run has {attributes['vectors']} already, and can only get more"
            raise InputError(message, self.length_key)
        radius, is_shared_out, held = attributes["planned_for"].tolist()
        was_shared_out, is_shared_out = self._is_shared_out, bool(is_shared_out)
        held = self._held if is_shared_out and was_shared_out else int(held)
        if (radius, is_shared_out, held) == (self._plan.radius, was_shared_out, self._held):
            return
        self._plan = replace(self._plan, radius=radius)
        self._arrange(is_shared_out, held)
        if (needed := self._plan.bytes_for(held, is_shared_out)) > self._plan.node.room:
            raise InputError(
                f"to go on as it began, this run {self._plan.node.lack(needed)}. Resume it with "
                "as much memory as it had, or begin again with --overwrite"
            )
        if is_shared_out != was_shared_out:
            self._build()
        self._allocate()

    def fields(self) -> Mapping[str, StateArray]:
        return {} if self._is_shared_out else self._correlations.fields()

    def history(self) -> Arrays:
        sums = {
            "moments": self.world.sum(self._moments),
            "curves": self._curves,
            "vectors_in_group": self._in_group,
        }
        if self._is_shared_out:
            return sums
        running = self._correlations.history(self._step % self._correlations.steps)
        return sums | running | {"last_moments": self._last[0], "last_curves": self._last[1]}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step = step
        self._moments[...] = history["moments"] * self.world.is_root
        self._curves[...], self._in_group[...] = history["curves"], history["vectors_in_group"]
        if not self._is_shared_out:
            self._last = history["last_moments"].copy(), history["last_curves"].copy()
            _, valley, done = self._place()
            self._correlations.restore(done, self._operators[valley], history)
        if step == self.target:
            self.add_warnings(json.loads(attributes["warnings"]))

    def checkpoint_bytes(self) -> int:
        spinors = 0 if self._is_shared_out else 2 * self._held + 2
        return 16 * self._basis * spinors + 3 * self._plan.stored_bytes

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * self._plan.stored_bytes

    def _widened(self, thermal_widths: float) -> tuple[float, float]:
        """The range with so many k_B T at each end, in internal units."""
        margin, scale = thermal_widths * self._thermal.max().item(), self.setup.energy_scale
        return (self._range[0] - margin) / scale, (self._range[1] + margin) / scale

    def _arrange(self, is_shared_out: bool, held: int) -> None:
        count = self._plan.nodes.count
        self._is_shared_out, self._held = is_shared_out, min(held, count)
        self._steps_of_a_vector = 1 if is_shared_out else self._plan.steps_of_a_vector(self._held)
        self._is_dense = is_shared_out and self._plan.is_dense
        at_once = self._vectors if self._is_dense else self.world.size if is_shared_out else 1
        self.step_multiple = self.batch = at_once

    def _build(self) -> tuple[float, float]:
        """The operators, on the whole sheet or on a block; and their centre and radius."""
        setup, world = self.setup, self.world
        block = decompose(setup.block.shape, World()) if self._is_shared_out else setup.block
        setup.share(block)
        self._layout = stencil_layout(block, setup.order)
        self._bases = [RandomBasis(block, self._seed, valley) for valley in setup.valleys]
        self._operators: list[Operators] = []

        def build() -> None:
            self._recurrence = Recurrence(self._layout, 0)
            for valley in setup.valleys:
                whole = setup.hamiltonian(Coefficients(self._cells, valley), self._recurrence)
                self._operators.append(Operators.of(whole))
                tighten(self._operators[-1].kinetic, self._recurrence)

        with self._alone():
            self._cells, _ = setup.cell_fields(block)
            if self._is_dense:
                of_k, sites = Coefficients(self._cells, +1), [*map(np.arange, block.shape)]
                bounds = extremes(of_k.roots(*sites), of_k.local(*sites))
                return bounds.spectrum(setup.sheet, setup.order)
        if self._is_shared_out:  # rank 0 compiles the kernel into the cache, for all
            world.on_root(build)
        with self._alone():
            if not self._operators:
                build()
        radii = (each.radius for of in self._operators for each in (of.whole, of.kinetic))
        return self._operators[0].whole.centre, max(radii)

    def _alone(self) -> AbstractContextManager[None]:
        """Around code that is collective only on the ranks that share a vector."""
        return self.world.together() if self._is_shared_out else nullcontext()

    def _allocate(self) -> None:
        """Begin with no moments."""
        plan, valleys = self._plan, len(self.setup.valleys)
        for operators in self._operators:
            operators.whole.radius = operators.kinetic.radius = plan.radius
        self._energies, count = curve_energies(plan.window, plan.broadening), plan.nodes.count
        self._formula = KuboFormula(plan.nodes, self._energies, plan.broadening, self._area)
        with self._alone():
            if not self._is_dense:
                series, layout = plan.nodes.series(), self._layout
                self._correlations = Correlations(self._recurrence, layout, series, self._held)
        self._moments = np.zeros((valleys, 3, count, count))  # this rank's part of the sum
        self._curves = np.zeros((GROUPS, valleys, len(PARTS), len(self._energies)))
        self._in_group = np.zeros(GROUPS, int)
        self._last = np.zeros_like(self._moments), np.zeros_like(self._curves[0])  # of one vector

    def _place(self) -> tuple[int, int, int]:
        """The vector, the valley's index and the step within them, of a large sheet."""
        vector, done = divmod(self._step, self._steps_of_a_vector)
        return vector, *divmod(done, self._correlations.steps)

    def _work_on(self, vector: int, valley: int, steps: range) -> None:
        operators, start = self._operators[valley], partial(self._bases[valley].vector, vector)
        for step in steps:
            self._correlations.advance(step, operators, start)
        if steps.stop < self._correlations.steps:
            return
        moments, *densities = self._correlations.finish()
        if not np.abs(densities).max() <= 1.001 * densities[0][0]:
            raise RunError("the series has diverged. Please report this, with the deck")
        self._keep(valley, moments, *densities)

    def _keep(self, valley: int, moments: np.ndarray, *densities: np.ndarray) -> None:
        curves = self._formula.curves(moments, *densities)
        curves[DOS] /= self.setup.energy_scale
        curves[HALL] -= self.setup.valleys[valley] / 2  # what Wilson's term adds to a valley
        self._last[0][valley], self._last[1][valley] = moments, curves

    def _take_step(self) -> None:
        vector, valley, done = self._place()
        self._work_on(vector, valley, range(done, done + 1))
        self._step += 1
        if not self._step % self._steps_of_a_vector:
            self._moments += self._last[0] * self.world.is_root
            self._add(vector, self._last[1])

    def _share_out(self, steps: int) -> None:
        world, vectors, found = self.world, range(self._step, self._step + steps), {}
        with world.together():
            for vector in vectors[world.rank :: world.size]:
                for valley in range(len(self._operators)):
                    self._work_on(vector, valley, range(self._correlations.steps))
                self._moments += self._last[0]
                found[vector] = self._last[1].copy()
        for part in world.gather(found):
            found = found | part
        for vector in vectors:
            self._add(vector, found[vector])
        self._step += steps

    def _diagonalise(self) -> None:
        """In place of a whole basis of vectors, and of any that are done."""
        world, valleys = self.world, self.setup.valleys
        for each in self._last:
            each[...] = 0
        with world.together():
            for index in range(world.rank, len(valleys), world.size):
                coefficients = Coefficients(self._cells, valleys[index])
                self._keep(index, *exact_moments(coefficients, self.setup.order, self._plan.nodes))
        self._moments = self._vectors * self._last[0]
        self._in_group = np.bincount(np.arange(self._vectors) % GROUPS, minlength=GROUPS)
        self._curves = np.multiply.outer(self._in_group, world.sum(self._last[1]))
        self._step = self.target

    def _add(self, vector: int, curves: np.ndarray) -> None:
        self._curves[vector % GROUPS] += curves
        self._in_group[vector % GROUPS] += 1

    @property
    def _area(self) -> float:
        return self.setup.sheet.lattice.lx * self.setup.sheet.lattice.ly

    def _stored(self) -> GroupCurves:
        groups, plan = slice(min(self._vectors, GROUPS)), self._plan
        kinetic = max(abs(end - plan.centre) for end in self._widened(THERMAL_REACH))
        drude = min(kinetic, plan.radius) * flight_time(plan.broadening)
        numbers = map(np.array, (self._basis, self._area, drude))
        energies = self.setup.energy_scale * self._energies
        return GroupCurves(energies, self._curves[groups], self._in_group[groups], *numbers)

    @cached_property
    def _window(self) -> EnergyWindow:
        """For rank 0."""
        return EnergyWindow(self.setup.sheet, self.setup.valleys, self._widened(THERMAL_REACH))

    def _require_memory(self, is_gathered: bool) -> None:
        self._plan.require_memory()
        self.memory = self._plan.memory

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        self._survey = self.world.on_root(lambda: survey(self._window))

    def _foreseen_warnings(self) -> list[str]:
        order, window = self.setup.order, self._window
        found = [*window.warnings(order, self._plan.broadening), *torus_warnings(window)]
        if self._vectors == 1:
            found.append("one random vector has no scatter, and so no errors: use two or more")
        return found

    def _measured_warnings(self) -> list[str]:
        """For rank 0."""
        stored, sheet = self._stored(), self.setup.sheet
        found = small_box_warnings(self._window, stored, self._range, self._broadening)
        if self._density is not None:
            reached = stored.datasets(np.array(self._range), self._thermal)["density"]
            if not reached[:, 0].max() <= self._density <= reached[:, 1].min():
                found.append(
                    f"conductivity.density = {self._density:g} is not within the "
                    f"{reached[:, 0].max():.4g} to {reached[:, 1].min():.4g}"
                    f"{' /nm²' * bool(sheet.units.length)} that the range reaches, so there are no "
                    "values at it: move or widen conductivity.energy_range"
                )
        return found
