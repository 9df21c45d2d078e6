"""The engine advances a simulation and keeps its records, each rank on its own block."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from parqlb.errors import RunError
from parqlb.findings import stored_findings
from parqlb.kinds.evolution.foreseen import MOST_CELLS, folded_energies, measure_short_waves
from parqlb.kinds.evolution.observables import Observable
from parqlb.kinds.evolution.plan import TimeSteps
from parqlb.kinds.evolution.recorder import Recorder, Series
from parqlb.kinds.evolution.sampling import AliasingTest, Sampling, automatic_interval
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.valley import EnergyMaps, Valley, load_initial_state
from parqlb.kinds.evolution.warnings import RunWarnings
from parqlb.kinds.sites import around, sheet_attributes
from parqlb.methods.propagator import ContinuousPropagator, Pace, Propagator, Task
from parqlb.states.densities import reach_for

if TYPE_CHECKING:
    from parqlb.methods.chebyshev.driven import DrivenPropagator
    from parqlb.storage.checkpoint import StateArray

_LONGEST_STRETCH = 4096  # steps in one call of a propagator; a choice that bounds its sums' memory
_SAME_STEP = 1e-6  # relative; slopes from differences magnify the last bits of another processor
_STEP_CONTROLS = "step_ledgers"  # in the history, one for each valley
_SPARE_CELLS = 2  # of a surface file, beyond those around a block that the observables reach


class Engine:
    """The part of `Simulation` that is not public, which `Evolution` drives for the command.

    `position` is the time in steps. `setup` has been examined, and `sites` are those of the probes.
    The constructor is collective.
    """

    map_energies: tuple[float, ...] = ()

    def __init__(
        self,
        setup: Setup,
        sampling: Sampling,
        sites: Sequence[tuple[int, int]],
        observed: Sequence[Observable],
        halo_steps: int | None,
        sample_every: int | None,
    ) -> None:
        self.sheet, self.block, self.valleys = setup.sheet, setup.block, setup.valleys
        self.world, self.batch = setup.block.world, setup.propagator_class.batch
        self.position: float = 0
        self._has_all_waves = setup.initial.is_band_limited

        shared = setup.dt, sites, halo_steps, setup.order, setup.tolerance
        tasks = (Task(self.sheet, self.block, valley, *shared) for valley in self.valleys)
        self._valleys = valleys = [Valley(setup.propagator_class(task)) for task in tasks]
        propagators = [valley.propagator for valley in valleys]
        self._continuous = [p for p in propagators if isinstance(p, ContinuousPropagator)]
        self._driven = cast("list[DrivenPropagator]", propagators if self.sheet.moving_keys else [])
        self.compile_seconds = sum(propagator.compile_seconds for propagator in propagators)
        probabilities = load_initial_state(setup, valleys)
        self._stops = setup.stops_at_samples(bool(observed))
        self._sample_group = setup.sample_group(sample_every, bool(observed))
        self._chooses_sampling = sample_every is None
        sample_every = sample_every or automatic_interval(setup, valleys, self._stops)
        self.sample_every = setup.time_steps.rounded(sample_every)
        self._recorder = Recorder(setup, valleys, observed, self.sample_every)
        self._sampling, self._aliasing = sampling, AliasingTest(setup, valleys, sampling)
        self._recorder.on_samples = self._aliasing.add_samples
        self._recorder.begin(probabilities)
        self._warnings = RunWarnings(setup, valleys)
        self._attributes = _describe(setup, propagators[0]) | {"sample_every": self.sample_every}
        if self._continuous:
            longest = min(propagator.longest_span for propagator in self._continuous)
            self._attributes["span"] = self._warnings.watch_anchors(longest)
        self._take_steps(setup.time_steps)
        self._maps: list[EnergyMaps] = []
        self._short_waves: dict[float, str] = {}  # by the position at which they were measured
        self._forget_distant_surface()

    @property
    def step(self) -> int:
        """The steps taken so far, among which one that is cut short counts."""
        return math.ceil(self.position)

    @property
    def dt(self) -> float:
        return self.time_steps.dt

    def plan_steps(self, time: float | None, steps: int | None) -> None:
        """Get ready to go on for this time or so many steps, if either is known. Collective.

        It refuses a drive that is beyond its limits there. Before the first step, and any maps, it
        also chooses steps and samples that are close enough, and that end with the run.
        """
        is_free = self.position == 0 and not self._maps
        length = (steps or 0) * self.dt if time is None else time
        self._sampling.foresee(self.position * self.dt + length)
        if not is_free:
            return
        planned = self._sampling.planned(self.time_steps, time, self._sample_group)
        if self._chooses_sampling:
            self._set_sampling(self._sampling.thinning(planned, self.sample_every))
        self._take_steps(planned)

    def start_maps(self, energies: tuple[float, ...], steps: int) -> None:
        """Begin the maps at step 0, to be taken over so many steps."""
        units = self.sheet.units
        limit = math.pi * units.hbar / (self.sample_every * self.dt)
        self._warnings.findings.add(folded_energies(energies, limit, self._warnings.survey))
        internal = [energy / units.energy_scale for energy in energies]
        pace = steps, self.sample_every, self._internal_dt
        self._maps = [EnergyMaps(valley, internal, *pace) for valley in self._valleys]
        self.map_energies, self._map_time = energies, steps * self.dt

    def advance_to(self, position: float, next_look: float | None = None) -> None:
        """Advance to a position. Ψ will not be asked for before `next_look`. It is collective."""
        pace = self.time_steps, self.sample_every
        for place in self._aliasing.places(self.position, position, *pace):
            before = self.position
            self._advance_to(place, place)
            self.position = max(before, math.floor(place))  # in case the run goes no further
            self._aliasing.measure(place, *pace)
        self._advance_to(position, next_look)

    def _advance_to(self, position: float, next_look: float | None) -> None:
        for propagator in self._continuous:
            propagator.next_look = position if next_look is None else next_look
        step, end = math.floor(self.position), math.floor(position)
        intervals = [self.time_steps.rounded(_LONGEST_STRETCH), *self._warnings.intervals]
        if self._stops:
            intervals.append(self.sample_every)
        while step < end:
            stretch = min(end - step, *(every - step % every for every in intervals))
            if self._driven:
                stretch = min(stretch, self._pace.anchors_around(step)[1] - step)
                self._prepare(step + stretch)
            self._recorder.record(
                [valley.advance(step, stretch, self.sample_every) for valley in self._valleys]
            )
            self.position = step = step + stretch
            self._warnings.check_seams(step, self.dt)
            if self._stops and step % self.sample_every == 0:
                self._recorder.measure(step)
                for maps in self._maps:
                    maps.add(step // self.sample_every)
        self._prepare(position)
        self.position = position

    def heed_signals(self) -> None:
        """Let `advance_to` raise StopRequested on the way to a sample of a sheet that moves."""
        for propagator in self._driven:
            propagator.heeds_signals = True

    def look(self) -> None:
        """Make `local_psi` the present state, until the next `advance_to`. Collective."""
        for valley in self._valleys:
            valley.look_at(self.position)

    def measure_errors(self) -> None:
        """Put in the attributes what bounds the errors of the levels so far. Collective."""
        if self.measuring_steps and self.position not in self._short_waves:
            time, survey = self.position * self.dt, self._warnings.survey
            measured = measure_short_waves(
                self._continuous, self.position, time, survey, self._has_all_waves
            )
            self._short_waves = {self.position: measured.text()}

    @property
    def measuring_steps(self) -> float:
        """The most steps that would take as long as `measure_errors`."""
        has_levels = bool(self._continuous) and not self._driven
        return MOST_CELLS * self.sheet.lattice.dx / self._internal_dt if has_levels else 0.0

    def steps_for(self, time: float) -> int:
        """Return the fewest steps that the scheme can take to last `time`."""
        return self.time_steps.lasting(time)

    def attributes(self) -> dict[str, Any]:
        """Return what every output file says about the run."""
        warnings = self._warnings
        found = {"survey": warnings.survey.text(), **warnings.findings.attributes()}
        if self.position in self._short_waves:
            found["filtered_short_waves"] = self._short_waves[self.position]
        return self._attributes | found

    def local_psi(self, rows: slice) -> np.ndarray:
        """Return Ψ on some rows of this rank's block, of shape (4, rows, columns)."""
        psi = np.zeros((4, len(self.block.rows[rows]), len(self.block.columns)), complex)
        for valley in self._valleys:
            psi[valley.components] = valley.spinor(rows) + 0.0  # and so no −0
        return psi

    def local_maps(self, rows: slice) -> np.ndarray:
        """Return the maps on some rows of this block, of shape (energies × 4, rows, columns)."""
        shape = len(self.block.rows[rows]), len(self.block.columns)
        psi = np.zeros((len(self.map_energies), 4, *shape), complex)
        for valley, maps in zip(self._valleys, self._maps, strict=True):
            psi[:, valley.components] = maps.spinors(rows)
        return psi.reshape(4 * len(self.map_energies), *shape)

    def working_arrays(self) -> dict[str, StateArray]:
        """Return the fields that a checkpoint must hold beside the `history`."""
        arrays: dict[str, StateArray] = {f"state_{v.name}": v.state for v in self._valleys}
        for valley, maps in zip(self._valleys, self._maps, strict=False):
            arrays[f"maps_{valley.name}"] = maps.sums
        return arrays

    def hand_over_samples(self) -> Series:
        """Return the samples since the last call, and drop them from `series`. It is collective."""
        self._warnings.update()
        return self._recorder.hand_over()

    def update_warnings(self, is_final: bool = True) -> None:
        """Bring the findings up to the last samples that were asked for. It is collective."""
        self._warnings.update(self._recorder.most_short_waves)
        pace = self.time_steps, self.sample_every
        foreseen = self._sampling.foreseen_aliasing(*pace, self._warnings.findings)
        if subject := foreseen or self._aliasing.subject(is_final):
            self._warnings.findings.replace(self._sampling.warning(subject, *pace))
        if self._driven:
            self._warnings.follow_motion(self._driven[0].peak, self._recorder.most_time_error)

    def history(self) -> Series:
        """Return what a checkpoint needs to continue the series. It is collective."""
        history = self._recorder.history()
        if self._driven:
            history[_STEP_CONTROLS] = np.array([astuple(each.control) for each in self._driven])
        self.update_warnings(is_final=False)
        return history

    def adopt_steps(self, attributes: Mapping[str, Any]) -> None:
        """Take the time steps of an earlier run, which may have been fitted to another length.

        It may also have chosen its step and its samples on a processor that rounds otherwise.
        """
        before, dt = (self.dt, self.sample_every), float(attributes.get("dt", self.dt))
        if self._continuous and "span" in attributes:
            self._attributes["span"] = int(attributes["span"])
        elif not math.isclose(dt, self.dt, rel_tol=_SAME_STEP):
            return
        if self._chooses_sampling:
            self._set_sampling(int(attributes.get("sample_every", self.sample_every)))
        self._take_steps(replace(self.time_steps, dt=dt))
        if self._maps and before != (self.dt, self.sample_every):
            self.start_maps(self.map_energies, round(self._map_time / self.dt))

    def restore(self, position: float, history: Series) -> None:
        """Continue from a checkpoint's position, once the working arrays have been written."""
        self.position = position
        self._take_steps(self.time_steps)
        for k, each in enumerate(self._driven):
            each.control = type(each.control)(*history[_STEP_CONTROLS][k].tolist())
        self._recorder.restore(math.floor(position), history)
        self._aliasing.forget()

    def recall_warnings(self, attributes: Mapping[str, Any]) -> None:
        """Take up the findings of the run so far, from the attributes of its checkpoint."""
        self._warnings.findings.add(stored_findings(attributes))
        # Release 0.1 took steps at points, and wrote no `has_steps`.
        until = attributes.get("steps_sampled_until", 0 if "has_steps" in attributes else self.step)
        if until and self._attributes["has_steps"]:
            self._attributes["steps_sampled_until"] = until
            self._warnings.note_sampled_steps(until)

    def check_finite(self) -> None:
        """Raise a RunError on all ranks if the state has a NaN or an infinity."""
        if not all(valley.state.is_finite() for valley in self._valleys):
            raise RunError(f"the state is not finite at step {self.step}")

    @property
    def _internal_dt(self) -> float:
        if self._continuous:
            return self.dt / self.sheet.units.time_scale
        return self._valleys[0].propagator.task.dt

    def _set_sampling(self, steps: int) -> None:
        self.sample_every = self._attributes["sample_every"] = self._recorder.sample_every = steps

    def _take_steps(self, steps: TimeSteps) -> None:
        self.time_steps = steps
        self._attributes["dt"] = self._recorder.dt = steps.dt
        for propagator in self._continuous:
            span = self._attributes["span"]
            period = self.sample_every if self._stops else span
            self._pace = Pace(self._internal_dt, span, period)
            propagator.set_pace(self._pace)

    def _prepare(self, position: float) -> None:
        """Evaluate a moving sheet up to there, so that it fails before any valley has gone on."""
        for propagator in self._driven:
            propagator.prepare(self.position, position)

    def _forget_distant_surface(self) -> None:
        """Keep of a tabulated surface only what lies on this block and its nearest ghosts."""
        lattice, cells = self.sheet.lattice, _SPARE_CELLS + reach_for(self._attributes["order"])
        for field in self.sheet.gridded_fields:
            self._warnings.survey  # noqa: B018  (made now, while the whole surface is there)
            if self._driven and self.world.is_root:  # it will look at the whole sheet again
                continue
            field.restrict(*around(lattice, self.block.rows, self.block.columns, cells))


def _describe(setup: Setup, propagator: Propagator) -> dict[str, Any]:
    """Return the attributes that say what was simulated, and in which units. It is collective."""
    sheet, lattice = setup.sheet, setup.sheet.lattice
    positions = [(lattice.x(i).item(), lattice.y(j).item()) for i, j in propagator.task.probes]
    motion = {"time_dependent": ", ".join(sheet.moving_keys), "tolerance": setup.tolerance}
    return {
        **sheet_attributes(sheet, setup.block),
        **(motion if sheet.moving_keys else {}),
        "scheme": setup.scheme,
        "courant": setup.courant,
        **{name: getattr(propagator, name) for name in ("order", "step_multiple", "has_steps")},
        "is_unitary": propagator.is_unitary and not setup.absorbs,
        "probe_positions": np.array(positions, float).reshape(-1, 2),
        **setup.initial.attributes(sheet),
    }
