"""Conductivities by Kubo and Bastin's formula, as a calculation with its keys and its files."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.accuracy.readings import Curves
from parqlb.accuracy.request import Demand
from parqlb.accuracy.survey import provisional
from parqlb.diagnostics.energy_window import EnergyWindow, resolved_range
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.conductivity.curves import MEASURED, THERMAL_REACH, THERMAL_TAIL, GroupCurves
from parqlb.kinds.conductivity.density import foreseen_miss, not_reached, require_density
from parqlb.kinds.conductivity.function import conductivity
from parqlb.kinds.conductivity.pilots import (
    curve_readings,
    demand_of,
    has_equal_valleys,
    pilot_vectors,
    read_temperatures,
)
from parqlb.kinds.conductivity.plan import (
    RANGE_KEY,
    TEMPERATURE_KEY,
    ConductivityPlan,
    Strategy,
)
from parqlb.kinds.conductivity.sampling import Sampling
from parqlb.kinds.conductivity.torus import (
    flux_density,
    require_torus,
    staircase_attributes,
    torus_warnings,
)
from parqlb.kinds.conductivity.traces import KuboTraces
from parqlb.kinds.static import TraceCalculation, as_numbers
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.methods.kubo import flight_time
from parqlb.methods.moments import POINTS_PER_BROADENING, energy_grid
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file

__all__ = ["Conductivity", "conductivity"]  # as the kind's entry names them

_ALL = 2**62  # vectors, which are a whole basis on any grid
# A run that chooses takes exact traces in place of random vectors if they take at most so many
# times as long, or so many seconds in each valley at each momentum. Both are choices.
_WORTH_EXACT, _BRIEF = 2.0, 0.5
_USUAL_CLIMB = 2.1  # the sites of a chosen grid over those of the first, two rungs below it


class Conductivity(TraceCalculation):
    """The calculation of the conductivities, whose steps are those of its `KuboTraces`.

    If it `is_box_pilot`, all its vectors keep the very momenta whose error is wanted.
    """

    kind = "conductivity"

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
        is_box_pilot: bool = False,
    ) -> None:
        super().__init__(setup, broadening, vectors, seed, fewest=1)
        if density is not None:
            require_density(density)
        self._temperature = as_numbers(temperature, "a list of temperatures", TEMPERATURE_KEY)
        if not len(self._temperature) or self._temperature.min() < 0:
            message = f"must be one or more numbers from 0 up, not {temperature!r:.60}"
            raise InputError(message, TEMPERATURE_KEY)
        require_torus(setup.sheet)
        self._thermal = self._temperature * setup.boltzmann
        self._range = self._choose_range(energy_range, THERMAL_REACH * self._thermal.max())
        self._density = density
        sites = setup.block.largest(0) * setup.block.largest(1)
        self._plan = ConductivityPlan(
            setup,
            fullest_node(self.world),
            (setup.bytes_for(1, 0) / sites, setup.bytes_for(0, len(setup.valleys)) / sites),
            self._widened(THERMAL_TAIL),
            self._broadening / setup.energy_scale,
            *setup.rough_spectrum(),
            is_whole_basis=self._vectors == self.setup.size,
            temperatures=len(self._temperature),
            places=POINTS_PER_BROADENING * (self._range[1] - self._range[0]) / self._broadening + 2,
        )
        self._asked_vectors = int(vectors)
        if setup.noise_grid and vectors != _ALL:  # shared vectors never make a whole basis
            self._vectors = min(self._vectors, setup.size - 1)
            self._plan = replace(self._plan, is_whole_basis=False)
        if (
            (setup.request.chosen or is_box_pilot)
            and not setup.noise_grid
            and self._is_worth_exact()
        ):
            self._vectors, self._plan = setup.size, replace(self._plan, is_whole_basis=True)
        is_scattered = setup.request.chooses_momenta and not (is_box_pilot or self._is_exact)
        self._sampling = Sampling(setup.sheet.lattice, setup.momenta, self._seed, is_scattered)
        self._arrange(self._plan.strategy)

    def demand(self) -> Demand:
        ends, broadening = self._widened(THERMAL_REACH), self._plan.broadening
        return self.world.on_root(lambda: demand_of(self._window_of_any_grid, ends, broadening))

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        if not is_of_box and self.setup.request.chooses_grid and self._is_worth_exact(_USUAL_CLIMB):
            return {}
        keys: dict[str, Any] = {"energy_range": self._range, "is_box_pilot": is_of_box}
        if len(self.setup.valleys) > 1 and has_equal_valleys(self._window, is_of_box):
            keys["valley"] = "K"
        if self._is_exact if is_of_box else self.is_like_its_pilot:
            return keys | {"vectors": _ALL}
        of_one = self._plan.seconds_of_vectors(1, self._held, moves=False)
        of_one /= len(self.setup.valleys) if "valley" in keys else 1
        return keys | {"vectors": pilot_vectors(self._asked_vectors, of_one, is_of_box)}

    @property
    def is_like_its_pilot(self) -> bool:
        return self._asked_vectors >= self.setup.size

    def readings(self) -> Curves:
        plan, stored = self._plan, self._stored()
        is_paired = self.setup.noise_grid is not None and not self._is_exact
        # The density is judged against a cone's at the largest energy at least, even in a gap.
        least = (max(np.ptp(plan.window) / 2, 3 * plan.broadening)) ** 2 / (4 * math.pi)
        least = max(least, flux_density(self.setup.sheet) / 2)
        arguments = stored, self._places, self._thermal, least, is_paired
        return self.world.on_root(lambda: curve_readings(*arguments))

    def seconds(self) -> float:
        plan, moves = self._plan, self._sampling.parts > 1 or self._sampling.is_scattered
        if self._strategy is Strategy.EIGENSTATES:
            traces = self._sectors * plan.seconds_of_exact_traces()
        else:
            traces = plan.seconds_of_vectors(self._vectors, self._held, moves)
        return plan.seconds_of_series(min(self._vectors, GROUPS)) + traces

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        self._attributes |= self.world.on_root(lambda: staircase_attributes(self._window))
        if not self.setup.request.chooses_grid:
            asked = self.setup.sheet, self.setup.order, self._plan.broadening
            ends = self.world.on_root(lambda: resolved_range(*asked))
            self._attributes["resolved_range"] = self.setup.energy_scale * np.array(ends)

    def start(self) -> None:
        self._traces = self._new_traces()
        centre, radius = self._traces.spectrum()
        self._plan = replace(self._plan, centre=centre, radius=radius)
        self._arrange(self._strategy)
        self._traces.begin(self._plan, self._held)

    def work(self) -> str:
        n1, n2 = self.setup.momenta.counts
        at_each = f" at each of {n1} x {n2} Bloch momenta" * (n1 * n2 > 1)
        if self._strategy is Strategy.EIGENSTATES:
            size = self.setup.size
            return f"an exact sum over all {size:,} eigenstates of a valley{at_each}"
        blocks = math.ceil(self._plan.nodes.count / self._held)
        in_blocks = f", in {blocks} blocks" if blocks > 1 else ""
        series = f"{self._plan.nodes.terms:,} Chebyshev polynomials"
        return f"{self._vectors_text}{at_each}, with {series}{in_blocks}, in {self.target:,} steps"

    @property
    def target(self) -> int:
        each = self._plan.steps_of_a_vector(self._held) if self._strategy is Strategy.BLOCKS else 1
        return self._vectors * self._sampling.parts * each

    def advance(self, steps: int) -> None:
        with self.one_thread():
            self._traces.take(range(self._step, self._step + steps))
        self._come_to(self._step + steps)

    def results(self) -> Arrays:
        stored, places = self._stored(), self._places
        return {
            **self.world.on_root(lambda: stored.datasets(places, self._thermal)),
            "chemical_potential": places,
            "temperature": self._temperature,
            "valley": np.array(self.setup.valleys),
            "moments": self._traces.moments(),
            "moment_energy": self.setup.energy_scale * self._plan.nodes.energies,
            **stored.stored(),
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
            "held": self._held if self._strategy is Strategy.BLOCKS else 0,
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Take over an earlier run's nodes, and how many it held, on which its steps depend."""
        self._refuse_fewer_vectors(attributes)
        self.require_covered(attributes)
        (low, high, radius), held = attributes["planned_for"].tolist(), attributes["held"]
        now = self.attributes()
        if ([low, high, radius], held) == (now["planned_for"].tolist(), now["held"]):
            return
        self._plan = plan = replace(self._plan, window=(low, high), radius=radius)
        self._arrange(Strategy.BLOCKS if held else plan.strategy_of_whole_vectors, held)
        if (needed := plan.bytes_for(self._strategy, self._held)) > plan.node.room:
            raise InputError(
                f"to go on as it began, this run {plan.node.lack(needed)}. Resume it with as much "
                "memory as it had, or begin again with --overwrite"
            )
        if self._strategy is not self._traces.strategy:
            self._traces = self._new_traces()
        self._traces.begin(plan, self._held)

    def require_covered(self, attributes: Mapping[str, Any]) -> None:
        """Refuse an earlier run whose moments do not reach all energies that are now needed."""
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
        """Tell whether the stored curves are those that are now asked for."""
        with open_file(directory.results) as file:
            ends, density = tuple(file.attrs["energy_range"]), file.attrs.get("density")
            shown = ends, file["temperature"][...].tolist(), density
        return shown == (self._range, self._temperature.tolist(), self._density)

    def fields(self) -> Mapping[str, StateArray]:
        return self._traces.fields()

    def history(self) -> Arrays:
        return self._traces.history(self._step)

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        if np.any(history.get("exact_parts")) and self._strategy is not Strategy.EIGENSTATES:
            message = f"the run has begun an exact sum, and needs {self.setup.size} to go on"
            raise InputError(message, self.length_key)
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
        size += self._plan.stored_bytes(1) * (self._sampling.parts > 1)
        if self._strategy is Strategy.BLOCKS:  # the present vector's fields, moments and overlaps
            size += 16 * self.setup.size * (2 * self._held + 2) + self._plan.stored_bytes(1)
            size += 32 * self._plan.nodes.count**2
        return int(size)

    def disk_needed(self) -> int:
        results = self._plan.stored_bytes(min(self._vectors, GROUPS)) + self._plan.result_bytes
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * int(results)

    def _widened(self, thermal_widths: float) -> tuple[float, float]:
        """Return the range with so many k_B T at each end, in internal units."""
        margin, scale = thermal_widths * self._thermal.max().item(), self.setup.energy_scale
        return (self._range[0] - margin) / scale, (self._range[1] + margin) / scale

    @property
    def _places(self) -> np.ndarray:
        return energy_grid(self._range, self._broadening)

    @property
    def _sectors(self) -> int:
        return len(self.setup.valleys) * self.setup.momenta.size

    @property
    def _is_exact(self) -> bool:
        return self._vectors == self.setup.size

    def _is_worth_exact(self, growth: float = 1.0) -> bool:
        """Tell whether exact traces serve better than the vectors, on so many times the sites."""
        plan = replace(self._plan, is_whole_basis=True, share=growth)
        if plan.strategy is not Strategy.EIGENSTATES:
            return False
        # As one of very many, a vector has the kernel's speed, whatever the momenta are.
        of_one = plan.seconds_of_vectors(_ALL, plan.nodes.count, moves=False) / _ALL / self._sectors
        random = of_one * min(self._asked_vectors, growth * self.setup.size)
        return plan.seconds_of_exact_traces() <= max(_BRIEF, _WORTH_EXACT * random)

    def _new_traces(self) -> KuboTraces:
        products = self._plan.products(self._vectors, self._held)
        return KuboTraces(self.setup, self._strategy, self._sampling, products)

    def _arrange(self, strategy: Strategy, held: int = 0) -> None:
        """Settle on a strategy, and on the nodes that are held at a time."""
        self._strategy, self._held = strategy, held or self._plan.held(strategy)
        at_once = {
            Strategy.EIGENSTATES: self._vectors,
            Strategy.SHARED_OUT: self.world.size,
            Strategy.BLOCKS: 1,
        }
        self.step_multiple = self.batch = at_once[strategy]
        if strategy is Strategy.EIGENSTATES and self._sampling.parts > 1:
            momenta = math.ceil(self.world.size / len(self.setup.valleys))
            self.step_multiple = self.batch = momenta * self._vectors

    def _come_to(self, step: int) -> None:
        self._step = step
        if step == self.target:
            self.findings.add(self.world.on_root(self._measured_warnings))

    def _stored(self) -> GroupCurves:
        groups, plan, traces = slice(min(self._vectors, GROUPS)), self._plan, self._traces
        kinetic = max(abs(end - plan.centre) for end in plan.window)
        drude = min(kinetic, plan.radius) * flight_time(plan.broadening)
        numbers = map(np.array, (self.setup.size, plan.area, drude))
        energies = self.setup.energy_scale * traces.energies
        stored = GroupCurves(energies, traces.curves[groups], traces.in_group[groups], *numbers)
        if not self.measured_errors:
            return stored
        levels = read_temperatures(self._thermal)
        errors = np.stack([self.measured_errors[name] for name in MEASURED], axis=2)
        errors = np.broadcast_to(errors, (len(levels), len(self.setup.valleys), *errors.shape[2:]))
        return replace(stored, systematic_error=errors.copy(), systematic_thermal_energy=levels)

    @cached_property
    def _window(self) -> EnergyWindow:
        """The sheet at the energies that matter. Only rank 0 can look at all of it."""
        return EnergyWindow(self.setup.sheet, self.setup.valleys, self._widened(THERMAL_REACH))

    @property
    def _window_of_any_grid(self) -> EnergyWindow:
        sheet = provisional(self.setup.sheet)
        return EnergyWindow(sheet, self.setup.valleys, self._widened(THERMAL_REACH))

    def require_memory(self, is_gathered: bool) -> None:
        remedies = self._plan.remedies(self._range, self._temperature.max().item())
        self.memory, self.size_key = self._plan.memory, most_excessive(remedies)[0].key
        require_memory(self._plan.node, self.memory, remedies)

    def _foreseen_warnings(self) -> list[Finding]:
        window = self._window
        found = [*window.warnings(), *torus_warnings(window)]
        found += self._density_missed()
        if self._vectors == 1:
            text = "one random vector has no scatter, and so no errors: use two or more"
            found.append(Finding("one_vector", text, {self.length_key: 2}))
        return found

    def _density_missed(self) -> list[Finding]:
        if self._density is None:
            return []
        return foreseen_miss(self._density, self._window, self._widened(THERMAL_TAIL))

    def _measured_warnings(self) -> list[Finding]:
        """Return what the curves show of the density. It is for rank 0."""
        if self._density is None or self._density_missed():
            return []
        stored, sheet = replace(self._stored(), systematic_error=None), self.setup.sheet
        reached = stored.datasets(np.array(self._range), self._thermal)["density"]
        low, high = reached[:, 0].max(), reached[:, 1].min()
        unit = " /nm²" if sheet.units.length else ""
        text = f"the {low:.4g} to {high:.4g}{unit} that the range reaches"
        return [] if low <= self._density <= high else [not_reached(self._density, text, sheet)]
