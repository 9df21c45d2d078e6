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
from parqlb.accuracy.start import MANY_POINTS
from parqlb.accuracy.survey import provisional
from parqlb.diagnostics.energy_window import EnergyWindow, resolved_range
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.conductivity.curves import (
    MEASURED,
    RHOS,
    THERMAL_REACH,
    THERMAL_TAIL,
    GroupCurves,
)
from parqlb.kinds.conductivity.density import foreseen_miss, not_reached, require_density
from parqlb.kinds.conductivity.function import conductivity
from parqlb.kinds.conductivity.layout import node_of, within
from parqlb.kinds.conductivity.pilots import (
    curve_readings,
    demand_of,
    has_equal_valleys,
    pilot_vectors,
    read_temperatures,
)
from parqlb.kinds.conductivity.plan import (
    RANGE_KEY,
    SPARE_FIELDS,
    TEMPERATURE_KEY,
    ConductivityPlan,
    Layout,
)
from parqlb.kinds.conductivity.progress import Progress
from parqlb.kinds.conductivity.sampling import Sampling
from parqlb.kinds.conductivity.torus import (
    flux_density,
    require_torus,
    staircase_attributes,
    torus_warnings,
)
from parqlb.kinds.static import TraceCalculation, as_numbers
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.methods.correlations import BATCH, SPAN
from parqlb.methods.kubo import GENEROUS, LEAN, flight_time
from parqlb.methods.moments import POINTS_PER_BROADENING, energy_grid
from parqlb.model.momenta import Momenta
from parqlb.operators.rounding import ENERGY_SHIFT
from parqlb.operators.stencil import SINGLE
from parqlb.operators.vectors import whole_block
from parqlb.parallel.groups import Division
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import Saved
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import BlockDataset

__all__ = ["Conductivity", "conductivity"]  # as the kind's entry names them

# The arrays in a run's files that grow with it, those of earlier releases among them.
_ON_ROOT = (
    *(start + name for start in ("", "open_", "last_") for name in ("moments", "curves")),
    *(name + end for name in (*MEASURED, *RHOS) for end in ("", "_error", "_systematic")),
    *("overlaps", "systematic_error"),
)
_ALONE = Division(1, 1, 1)
_ALL = 2**62  # vectors, which are a whole basis on any grid
# A run that chooses takes exact traces in place of random vectors if they take at most so many
# times as long, or so many seconds in each valley at each momentum. Both are choices.
_WORTH_EXACT, _BRIEF = 2.0, 0.5
_USUAL_CLIMB = 2.1  # the sites of a chosen grid over those of the first, two rungs below it


