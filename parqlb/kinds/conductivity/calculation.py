"""Conductivities by Kubo and Bastin's formula, as a calculation with its keys and its files."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.arguments import require_count, require_real
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.conductivity.curves import THERMAL_REACH, THERMAL_TAIL, GroupCurves
from parqlb.kinds.conductivity.plan import GROUPS, RANGE_KEY, TEMPERATURE_KEY, ConductivityPlan, Way
from parqlb.kinds.conductivity.torus import (
    require_torus,
    small_box_warnings,
    survey,
    torus_warnings,
)
from parqlb.kinds.conductivity.traces import KuboTraces
from parqlb.kinds.static import StaticCalculation, StaticSetup, as_broadening, as_numbers, as_range
from parqlb.methods.kubo import flight_time
from parqlb.methods.moments import POINTS_PER_BROADENING, energy_grid
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file


class Conductivity(StaticCalculation):
    """A step is one of `KuboTraces`."""

    kind = "conductivity"
    length_key = "conductivity.vectors"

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
        self._broadening = as_broadening(broadening, "conductivity.broadening")
        require_count(vectors, self.length_key)
        require_count(seed, "conductivity.seed", least=0)
        if density is not None:
            require_real(density, "conductivity.density")
        self._temperature = as_numbers(temperature, "a list of temperatures", TEMPERATURE_KEY)
        if not len(self._temperature) or self._temperature.min() < 0:
            message = f"must be one or more numbers from 0 up, not {temperature!r:.60}"
            raise InputError(message, TEMPERATURE_KEY)
        require_torus(setup.sheet)
        self._thermal = self._temperature * setup.boltzmann
        if energy_range is None:
            margin = THERMAL_REACH * self._thermal.max()
            energy_range = self.world.on_root(lambda: setup.default_range(self._broadening, margin))
        self._range, self._density = as_range(energy_range, RANGE_KEY), density
        self._basis = 2 * math.prod(setup.block.shape)
        self._vectors, self._seed = min(int(vectors), self._basis), int(seed)
        sites = setup.block.largest(0) * setup.block.largest(1)
        self._plan = ConductivityPlan(
            setup,
            fullest_node(self.world),
            (setup.bytes_for(1, 0) / sites, setup.bytes_for(0, len(setup.valleys)) / sites),
            self._widened(THERMAL_TAIL),
            self._broadening / setup.energy_scale,
            *setup.rough_spectrum(),
            is_whole_basis=self._vectors == self._basis,
            temperatures=len(self._temperature),
            places=POINTS_PER_BROADENING * (self._range[1] - self._range[0]) / self._broadening + 2,
        )
        self._step = 0
        self._arrange(self._plan.way)

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        self._attributes |= self.world.on_root(lambda: survey(self._window))

    def start(self) -> None:
        self._traces = KuboTraces(self.setup, self._way, self._seed)
        centre, radius = self._traces.spectrum()
        self._plan = replace(self._plan, centre=centre, radius=radius)
        self._arrange(self._way)
        self._traces.begin(self._plan, self._held)

    def work(self) -> str:
        if self._way is Way.EIGENSTATES:
            return f"exact traces over all {self._basis:,} eigenstates of a valley, by LAPACK"
        nodes, exact = self._plan.nodes, ", which make a whole basis" * self._plan.is_whole_basis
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
        each = self._plan.steps_of_a_vector(self._held) if self._way is Way.BLOCKS else 1
        return self._vectors * each

    def advance(self, steps: int) -> None:
        with self.one_thread():
            self._traces.take(range(self._step, self._step + steps))
        self._come_to(self._step + steps)

    def results(self) -> Arrays:
        stored, places = self._stored(), energy_grid(self._range, self._broadening)
        return {
            **self.world.on_root(lambda: stored.datasets(places, self._thermal)),
            "chemical_potential": places,
            "temperature": self._temperature,
            "valley": np.array(self.setup.valleys),
            "moments": self._traces.moments(),
            "moment_energy": self.setup.energy_scale * self._plan.nodes.energies,
            **{name: getattr(stored, name) for name in GroupCurves.__annotations__},
            **self.setup.coordinates(),
        }

    def attributes(self) -> dict[str, Any]:
        plan = self._plan
        return super().attributes() | {
            "energy_range": np.array(self._range),
            "broadening": self._broadening,
            "thermal_energy": self._thermal,
            "density": self._density,
            "vectors": int(self._traces.in_group.sum()),
            "planned_for": np.array([*plan.window, plan.radius]),
            "held": self._held if self._way is Way.BLOCKS else 0,
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """The steps on blocks depend on how many nodes are held, so such a run goes on alike."""
        if attributes["vectors"] > self._vectors:
            message = f"the run has {attributes['vectors']} already, and can only get more"
            raise InputError(message, self.length_key)
        self.require_covered(attributes)
        (low, high, radius), held = attributes["planned_for"].tolist(), attributes["held"]
        now = self.attributes()
        if ([low, high, radius], held) == (now["planned_for"].tolist(), now["held"]):
            return
        self._plan = plan = replace(self._plan, window=(low, high), radius=radius)
        self._arrange(Way.BLOCKS if held else plan.way_of_whole_vectors, held)
        if (needed := plan.bytes_for(self._way, self._held)) > plan.node.room:
            raise InputError(
                f"to go on as it began, this run {plan.node.lack(needed)}. Resume it with as much "
                "memory as it had, or begin again with --overwrite"
            )
        if self._way is not self._traces.way:
            self._traces = KuboTraces(self.setup, self._way, self._seed)
        self._traces.begin(plan, self._held)

    def require_covered(self, attributes: Mapping[str, Any]) -> None:
        """That run must have moments for all the energies that are now needed."""
        low, high, _ = attributes["planned_for"].tolist()
        slack, scale = 1e-9 * (high - low), self.setup.energy_scale
        for key, tail in ((RANGE_KEY, 0.0), (TEMPERATURE_KEY, THERMAL_TAIL)):
            needed = self._widened(tail)
            if needed[0] < low - slack or needed[1] > high + slack:
                raise InputError(
                    f"the moments of the run that is resumed reach from {scale * low:.4g} to "
                    f"{scale * high:.4g}, which must hold the range and {THERMAL_TAIL:g} k_B T at "
                    "each end. For more, use another directory or --overwrite",
                    key,
                )

    def has_all_files(self, directory: RunDirectory) -> bool:
        """The curves must also be those that are now asked for."""
        with open_file(directory.results) as file:
            ends, density = tuple(file.attrs["energy_range"]), file.attrs.get("density")
            shown = ends, file["temperature"][...].tolist(), density
        return shown == (self._range, self._temperature.tolist(), self._density)

    def fields(self) -> Mapping[str, StateArray]:
        return self._traces.fields()

    def history(self) -> Arrays:
        return self._traces.history(self._step)

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._traces.restore(step, history)
        self._come_to(step)

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the last whole vector."""
        step = attributes["vectors"] * (self.target // self._vectors)
        if step <= self._step:
            return False
        self._traces.restore_sums(results)
        self._come_to(step)
        return True

    def checkpoint_bytes(self) -> int:
        size = self._plan.stored_bytes(min(self._vectors, GROUPS))
        if self._way is Way.BLOCKS:  # and the present vector's fields, moments and overlaps
            size += 16 * self._basis * (2 * self._held + 2) + self._plan.stored_bytes(1)
            size += 32 * self._plan.nodes.count**2
        return int(size)

    def disk_needed(self) -> int:
        results = self._plan.stored_bytes(min(self._vectors, GROUPS)) + self._plan.result_bytes
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * int(results)

    def _widened(self, thermal_widths: float) -> tuple[float, float]:
        """The range with so many k_B T at each end, in internal units."""
        margin, scale = thermal_widths * self._thermal.max().item(), self.setup.energy_scale
        return (self._range[0] - margin) / scale, (self._range[1] + margin) / scale

    def _arrange(self, way: Way, held: int = 0) -> None:
        self._way, self._held = way, held or self._plan.held(way)
        at_once = {Way.EIGENSTATES: self._vectors, Way.SHARED_OUT: self.world.size, Way.BLOCKS: 1}
        self.step_multiple = self.batch = at_once[way]

    def _come_to(self, step: int) -> None:
        self._step = step
        if step == self.target:
            self.findings.add(self.world.on_root(self._measured_warnings))

    def _stored(self) -> GroupCurves:
        groups, plan, traces = slice(min(self._vectors, GROUPS)), self._plan, self._traces
        kinetic = max(abs(end - plan.centre) for end in plan.window)
        drude = min(kinetic, plan.radius) * flight_time(plan.broadening)
        numbers = map(np.array, (self._basis, plan.area, drude))
        energies = self.setup.energy_scale * traces.energies
        return GroupCurves(energies, traces.curves[groups], traces.in_group[groups], *numbers)

    @cached_property
    def _window(self) -> EnergyWindow:
        """For rank 0."""
        return EnergyWindow(self.setup.sheet, self.setup.valleys, self._widened(THERMAL_REACH))

    def _require_memory(self, is_gathered: bool) -> None:
        remedies = self._plan.remedies(self._range, self._temperature.max().item())
        self.memory, self.size_key = self._plan.memory, most_excessive(remedies)[0].key
        require_memory(self._plan.node, self.memory, remedies)

    def _foreseen_warnings(self) -> list[Any]:
        order, window = self.setup.order, self._window
        found = [*window.warnings(order, self._plan.broadening), *torus_warnings(window)]
        if self._vectors == 1:
            found.append("one random vector has no scatter, and so no errors: use two or more")
        return found

    def _measured_warnings(self) -> list[Any]:
        """For rank 0."""
        stored = self._stored()
        found = small_box_warnings(self._window, stored, self._range, self._broadening)
        if self._density is not None:
            reached = stored.datasets(np.array(self._range), self._thermal)["density"]
            low, high = reached[:, 0].max(), reached[:, 1].min()
            if not low <= self._density <= high:
                unit = " /nm²" * bool(self.setup.sheet.units.length)
                found.append(
                    f"conductivity.density = {self._density:g} is not within the {low:.4g} to "
                    f"{high:.4g}{unit} that the range reaches, so there are no values at it: move "
                    f"or widen {RANGE_KEY}"
                )
        return found
