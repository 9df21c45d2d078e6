"""Conductivities by Kubo and Bastin's formula, as a calculation with its keys and its files."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parqlb.arguments import require_real, wrap_signature
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.conductivity.curves import THERMAL_REACH, THERMAL_TAIL, GroupCurves
from parqlb.kinds.conductivity.plan import (
    RANGE_KEY,
    TEMPERATURE_KEY,
    ConductivityPlan,
    Strategy,
)
from parqlb.kinds.conductivity.torus import (
    require_torus,
    small_box_warnings,
    staircase_attributes,
    torus_warnings,
)
from parqlb.kinds.conductivity.traces import KuboTraces
from parqlb.kinds.in_memory import calculate
from parqlb.kinds.static import GROUPS, StaticSetup, TraceCalculation, as_numbers
from parqlb.methods.correlations import BATCH
from parqlb.methods.kubo import flight_time
from parqlb.methods.moments import POINTS_PER_BROADENING, energy_grid
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file

if TYPE_CHECKING:
    from parqlb.kinds.conductivity.results import ConductivityResults


@wrap_signature
def conductivity(
    sheet: Sheet,
    *,
    broadening: float,
    energy_range: Sequence[float] | None = None,
    temperature: ArrayLike = 0.0,
    density: float | None = None,
    vectors: int = VECTORS,
    seed: int = 0,
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
) -> ConductivityResults:
    """Return the conductivities and resistivities against the chemical potential, after Kubo.

    They are in e²/h and h/e², without spin. j_x = σ_xy E_y, so electrons in b > 0 have σ_xy < 0.

    Parameters
    ----------
    sheet : Sheet
        With ny > 1, and a periodic boundary; or a magnetic one if it has a field ``b``.
    broadening : float
        The standard deviation of each level's Gaussian, in meV in physical units. It also ends
        each electron's flight after about ħ/broadening, which limits σ_xx of a clean sheet.
    energy_range : pair of float, optional
        Of the chemical potential, in the same unit. By default it is what the grid resolves.
        A narrower one is faster.
    temperature : float or list of float, optional
        In K in physical units, and otherwise the energy k_B T.
    density : float, optional
        Electrons less holes per area, without spin, in 1/nm² in physical units. The table also
        gives the values there, as a gate would set them.
    vectors : int, optional
        Random vectors in each valley. The errors fall with its square root, and vanish at 2 nx ny.
    seed : int, optional
        Picks the random vectors.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, all of which make this call; by default all ranks.

    Returns
    -------
    ConductivityResults
        The same on every rank.

    Examples
    --------
    Between the Landau levels 0 and 1, at 0 and √(2B) in natural units, σ_xy is −1 e²/h.

    >>> import math, parqlb
    >>> lattice = parqlb.Lattice(nx=6, ny=6, lx=math.sqrt(4 * math.pi), boundary_x="magnetic")
    >>> sheet = parqlb.Sheet(lattice, b=0.5)
    >>> found = parqlb.conductivity(sheet, broadening=0.12, energy_range=(0.5, 0.6), vectors=72)
    >>> print(found.chemical_potential[0], found.sigma_xy[0, :, 0].sum().round(3))
    0.5 -1.0
    """
    return calculate("conductivity", **locals())


class Conductivity(TraceCalculation):
    """The calculation of the conductivities, whose steps are those of its `KuboTraces`."""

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
    ) -> None:
        super().__init__(setup, broadening, vectors, seed, fewest=1)
        if density is not None:
            require_real(density, "conductivity.density")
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
        self._arrange(self._plan.strategy)

    def examine(self, is_gathered: bool = False) -> None:
        super().examine(is_gathered)
        self._attributes |= self.world.on_root(lambda: staircase_attributes(self._window))

    def start(self) -> None:
        self._traces = self._new_traces()
        centre, radius = self._traces.spectrum()
        self._plan = replace(self._plan, centre=centre, radius=radius)
        self._arrange(self._strategy)
        self._traces.begin(self._plan, self._held)

    def work(self) -> str:
        if self._strategy is Strategy.EIGENSTATES:
            return f"exact traces over all {self.setup.size:,} eigenstates of a valley, by LAPACK"
        nodes, blocks = self._plan.nodes, math.ceil(self._plan.nodes.count / self._held)
        in_blocks = f", in {blocks} blocks" if blocks > 1 else ""
        return (
            f"{self._vectors_text}; about {nodes.terms:,} terms and {nodes.count} x {nodes.count} "
            f"moments of each{in_blocks}, in {self.target:,} steps"
        )

    @property
    def target(self) -> int:
        each = self._plan.steps_of_a_vector(self._held) if self._strategy is Strategy.BLOCKS else 1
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

    def _new_traces(self) -> KuboTraces:
        products = self._vectors * BATCH * self._plan.steps_of_a_vector(self._held)
        return KuboTraces(self.setup, self._strategy, self._seed, products)

    def _arrange(self, strategy: Strategy, held: int = 0) -> None:
        """Settle on a strategy, and on the nodes that are held at a time."""
        self._strategy, self._held = strategy, held or self._plan.held(strategy)
        at_once = {
            Strategy.EIGENSTATES: self._vectors,
            Strategy.SHARED_OUT: self.world.size,
            Strategy.BLOCKS: 1,
        }
        self.step_multiple = self.batch = at_once[strategy]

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
        return GroupCurves(energies, traces.curves[groups], traces.in_group[groups], *numbers)

    @cached_property
    def _window(self) -> EnergyWindow:
        """The sheet at the energies that matter. Only rank 0 can look at all of it."""
        return EnergyWindow(self.setup.sheet, self.setup.valleys, self._widened(THERMAL_REACH))

    def _require_memory(self, is_gathered: bool) -> None:
        remedies = self._plan.remedies(self._range, self._temperature.max().item())
        self.memory, self.size_key = self._plan.memory, most_excessive(remedies)[0].key
        require_memory(self._plan.node, self.memory, remedies)

    def _foreseen_warnings(self) -> list[Finding]:
        order, window = self.setup.order, self._window
        found = [*window.warnings(order, self._plan.broadening), *torus_warnings(window)]
        if self._vectors == 1:
            text = "one random vector has no scatter, and so no errors: use two or more"
            found.append(Finding("one_vector", text, {self.length_key: 2}))
        return found

    def _measured_warnings(self) -> list[Finding]:
        """Return what the curves show of the box and of the density. It is for rank 0."""
        stored = self._stored()
        found = small_box_warnings(self._window, stored, self._range, self._broadening)
        if self._density is not None:
            reached = stored.datasets(np.array(self._range), self._thermal)["density"]
            low, high = reached[:, 0].max(), reached[:, 1].min()
            if not low <= self._density <= high:
                unit = " /nm²" if self.setup.sheet.units.length else ""
                text = (
                    f"conductivity.density = {self._density:g} is not within the {low:.4g} to "
                    f"{high:.4g}{unit} that the range reaches, so there are no values at it: move "
                    f"or widen {RANGE_KEY}"
                )
                found.append(Finding("density_not_reached", text, {RANGE_KEY: None}))
        return found
