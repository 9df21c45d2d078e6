"""All eigenstates in a range of energy, for each valley and momentum.

Small problems are shared out, a whole one to each rank. Large ones are searched by crews of ranks.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.accuracy.request import Demand
from parqlb.accuracy.survey import provisional
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.findings import Finding, stored_findings
from parqlb.kinds.eigenstates.chern import ZoneSurvey, zone_momenta
from parqlb.kinds.eigenstates.found import FoundStates, Solved
from parqlb.kinds.eigenstates.function import eigenstates
from parqlb.kinds.eigenstates.levels import (
    IN_RANGE,
    OF_EACH,
    Levels,
    SectorLevels,
    distance_beyond,
    is_spurious,
    may_feel_images,
    spurious_findings,
    stated_errors,
    wilson_error,
)
from parqlb.kinds.eigenstates.path import K_KEY, KY_KEY, path_of
from parqlb.kinds.eigenstates.plan import RANGE_KEY, Job, SearchPlan
from parqlb.kinds.eigenstates.searches import Searches
from parqlb.kinds.eigenstates.solvers import Solver
from parqlb.kinds.eigenstates.states import ROW, edge_warnings
from parqlb.kinds.spectrum.survey import landau_guesses
from parqlb.kinds.static import StaticCalculation, as_numbers, as_range
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.subspace import Stage
from parqlb.operators.stencil import DOUBLE, SINGLE
from parqlb.operators.vectors import Stack, whole_block
from parqlb.parallel.crew import Crew, side_by_side
from parqlb.parallel.groups import Division, Groups
from parqlb.parallel.queue import Queue
from parqlb.runner.calculation import Arrays, checkpoints_on_disk
from parqlb.storage.checkpoint import Saved
from parqlb.storage.results import BlockDataset

__all__ = ["EigenstateSearch", "eigenstates"]  # as the kind's entry names them

_LEAST_ACCURACY = 1e-9  # a hundred times the residual at which the filter stops


class EigenstateSearch(StaticCalculation):
    """The calculation of eigenstates.

    A step is a whole job, a step of the `Searches`, or at last the zone of one valley.
    """

    kind = "eigenstates"
    length_key = size_key = RANGE_KEY
    large_names = ("psi",)

    def __init__(
        self,
        setup: StaticSetup,
        *,
        energy_range: Any,
        ky: Any = (),
        k: Any = (),
        k_points: Any = None,
        chern: Any = False,
        berry_points: Any = 12,
    ) -> None:
        super().__init__(setup)
        # A residual of 1e-11 of the spectrum's radius is beyond single precision.
        setup.stencil = replace(setup.stencil, precision=DOUBLE)
        setup.hamiltonians = [replace(each, stencil=setup.stencil) for each in setup.hamiltonians]
        self._range = as_range(energy_range, RANGE_KEY)
        self._ends = self._range[0] / setup.energy_scale, self._range[1] / setup.energy_scale
        lattice, of_column = setup.sheet.lattice, as_numbers(ky, "a list of wave numbers", KY_KEY)
        self._path = path = path_of(lattice, of_column, k, k_points)
        #: The k_y of a sheet that is uniform along y, if any are listed.
        self._momenta = path.points[:, 1].tolist() if path.key and lattice.ny == 1 else []
        further = zone_momenta(setup, chern, berry_points)
        self._zones = ZoneSurvey(setup, self._ends, berry_points) if chern else None
        self._plan = SearchPlan(setup, self._ends, path, self.accuracy, further)
        self.division = self._plan.crews.division(self.world.size)
        # It holds the states in the margins too, of which `_returned` picks those that count.
        self._found = FoundStates(setup.block, setup.components)
        self._jobs = self._plan.jobs(self._found)  # those that are left
        self._queue: Queue[Job, Solved] | None = None
        self._searches: Searches | None = None
        self._being_read: np.ndarray | None = None  # the states of a checkpoint

    def start(self) -> None:
        setup, plan, world, shape = self.setup, self._plan, self.world, self.setup.block.shape
        count = world.size if plan.is_shared_out else plan.crews.searches
        crews = Groups.of(world, Division(world.size, count, plan.crews.ranks))
        within = Division(plan.crews.ranks, plan.crews.groups, plan.crews.size)
        crew = None if crews.is_idle else Crew(Groups.of(crews.team, within), shape)
        for block in (crew.block, crew.group_block) if crew else (setup.block, setup.block):
            setup.share(block)
        self._solver: Solver | None = None
        with side_by_side(world):
            self._solver = Solver(setup, plan, self._path, crew) if crew else None
        with side_by_side(world):  # the other groups then find the kernel in the cache
            if self._solver and crews.index == 0 and self._jobs:
                self._solver.prepare(self._jobs[0])
        if plan.is_shared_out:
            self.step_multiple = self.batch = world.size
        else:
            self._searches = Searches(setup, plan, crews, self._solver)
            self.batch = plan.steps_at_once

    def work(self) -> str:
        if self._plan.is_beyond_spectrum:
            return "no states, since the range lies beyond all energies that this lattice has"
        count, name = len(self._path.points), self._path.key.partition(".")[2]
        each = f" at each of {count} {name}" if count > 1 else ""
        method = "LAPACK" if self._plan.is_dense else "a Chebyshev filter"
        text = f"about {max(2, round(self._plan.returned))} states in a valley{each}, by {method}"
        return f"{text}; then the Chern numbers" if self._zones else text

    @property
    def target(self) -> int:
        left = len(self._jobs)
        if not self._plan.is_shared_out:
            left = self._searches.steps_left(left) if self._searches else left
        return self._step + left + self._zones_left

    @property
    def share_done(self) -> float:
        """The zone of a valley is one step, but has many momenta."""
        if self._zones is None:
            return super().share_done
        zones, share = len(self.setup.valleys), self._plan.share_of_problems
        of_problems = (self._step - self._zones.done) / max(self.target - zones, 1)
        return share * of_problems + (1 - share) * self._zones.done / zones

    def advance(self, steps: int) -> None:
        if self._searches is not None:
            with self.one_thread():
                self._search_on(self._searches, steps)
            return
        if jobs := min(steps, len(self._jobs)):
            self._share_out(jobs)
        # A zone takes long, so the runner gets to report after as few as it allows.
        for _ in range(min(steps - jobs, self._zones_left, self.step_multiple)):
            assert self._zones is not None
            with self.one_thread():
                self._survey_valley(self._zones)

    def conclude(self) -> None:
        super().conclude()
        self.findings.add(self._zones.findings() if self._zones else [])
        returned = self._table[self._returned]
        found, is_sound = self._at_edges(returned)
        self.findings.add(found)
        inside = returned[is_sound & (distance_beyond(self._ends, returned["energy"]) <= 0)]
        # The check of a grid pairs only the sheet's own levels, which may all be right.
        is_told = self.world.broadcast(any(each.is_about_grid for each in self.findings))
        if self.setup.request.verify and not (self.setup.is_trial or is_told):
            known = inside, self.setup, self.demand(), self.accuracy
            self.findings.add(self.world.on_root(lambda: spurious_findings(*known)))

    def demand(self) -> Demand:
        def has_images() -> bool:
            window = EnergyWindow(provisional(self.setup.sheet), self.setup.valleys, self._ends)
            return may_feel_images(window, self._ends, self.accuracy)

        is_array = self._path.key == K_KEY or self._zones is not None
        local = (IN_RANGE,) if not is_array and self.world.on_root(has_images) else ()
        return Demand(self._ends, max(map(abs, self._ends)), _LEAST_ACCURACY, local=local)

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        return {"chern": False} if self._zones else {}

    @property
    def is_like_its_pilot(self) -> bool:
        return True

    def readings(self) -> Levels:
        table, plan = self._table, self._plan
        is_beyond = distance_beyond(self._ends, table["energy"]) > 0
        is_sound = self._at_edges(table)[1] & ~(is_spurious(table, self.setup.sheet) & is_beyond)
        searched = plan.sought[0] - plan.margin, plan.sought[1] + plan.margin
        parts = self._by_problem(table)
        sectors = [SectorLevels.of(table[own], is_sound[own], searched) for own in parts]
        of_wilson = wilson_error(table[is_sound], self._ends, self.setup.request)
        return Levels(sectors, self._ends, self.accuracy, any(self.setup.stencil.k_max), of_wilson)

    def seconds(self) -> float:
        return self._plan.seconds()

    def results(self) -> Arrays:
        table, scale = self._table[self._returned], self.setup.energy_scale
        copied = "valley", "kx", "ky", "position", "sublattice_a"
        found = {name: table[name].copy() for name in copied}
        found |= {"energy": scale * table["energy"], "error": scale * self._errors[self._returned]}
        if self._path.key == K_KEY:
            found |= {"k_path": self._path.points, "k_index": table["point"].copy()}
        if len(self._path.points) == 1:
            known = self.setup.sheet, self.setup.valleys, self._range, np.zeros((0, 2))
            found["landau_guess"] = self.world.on_root(lambda: landau_guesses(*known))
        return found | (self._zones.datasets() if self._zones else {}) | self.setup.coordinates()

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        block, held = self.setup.block, self._found.states
        states = [held[n] for n in self._returned]
        psi = BlockDataset((len(states), self.setup.components), complex, block, states.__getitem__)
        return {"psi": psi} if finished else {}

    def attributes(self) -> dict[str, Any]:
        path, found = self._path, super().attributes()
        found |= self._searches.attributes() if self._searches else {}
        if path.key == K_KEY:
            found["k_listed"] = json.dumps(list(zip(path.corners, path.names, strict=True)))
        if self._zones:
            found["zones"] = self._zones.done
        return found | {
            "energy_range": np.array(self._range),
            "ky_count": len(path.points),
            "solved": len(self._found.problems),
            "states": len(self._returned),
            "held_states": len(self._table),
            "margin": self._plan.margin,
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Make room for a checkpoint's fields. Only a results file says `finished`."""
        if "finished" in attributes:
            return
        with self.world.together():
            held = attributes.get("held_states", attributes["states"])
            self._being_read = self._found.room_for(held)
        if self._searches is not None:
            vectors = attributes.get("subspace", 0)
            if "search" in attributes:  # an earlier release had one search, on all ranks
                vectors = Stage.of(attributes["search"].tolist()[:-1]).size
            self._searches.make_room(attributes.get("crews", 1), vectors)

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        zones = len(self.setup.valleys) - attributes.get("zones", 0) if self._zones else 0
        return len(self._plan.problems) - attributes["solved"] + zones

    def fields(self) -> Mapping[str, Saved]:
        states = self._found.states if self._being_read is None else list(self._being_read)
        found = Stack.named("states", self.setup.block, states)
        return {**found, **(self._searches.fields() if self._searches else {})}

    def history(self) -> Arrays:
        found = {name: self._table[name].copy() for name in ROW.names or ()}
        found |= {"problems": np.array(self._found.problems, int)}
        found |= self._searches.history() if self._searches else {}
        return found | (self._zones.groups if self._zones else {})

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        states, self._being_read, self._step = self._being_read, None, step
        assert states is not None
        table = np.zeros(len(states), ROW)
        for name in history.keys() & set(ROW.names or ()):
            table[name] = history[name]
        if "point" not in history and self._momenta:  # as in the releases up to 0.3
            table["point"] = [self._momenta.index(ky) for ky in table["ky"]]
        parts, problems = self._by_problem(table), history.get("problems")
        solved = range(attributes["solved"]) if problems is None else problems.tolist()
        self._found, self._queue = FoundStates(self.setup.block, self.setup.components), None
        self._found.keep({n: (table[parts[n]], states[parts[n]]) for n in solved})
        self._jobs = self._plan.jobs(self._found)
        if self._searches is not None:
            rows = history.get("searches", self._released_search(attributes))
            self._searches.restore(rows, self._jobs)
        if self._zones:
            self._zones.done = attributes["zones"]
            self._zones.groups = {name: history[name] for name in self._zones.groups}
        self.findings.add(stored_findings(attributes))

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return checkpoints_on_disk(self.checkpoint_bytes()) + self.checkpoint_bytes()

    def one_thread(self) -> AbstractContextManager[Any]:
        if self._plan.is_dense or self._zones:
            import scipy.linalg  # noqa: F401  (it has a BLAS of its own)
        return super().one_thread()

    def _released_search(self, attributes: Mapping[str, Any]) -> np.ndarray:
        """Return the search in a checkpoint of an earlier release, as `Searches.history` would."""
        if "search" not in attributes:
            return np.zeros(0)
        # Release 0.2 did not record the margin with which it began, and which a search must keep.
        lattice, (*stage, radius) = self.setup.sheet.lattice, attributes["search"]
        margin = max(1e-4 * (self._ends[1] - self._ends[0]), 3e-5 / max(lattice.dx, lattice.dy))
        return np.array(
            [[0, attributes["solved"], attributes.get("margin", margin), radius, *stage]]
        )

    def _by_problem(self, table: np.ndarray) -> list[slice]:
        """Return the rows of each problem in a table."""
        valleys = self.setup.valleys
        numbers = len(valleys) * table["point"] + (table["valley"] != valleys[0])
        starts = numbers.searchsorted(np.arange(len(self._plan.problems) + 1))
        return list(map(slice, starts, starts[1:]))

    def _search_on(self, searches: Searches, steps: int) -> None:
        """Take steps of the searches, but stop where their cost changes."""
        end = self._step + steps
        while self._step < end:
            try:
                self._step += searches.advance(end - self._step, self._jobs, self._found)
            finally:  # a stop may come after one crew has ended its job
                self._jobs = [job for job in self._jobs if job[0] not in self._found]
            if not searches.is_filtering:
                return

    def _share_out(self, jobs: int) -> None:
        """Do the next so many jobs, each on one rank."""
        assert self._solver is not None
        if self._queue is None:
            self._queue = Queue(self.world, self._jobs, self._solver.solve, self.one_thread)
        own = {n: found for each in self._queue.take(jobs).values() for n, found in each.items()}
        self._found.add(own, whole_block(self.setup.block.shape))
        self._step, self._jobs = self._step + jobs, self._jobs[jobs:]

    def _survey_valley(self, zones: ZoneSurvey) -> None:
        """Find the Chern numbers of the next valley."""
        assert self._solver is not None
        # Each of two bands may be off by its error, so a gap of twice that counts as none.
        error = self.accuracy * max(map(abs, self._ends))
        if not self.setup.request.chooses_grid:
            error = self._table["error"][self._returned].max(initial=error)
        by_filter = None if self._plan.has_dense_zone else self._solver.bands
        zones.add_valley(self._solver.hamiltonian, 2 * error, by_filter)
        self._step += 1

    @property
    def _table(self) -> np.ndarray:
        return self._found.table

    @property
    def _zones_left(self) -> int:
        return len(self.setup.valleys) - self._zones.done if self._zones else 0

    @property
    def _errors(self) -> np.ndarray:
        """The error of each state: the measured one if the grid was chosen, and else the bound."""
        if OF_EACH not in self.measured_errors:
            return self._table["error"]
        of_wilson = wilson_error(self._table, self._ends, self.setup.request)
        allowed = self.accuracy * max(map(abs, self._ends))  # a state at a seam may have more
        return stated_errors(self._table, self.measured_errors, min(of_wilson, allowed))

    @property
    def _returned(self) -> np.ndarray:
        """The states within their error of the range, so that one from 0 holds the zero level."""
        return np.flatnonzero(distance_beyond(self._ends, self._table["energy"]) <= self._errors)

    def _window(self) -> EnergyWindow:
        sheet, momenta = self.setup.sheet, self._momenta
        if momenta:
            sheet = sheet.with_column_momenta(*[min(momenta, key=abs)] * 2)
        return EnergyWindow(sheet, self.setup.valleys, self._ends, any_ky=len(momenta) > 1)

    def require_memory(self, is_gathered: bool) -> None:
        self.memory = self._plan.require_memory(is_gathered)
        self.division = self._plan.crews.division(self.world.size)

    def _foreseen_warnings(self) -> list[Finding]:
        window = self._window()
        found = [*window.warnings(), *window.lost_orbits(self._momenta)]
        if self.setup.request.precision == SINGLE:
            text = (
                "precision = single has no effect: eigenstates are always found in double "
                "precision, which their residuals need"
            )
            found.append(Finding("no_effect", text, {"run.precision": DOUBLE}))
        return found

    def _at_edges(self, rows: np.ndarray) -> tuple[list[Finding], np.ndarray]:
        """Return the findings on states that belong to the box, and mark the others."""
        sheet = self.setup.sheet
        return self.world.on_root(lambda: edge_warnings(sheet, self._window().seams, rows))
