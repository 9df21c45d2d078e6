"""The part of a simulation that sets it up on its grid, plans its steps and watches for trouble."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from parqlb.arguments import require_count
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds.evolution.foreseen import MOST_CELLS, folded_energies, measure_short_waves
from parqlb.kinds.evolution.grid.problem import Problem, refuse_steps
from parqlb.kinds.evolution.grid.review import Review
from parqlb.kinds.evolution.plan import MOST_STEPS
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.kinds.evolution.valley import EnergyMaps
from parqlb.kinds.evolution.warnings import RunWarnings
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import TooManyRanks
from parqlb.parallel.world import World

_SAME_STEP = 1e-6  # relative; slopes from differences magnify the last bits of another processor


class Supervised(Stepper):
    """A stepper with the warnings, the maps and the attributes that a whole run has.

    `Simulation` adds what a script calls. The members here serve the command and the analysis.
    """

    #: Whether it warns of a given grid from what it foresees. The command measures instead.
    foresees_grid = True
    run_warnings: RunWarnings
    _short_waves: dict[float, str]  # by the position at which they were measured
    review: Review
    _has_grid: bool
    _options: tuple[Any, ...]  # the probes, the halo's steps, and the time and steps of the maps

    @property
    def dt(self) -> float:
        self._require_grid()
        return self.sampling.steps.dt

    @property
    def step(self) -> int:
        return math.ceil(self.position)  # a step that is cut short counts

    @property
    def time(self) -> float:
        """The time that the state has reached, in fs in physical units."""
        return self.position * self.dt if self._has_grid else 0.0

    def advance_to(self, position: float, next_look: float | None = None) -> None:
        """Advance to a position. Ψ will not be asked for before `next_look`. It is collective."""
        aliasing = self.recorder.aliasing
        for place in aliasing.places(self.position, position):
            before = self.position
            self.step_to(place, place)
            self.position = max(before, math.floor(place))  # in case the run goes no further
            aliasing.measure(place)
        self.step_to(position, next_look)

    def steps_for(self, time: float) -> int:
        """Return the fewest steps that the scheme can take to last `time`."""
        return self.sampling.steps.lasting(time)

    def adopt_steps(self, attributes: Mapping[str, Any]) -> None:
        """Take the time steps of an earlier run, which may have been fitted to another length.

        It may also have chosen its step and its samples on a processor that rounds otherwise.
        """
        before, dt = (self.dt, self.sample_every), float(attributes.get("dt", self.dt))
        if self._continuous and "span" in attributes:
            self._span = int(attributes["span"])
        elif not math.isclose(dt, self.dt, rel_tol=_SAME_STEP):
            return
        if self._setup.sample_every is None:
            self.sampling.every = int(attributes.get("sample_every", self.sample_every))
        self.sampling.steps = replace(self.sampling.steps, dt=dt)
        self.set_pace()
        if self._maps and before != (self.dt, self.sample_every):
            self._start_maps(self.map_energies, round(self._map_time / self.dt))

    def local_psi(self, rows: slice, psi: np.ndarray | None = None) -> np.ndarray:
        """Return Ψ on some rows of this rank's block, in the zeros `psi` if they are given."""
        if psi is None:
            psi = np.zeros((4, len(self.block.rows[rows]), len(self.block.columns)), complex)
        for valley in self.valley_states:
            for component, values in zip(valley.components, valley.spinor(rows), strict=True):
                np.add(values, 0.0, out=psi[component])  # and so no −0
        return psi

    def local_maps(self, rows: slice) -> np.ndarray:
        """Return the maps on some rows of this block, of shape (energies × 4, rows, columns)."""
        shape = len(self.block.rows[rows]), len(self.block.columns)
        psi = np.zeros((len(self.map_energies), 4, *shape), complex)
        for valley, maps in zip(self.valley_states, self._maps, strict=True):
            psi[:, valley.components] = maps.spinors(rows)
        return psi.reshape(4 * len(self.map_energies), *shape)

    def update_warnings(self, is_final: bool = True) -> None:
        """Bring the findings up to the last samples that were asked for. It is collective."""
        warnings, recorder = self.run_warnings, self.recorder
        warnings.update_short_waves(recorder.most_short_waves)
        warnings.update_round_off(self.position, self.review.problem.allowed_round_off)
        warnings.update_seams()
        foreseen = self.sampling.foreseen_aliasing(warnings.known)
        if subject := foreseen or recorder.aliasing.subject(is_final):
            warnings.findings.replace(self.sampling.warning(subject))
        if self.driven:
            warnings.follow_motion(self.driven[0].peak, recorder.most_time_error)

    def measure_errors(self) -> None:
        """Put in the attributes what bounds the errors of the levels so far. Collective."""
        self._require_grid()
        if self.measuring_steps and self.position not in self._short_waves:
            survey, has_all_waves = self.run_warnings.survey, self._setup.initial.is_band_limited
            now, error = (self.position, self.time), self._setup.stencil_error
            measured = measure_short_waves(self._continuous, *now, survey, has_all_waves, error)
            self._short_waves = {self.position: measured.text()}

    @property
    def measuring_steps(self) -> float:
        """The most steps that would take as long as `measure_errors`."""
        has_levels = bool(self._continuous) and not self.driven
        return MOST_CELLS * self.sheet.lattice.dx / self._internal_dt if has_levels else 0.0

    def attributes(self) -> dict[str, Any]:
        """Return what every output file says about the run."""
        found = {"sample_every": self.sample_every, "dt": self.dt, **self.run_warnings.attributes()}
        if self.position in self._short_waves:
            found["filtered_short_waves"] = self._short_waves[self.position]
        if self._continuous:
            found["span"] = self._span
        return self._attributes | found | self.review.attributes(self.time)

    def _review_of(self, problem: Problem) -> Review:
        return Review(problem, self.world)

    def _find_grid(self, duration: float | None) -> None:
        """Begin on the grid that is given, or on one that is chosen once the duration is known."""
        problem, (probes, halo_steps, _, map_steps) = self.review.problem, self._options
        try:
            if not self.sheet.lattice.left_out:
                self.review.choose_precision(duration)
                return self._begin(self.sheet)
            # Bad input is refused at once, on the provisional grid.
            setup = problem.setup_of_run(self.sheet, self.world, probes, halo_steps)
            setup.examine(problem.courant, problem.tolerance)
            if map_steps is not None:
                refuse_steps()
            if duration is not None:
                self._begin(self.review.chosen_sheet(duration))
        except TooManyRanks as error:
            self._go_alone(error)
            self._find_grid(duration)

    def _go_alone(self, error: TooManyRanks) -> None:
        """Let each rank run the whole of a grid that is too small to be split among them."""
        if self.world.is_root:
            cure = f"Each runs the whole simulation; {error.usable} could share it"
            warn(f"{error.message}. {cure}", Notice)
        self.world = World()
        self.review = self._review_of(self.review.problem)

    def _begin(self, sheet: Sheet) -> None:
        """Put the initial state on the grid of this sheet."""
        started, problem = perf_counter(), self.review.problem
        probes, halo_steps, map_time, map_steps = self._options
        setup = problem.setup_of_run(sheet, self.world, probes, halo_steps)
        setup.examine(problem.courant, problem.tolerance)
        super().__init__(setup, setup.time_steps.length(map_time, map_steps))
        self._has_grid, valleys = True, self.valley_states
        self.map_energies: tuple[float, ...] = ()
        self._short_waves = {}
        request = problem.request
        tells = self.foresees_grid and request.verify and not request.chooses_grid
        self.run_warnings = RunWarnings(setup, valleys, tells_of_grid=tells)
        self._attributes = setup.attributes(valleys[0].propagator)
        if self._continuous:
            self._span = self.run_warnings.watch_anchors(self._span)
        self.set_pace()
        if self.sheet.gridded_fields:
            self.run_warnings.survey  # noqa: B018  (made now, while the whole surface is there)
            setup.forget_distant_surface(valleys[0].propagator.order)
        self._plan_steps(map_time, map_steps)
        if problem.map_energies:
            self._start_maps(tuple(problem.map_energies), self._steps(map_steps, map_time))
        compiling = sum(valley.propagator.compile_seconds for valley in valleys)
        self.timings = {"setup": perf_counter() - started - compiling, "compile": compiling}

    def _require_grid(self) -> None:
        if not self._has_grid:
            message = "is left out, so there is no grid until the length of the run is known"
            cure = "Call advance(time=...) first, or give the simulation a duration"
            raise InputError(f"{message}. {cure}", f"lattice.{self.sheet.lattice.left_out[0]}")

    def _watched_intervals(self) -> list[int]:
        return self.run_warnings.intervals

    def _watch(self, step: int) -> None:
        self.run_warnings.check_seams(step, self.dt)

    def _plan_steps(self, time: float | None, steps: int | None) -> None:
        """Refuse a drive that is beyond its limits within this time or so many steps, if known.

        Before the first step, and any maps, it also chooses the steps and the samples.
        """
        length = (steps or 0) * self.dt if time is None else time
        self.sampling.foresee(self.time + length)
        if self.position == 0 and not self._maps:
            self.sampling.plan(time)
            self.set_pace()

    def _start_maps(self, energies: tuple[float, ...], steps: int) -> None:
        """Begin the maps at step 0, to be taken over so many steps."""
        warnings = self.run_warnings
        warnings.findings.add(folded_energies(energies, self.sampling.nyquist, warnings.survey))
        internal = [energy / self.sheet.units.energy_scale for energy in energies]
        pace = steps, self.sample_every, self._internal_dt
        self._maps = [EnergyMaps(valley, internal, *pace) for valley in self.valley_states]
        self.map_energies, self._map_time = energies, steps * self.dt

    def _steps(self, steps: int | None, time: float | None) -> int:
        if steps is None and time is not None:
            return self.steps_for(time)
        if steps is None or time is not None:
            raise InputError("give either a time or a number of steps", "run")
        require_count(steps, "run.steps", least=0, most=MOST_STEPS)
        return self.sampling.steps.rounded(steps)