class Conductivity(TraceCalculation):
    """The calculation of the conductivities, whose steps are those of its `Progress`.

    If it `is_box_pilot`, all its vectors keep the very momenta whose error is wanted. A pilot
    `is_for_exact` if its random vectors measure the grid of an exact sum.
    """

    kind = "conductivity"
    large_names = ("moments",)
    kept_on_root = _ON_ROOT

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
        is_for_exact: bool = False,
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
        self._density, self._is_for_exact = density, is_for_exact
        self._asked_vectors, self._is_gathered = int(vectors), False
        if setup.noise_grid and vectors != _ALL:  # shared vectors never make a whole basis
            self._vectors = min(self._vectors, setup.size - 1)
        has_momenta = setup.momenta.size > 1 or setup.request.chooses_momenta
        operators = len(setup.valleys) * (2 if has_momenta else 1)  # each is moved from another
        self._plan = ConductivityPlan(
            setup,
            fullest_node(self.world),
            setup.bytes_for(SPARE_FIELDS, operators, whole_block(setup.block.shape)),
            self._widened(THERMAL_TAIL),
            self._broadening / setup.energy_scale,
            *setup.rough_spectrum(),
            sampling=Sampling(setup.sheet.lattice, setup.momenta, self._seed, is_scattered=False),
            vectors=self._vectors,
            temperatures=len(self._temperature),
            places=POINTS_PER_BROADENING * (self._range[1] - self._range[0]) / self._broadening + 2,
            grading=LEAN if setup.request.chooses_grid else GENEROUS,
        )
        may_choose = (setup.request.chosen or is_box_pilot) and not setup.noise_grid
        if may_choose and self._is_worth_exact():
            self._vectors = setup.size
        is_scattered = setup.request.chooses_momenta and not (is_box_pilot or self._is_exact)
        sampling = replace(self._plan.sampling, is_scattered=is_scattered)
        self._progress = Progress(replace(self._plan, vectors=self._vectors, sampling=sampling))
        self._follow_progress()

    def demand(self) -> Demand:
        thermal = float(self._thermal.max()) / self.setup.energy_scale
        asked = self._widened(THERMAL_REACH), self._plan.broadening, thermal
        return self.world.on_root(lambda: demand_of(self._window_of_any_grid, *asked))

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        may_be_whole = self.setup.request.chooses_grid and not (is_of_box or self._is_large)
        if may_be_whole and self._is_worth_exact(_USUAL_CLIMB):
            return {}
        keys: dict[str, Any] = {"energy_range": self._range, "is_box_pilot": is_of_box}
        if len(self.setup.valleys) > 1 and has_equal_valleys(self._window, is_of_box):
            keys["valley"] = "K"
        if self._is_exact if is_of_box else self.is_like_its_pilot:
            return keys | {"vectors": _ALL}
        valleys = 1 if "valley" in keys else len(self.setup.valleys)
        of_one = valleys * self._seconds_of_a_job(1, 1.0)
        vectors, keys["is_for_exact"] = self._vectors, self._is_exact
        if self._plan.diagonalises:  # which counts as the many vectors that take as long
            exact = self._plan.seconds_of_a_round(Layout(_ALONE))
            vectors = min(self._asked_vectors, int(exact / self._seconds_of_a_job(_ALL, 1.0)))
        return keys | {"vectors": pilot_vectors(vectors, of_one, is_of_box)}

    @property
    def is_like_its_pilot(self) -> bool:
        return self._asked_vectors >= self.setup.size and not self._is_large

    @property
    def averages_box(self) -> bool:
        return self._plan.sampling.is_scattered

    def readings(self) -> Curves:
        self._progress.traces.sums()
        plan = self._plan
        is_paired = self.setup.noise_grid is not None and not self._is_exact
        # The density is judged against a cone's at the largest energy at least, even in a gap.
        least = (max(np.ptp(plan.window) / 2, 3 * plan.broadening)) ** 2 / (4 * math.pi)
        least = max(least, flux_density(self.setup.sheet) / 2)
        arguments = self._places, self._thermal, least, is_paired, self._is_for_exact
        return self.world.on_root(lambda: curve_readings(self._stored(), *arguments))

    def seconds(self) -> float:
        return self._plan.seconds(self._progress.layout)

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        self._attributes |= self.world.on_root(lambda: staircase_attributes(self._window))
        if not self.setup.request.chooses_grid:
            asked = self.setup.sheet, self.setup.stencil, self._plan.broadening
            ends = self.world.on_root(lambda: resolved_range(*asked))
            self._attributes["resolved_range"] = self.setup.energy_scale * np.array(ends)

    def start(self) -> None:
        self._progress.start()
        self._follow_progress()

    def work(self) -> str:
        (n1, n2), plan = self.setup.momenta.counts, self._plan
        at_each = f" at each of {n1} x {n2} Bloch momenta" if n1 * n2 > 1 else ""
        if plan.diagonalises:
            return f"an exact sum over all {self.setup.size:,} eigenstates of a valley{at_each}"
        blocks = math.ceil(plan.nodes.count / self._progress.layout.held)
        in_blocks = f", in {blocks} blocks" if blocks > 1 else ""
        series = f"{plan.nodes.terms:,} Chebyshev polynomials"
        return f"{self._vectors_text}{at_each}, with {series}{in_blocks}, in {self.target:,} steps"

    @property
    def target(self) -> int:
        return self._vectors * self._plan.sampling.parts * self._progress.unit

    def advance(self, steps: int) -> None:
        with self.one_thread():
            self._come_to(self._progress.traces.take(self._step + steps))

    def results(self) -> Arrays:
        """Only rank 0 has them, unless a script has asked for them on all."""

        def work_out() -> Arrays:
            stored, places = self._stored(), self._places
            return {
                **stored.datasets(places, self._thermal),
                "chemical_potential": places,
                "temperature": self._temperature,
                "valley": np.array(self.setup.valleys),
                "moment_energy": self.setup.energy_scale * self._plan.nodes.energies,
                **stored.stored(),
                **self.setup.coordinates(),
            }

        self._progress.traces.sums()
        with self.world.together():
            found = work_out() if self.world.is_root else {}
        return self.world.broadcast(found) if self._is_gathered else found

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        return {"moments": self._progress.traces.sums().dataset()}

    def attributes(self) -> dict[str, Any]:
        own = {
            "energy_range": np.array(self._range),
            "broadening": self._broadening,
            "thermal_energy": self._thermal,
            "density": self._density,
        }
        return super().attributes() | own | self._progress.attributes()

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        self._refuse_fewer_vectors(attributes)
        self.require_covered(attributes)
        self._step = self._progress.adopt(attributes, self._step)
        self._follow_progress()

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

    def fields(self) -> Mapping[str, Saved]:
        return self._progress.fields()

    def history(self) -> Arrays:
        return self._progress.traces.history()

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        has_exact_parts = self.world.broadcast(np.any(history.get("exact_parts")))
        if has_exact_parts and not self._plan.diagonalises:
            message = f"the run has begun an exact sum, and needs {self.setup.size} to go on"
            raise InputError(message, self.length_key)
        self._come_to(self._progress.restore(step, history, attributes))

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the last whole vector."""
        if is_further := attributes["vectors"] > self._progress.vectors:
            self._progress.recover(results)
            self._come_to(attributes["vectors"] * (self.target // self._vectors))
        return bool(is_further)

    def checkpoint_bytes(self) -> int:
        plan, layout = self._plan, self._progress.layout
        size = plan.stored_bytes(min(self._vectors, GROUPS)) + plan.saved_bytes(layout)
        return int(size + plan.stored_bytes(1) * (plan.is_long or plan.sampling.parts > 1))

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
    def _is_exact(self) -> bool:
        return self._vectors == self.setup.size

    @property
    def _is_large(self) -> bool:
        """Whether the grid may be judged by a finer one, where exact traces would cost too much."""
        setup = self.setup
        is_fitted = setup.request.chooses_grid and any(setup.stencil.k_max)
        return is_fitted and math.prod(setup.block.shape) >= MANY_POINTS

    def _is_worth_exact(self, growth: float = 1.0) -> bool:
        """Tell whether exact traces serve better than the vectors, on so many times the sites."""
        plan = replace(self._plan, vectors=self.setup.size, share=growth)
        if not plan.diagonalises:
            return False
        # As one of very many, a vector has the kernel's speed, whatever the momenta are.
        random = self._seconds_of_a_job(_ALL, growth) * min(
            self._asked_vectors, growth * plan.vectors
        )
        exact = plan.seconds_of_a_round(Layout(_ALONE)) * plan.valleys / len(self.setup.valleys)
        return exact <= max(_BRIEF, _WORTH_EXACT * random)

    def _seconds_of_a_job(self, vectors: int, growth: float) -> float:
        """Foresee one of so many random vectors in one sector, on any ranks and memory."""
        at_rest = replace(self._plan.sampling, momenta=Momenta(), is_scattered=False)
        plan = replace(self._plan, vectors=vectors, sampling=at_rest, share=growth)
        layouts = (Layout(_ALONE, plan.nodes.count, span) for span in (BATCH, SPAN))
        return min(map(plan.seconds_of_a_round, layouts))

    def _follow_progress(self) -> None:
        """Take over its plan and its groups, and pace the run by whole rounds or by their steps."""
        progress = self._progress
        self._plan, self.division = progress.plan, progress.layout.division
        self.step_multiple, self.batch = progress.paces

    def _come_to(self, step: int) -> None:
        self._step = step
        if step == self.target:
            self._progress.traces.sums()
            self.findings.add(self.world.on_root(self._measured_warnings))

    def _stored(self) -> GroupCurves:
        """Return the curves. It is for rank 0, once all ranks have collected the sums."""
        plan, traces = self._plan, self._progress.traces
        kinetic = max(abs(end - plan.centre) for end in plan.window)
        drude = min(kinetic, plan.radius) * flight_time(plan.broadening)
        numbers = map(np.array, (self.setup.size, plan.area, drude))
        energies = self.setup.energy_scale * traces.energies
        sums = traces.sums()
        stored = GroupCurves(energies, sums.curves, sums.in_group[: len(sums.curves)], *numbers)
        if self.setup.stencil.precision == SINGLE and not plan.diagonalises:
            shift = ENERGY_SHIFT * self.setup.energy_scale * plan.radius
            stored = replace(stored, level_shift=np.array(shift))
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
        layout, self._is_gathered = self._progress.layout, is_gathered
        node = node_of(self._plan, layout.division)

        def memory(plan: ConductivityPlan, layout: Layout | None = None) -> float:
            """A script's call gives the results to the idle ranks too."""
            given = plan.stored_bytes(min(self._vectors, GROUPS)) + plan.result_bytes
            needed = plan.bytes_for(layout or within(plan, self.division))
            return needed + is_gathered * 2 * given * plan.node.ranks / node.ranks

        remedies = self._plan.remedies(self._range, self._temperature.max().item(), memory)
        self.memory, self.size_key = memory(self._plan, layout), most_excessive(remedies)[0].key
        require_memory(node, self.memory, remedies)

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
