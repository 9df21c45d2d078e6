"""A simulation: a sheet, a state on it, and the means to advance and observe that state."""

from __future__ import annotations

import json
import math
import time as clock
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import real_rows, require_count, require_type
from parqlb.errors import InputError, RunError, warn
from parqlb.parallel.world import get_world
from parqlb.physics.initial import InitialState
from parqlb.physics.sheet import Sheet
from parqlb.physics.stencil import DEFAULT_ORDER
from parqlb.schemes.propagator import ContinuousPropagator, Pace, Propagator, Task
from parqlb.signatures import wrap_signature
from parqlb.simulation.maps import EnergyMaps, folded_energies
from parqlb.simulation.observables import Observable, as_observables
from parqlb.simulation.plan import TimeSteps
from parqlb.simulation.recorder import Recorder, Series, automatic_interval, probe_sites
from parqlb.simulation.setup import Setup
from parqlb.simulation.short_waves import measure_short_waves
from parqlb.simulation.valley import Valley, load_initial_state
from parqlb.simulation.warnings import RunWarnings

if TYPE_CHECKING:
    from parqlb.storage.checkpoint import StateArray

MOST_HALO_STEPS = 64
_LONGEST_STRETCH = 4096  # steps in one call of a propagator, whose sums grow with them
_KEPT_CELLS = 4  # of a surface file around a block: as far as the observables' stencils reach


@wrap_signature
class Simulation:
    """The evolution of a state on a sheet, in memory.

    Times, energies and positions are in the sheet's units: fs, meV and nm in physical ones. Under
    mpirun every rank makes the same calls. The public members are the attributes below, `time`,
    `warnings`, `advance`, `series`, `psi` and `maps`; the others serve the command.

    Parameters
    ----------
    sheet : Sheet
        The lattice, the surface and the fields.
    initial : Spinor, Gaussian, PlaneWave, Oscillator, RandomState or PointState
        The state at t = 0. It is normalised to 1.
    scheme : {"unitary", "paper", "chebyshev"}
        Lattice Boltzmann of second order, which conserves the norm; the published one of first
        order; or a stencil of high order that is exact in time, for smooth fields.
    order : int
        Of the stencil of "chebyshev": even, from 4 to 16.
    courant : float
        The time step over the largest possible, so at most 1. With "chebyshev" a step only
        spaces the samples.
    halo_steps : int, optional
        Steps between the halo exchanges of "unitary". Only the speed changes.
    sample_every : int, optional
        Steps between the samples of the series; by default chosen from the state.
    probes : list of (x, y)
        Ψ is recorded at the nearest sites.
    observables : list of str or Observable
        Recorded beside the norm and the autocorrelation: any of "sublattice", "position",
        "spread", "energy" and "momentum", and your own.
    map_energies : list of float
        The energies at which to take `maps`.
    map_time : float, optional
        The maps are taken from t = 0 to this time, and resolve 4πħ over it.
    map_steps : int, optional
        The same in steps.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the lattice; by default all.

    Attributes
    ----------
    sheet : Sheet
        The one that is simulated.
    dt : float
        The time step. "chebyshev" may shorten it at the first `advance`, to end on a sample.
    step : int
        The steps taken so far.

    Examples
    --------
    A massless packet moves at the Fermi velocity, 1 nm/fs.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(400, 1, 200), units="physical")
    >>> packet = parqlb.Gaussian(5, x0=-20, kx=0.5)
    >>> simulation = parqlb.Simulation(sheet, packet, observables=["position"])
    >>> simulation.advance(time=50)
    >>> print(simulation.series()["position"][-1, 0].round(3))
    30.0
    """

    def __init__(
        self,
        sheet: Sheet,
        initial: InitialState,
        *,
        scheme: str = "unitary",
        order: int = DEFAULT_ORDER,
        courant: float = 1.0,
        halo_steps: int | None = None,
        sample_every: int | None = None,
        probes: Sequence[tuple[float, float]] = ((0, 0),),
        observables: Sequence[str | Observable] | str = (),
        map_energies: Sequence[float] = (),
        map_time: float | None = None,
        map_steps: int | None = None,
        comm: Any = None,
    ) -> None:
        started = clock.perf_counter()
        require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
        require_type(initial, InitialState, "a state, such as parqlb.Gaussian or Spinor", "initial")
        self.map_energies = tuple(
            real_rows(map_energies, 1, "a list of energies", "output.map_energies")[:, 0].tolist()
        )
        observed = as_observables(observables)
        if halo_steps is not None:
            require_count(halo_steps, "run.halo_steps", most=MOST_HALO_STEPS)
        if sample_every is not None:
            require_count(sample_every, "output.sample_every")
        sites = probe_sites(sheet.lattice, probes)

        self.world = get_world(comm)
        setup = Setup(sheet, initial, scheme, order, len(self.map_energies), self.world)
        setup.examine(courant)
        self.sheet, self.block, self.valleys = setup.sheet, setup.block, setup.valleys
        self.batch, self.step, self.position = setup.propagator_class.batch, 0, 0.0

        shared = setup.dt, sites, halo_steps, setup.order
        tasks = (Task(self.sheet, self.block, valley, *shared) for valley in self.valleys)
        self._valleys = valleys = [Valley(setup.propagator_class(task)) for task in tasks]
        self._continuous = [
            p for v in valleys if isinstance(p := v.propagator, ContinuousPropagator)
        ]
        probabilities = load_initial_state(setup, valleys)
        is_observed = bool(observed or self.map_energies)
        self._stops = setup.stops_at_samples(is_observed)
        self._sample_group = setup.sample_group(sample_every, is_observed)
        sample_every = sample_every or automatic_interval(setup, valleys, self._stops)
        self.sample_every = setup.time_steps.rounded(sample_every)
        self._recorder = Recorder(valleys, observed, self.sample_every)
        self._recorder.begin(probabilities)
        self._warnings = RunWarnings(setup, valleys)
        self._attributes = _describe(setup, valleys[0].propagator)
        self._attributes |= {"courant": courant, "sample_every": self.sample_every}
        if self._continuous:
            spans = (propagator.longest_span for propagator in self._continuous)
            self._attributes["span"] = self._warnings.watch_anchors(min(spans))
        self._take_steps(setup.time_steps.fitted(map_time, self._sample_group))
        self._maps = self._start_maps(map_time, map_steps)
        self._measured_at: float | None = None
        self._forget_distant_surface()

        compiling = sum(valley.propagator.compile_seconds for valley in valleys)
        self.timings = {"setup": clock.perf_counter() - started - compiling, "compile": compiling}

    @property
    def time(self) -> float:
        """The time that the state has reached, in fs in physical units.

        Examples
        --------
        On a flat sheet a step lasts Δx/v_F, here 0.5 fs.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(200, 1, 100), units="physical")
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4))
        >>> simulation.advance(10)
        >>> simulation.time
        5.0
        """
        return self.position * self.dt

    @property
    def warnings(self) -> list[str]:
        """What may spoil the result, as of the last call of `series`.

        Examples
        --------
        >>> import parqlb, warnings
        >>> sheet = parqlb.Sheet(parqlb.Lattice(200, 1, 100), b=0.01, charge=0)
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore")
        ...     simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4))
        >>> simulation.warnings
        ['fields.b has no effect, since model.charge is 0']
        """
        return self._warnings.messages

    def advance(self, steps: int | None = None, *, time: float | None = None) -> None:
        """Go on by some steps or some time.

        The lattice Boltzmann schemes round that up to an even number of steps. "chebyshev" goes
        exactly as far as it is asked to.

        Parameters
        ----------
        steps : int, optional
            How many more.
        time : float, optional
            How much longer, in fs in physical units. Give this or `steps`.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(200, 1, 100))
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4))
        >>> simulation.advance(3)
        >>> simulation.advance(time=10)
        >>> simulation.step, simulation.time
        (24, 12.0)
        """
        count = self._steps(steps, time)  # which refuses what cannot be reached
        if time is None or not self._continuous:
            self.advance_to(self.step + count)
            return
        if self.step == 0 and not self._maps:
            self._take_steps(self.time_steps.fitted(time, self._sample_group))
        self.advance_to(self.time_steps.position(self.time + time))

    def series(self) -> dict[str, np.ndarray]:
        """The samples so far.

        Returns
        -------
        dict
            Arrays with one row for each sample, named as in series.h5: "time", "norm",
            "autocorrelation", "probes" and more, and each observable. In the sheet's units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(200, 1, 100))
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4), sample_every=4)
        >>> simulation.advance(8)
        >>> series = simulation.series()
        >>> series["time"], series["norm"].round(12)
        (array([0., 2., 4.]), array([1., 1., 1.]))
        """
        series = self._recorder.series()
        self._warnings.update(series)
        return series

    def psi(self) -> np.ndarray:
        """The state on the whole lattice. Every rank gets all of it, so it must fit on one.

        Returns
        -------
        ndarray
            ψ1 to ψ4, of shape (4, nx, ny), per length: 1/nm in physical units.

        Examples
        --------
        A uniform state has the amplitude of one over the root of the area.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(8, 8, 4))
        >>> psi = parqlb.Simulation(sheet, parqlb.Spinor(psi1=1)).psi()
        >>> psi.shape, abs(psi[:, 0, 0]).round(9)
        ((4, 8, 8), array([0.25, 0.  , 0.  , 0.  ]))
        """
        self.look()
        return self._gathered(self.local_psi, 4)

    def maps(self) -> np.ndarray:
        """The part of the initial state at each of `map_energies`, on every rank.

        A map is the mean of exp(iEt/ħ) Ψ(t) under a Hann window from t = 0 to `map_time`. Until
        the simulation has come that far it is incomplete, and a warning says so.

        Returns
        -------
        ndarray
            Of shape (energies, 4, nx, ny), in the units of `psi`.

        Examples
        --------
        A uniform state on sublattice A has the energy +M, and nothing at −M.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(40, 40, 4), mass=1)
        >>> start = parqlb.Spinor(psi1=1)
        >>> simulation = parqlb.Simulation(sheet, start, map_energies=[1, -1], map_time=50)
        >>> simulation.advance(time=50)
        >>> abs(simulation.maps()[:, 0, 0, 0]).round(3)
        array([0.25, 0.  ])
        """
        if not self._maps:
            raise InputError("was not given, so this simulation has no maps", "output.map_energies")
        if self.step < (last := self._maps[0].last_step) and self.world.is_root:
            warn(
                f"the maps are incomplete, and so too weak and too broad: they are taken up to "
                f"t = {last * self.dt:g}. Advance that far from t = {self.time:g} first"
            )
        maps = self._gathered(self.local_maps, 4 * len(self.map_energies))
        return maps.reshape(-1, 4, *self.block.shape)

    # What follows serves `Evolution`, which writes and restores a run block by block.

    def advance_to(self, position: float, next_look: float | None = None) -> None:
        """Go on to a time in steps. Ψ will not be asked for before `next_look`."""
        for propagator in self._continuous:
            propagator.next_look = position if next_look is None else next_look
        step, end = math.floor(self.position), math.floor(position)
        intervals = [self.time_steps.rounded(_LONGEST_STRETCH), *self._warnings.intervals]
        intervals += [self.sample_every] * self._stops
        while step < end:
            stretch = min(end - step, *(every - step % every for every in intervals))
            self._recorder.record(
                [valley.advance(step, stretch, self.sample_every) for valley in self._valleys]
            )
            self.step = self.position = step = step + stretch
            self._warnings.check_seams(step)
            if self._stops and step % self.sample_every == 0:
                self._recorder.measure(step)
                for maps in self._maps:
                    maps.add(step // self.sample_every)
        self.step, self.position = math.ceil(position), position

    def look(self) -> None:
        """Make `local_psi` the present state, until the next `advance_to`. Collective."""
        for valley in self._valleys:
            valley.look_at(self.position)

    def measure_errors(self) -> None:
        """Put in the attributes what bounds the errors of the levels so far. Collective."""
        if self._continuous and self._measured_at != self.position:
            measured = measure_short_waves(
                self._continuous, self.position, self.time, self._warnings.survey
            )
            self._attributes["filtered_short_waves"], self._measured_at = (
                measured.text(),
                self.position,
            )

    def steps_for(self, time: float) -> int:
        """The fewest steps that the scheme can take to last `time`."""
        return self.time_steps.lasting(time)

    def attributes(self) -> dict[str, Any]:
        """What every output file says about the run."""
        found = {"survey": self._warnings.survey.text(), "warnings": json.dumps(self.warnings)}
        stale = () if self._measured_at == self.position else ("filtered_short_waves",)
        return {name: v for name, v in self._attributes.items() if name not in stale} | found

    def local_psi(self, rows: slice) -> np.ndarray:
        """Ψ on some rows of this rank's block, of shape (4, rows, columns)."""
        psi = np.zeros((4, len(self.block.rows[rows]), len(self.block.columns)), complex)
        for valley in self._valleys:
            psi[valley.components] = valley.spinor(rows) + 0.0  # and so no −0
        return psi

    def local_maps(self, rows: slice) -> np.ndarray:
        """The maps on those rows, of shape (energies × 4, rows, columns)."""
        shape = len(self.block.rows[rows]), len(self.block.columns)
        psi = np.zeros((len(self.map_energies), 4, *shape), complex)
        for valley, maps in zip(self._valleys, self._maps, strict=True):
            psi[:, valley.components] = maps.spinors(rows)
        return psi.reshape(4 * len(self.map_energies), *shape)

    def working_arrays(self) -> dict[str, StateArray]:
        """With `history`, all that a checkpoint must hold."""
        arrays: dict[str, StateArray] = {f"state_{v.name}": v.state for v in self._valleys}
        for valley, maps in zip(self._valleys, self._maps, strict=False):
            arrays[f"maps_{valley.name}"] = maps.sums
        return arrays

    def history(self) -> Series:
        """The series, and what else a checkpoint needs to continue it."""
        history = self._recorder.history()
        self._warnings.update(history)
        return history

    def adopt_steps(self, attributes: Mapping[str, Any]) -> None:
        """Take those of an earlier run, which may have been fitted to another length."""
        if self._continuous and "span" in attributes:
            self._attributes["span"] = int(attributes["span"])
            self._take_steps(replace(self.time_steps, dt=float(attributes["dt"])))

    def restore(self, position: float, history: Series) -> None:
        """Continue from a time in steps, once the working arrays have been written."""
        self.step, self.position = math.ceil(position), position
        self._take_steps(self.time_steps)
        self._recorder.restore(history)

    def recall_warnings(self, attributes: Mapping[str, Any]) -> None:
        """Take up those of the run so far, from the attributes of its checkpoint."""
        self._warnings.add(json.loads(attributes.get("warnings", "[]")))
        # Release 0.1 took steps at points, and wrote no `has_steps`.
        until = attributes.get("steps_sampled_until", 0 if "has_steps" in attributes else self.step)
        if until and self._attributes["has_steps"]:
            self._attributes["steps_sampled_until"] = until
            self._warnings.note_sampled_steps(until)

    def check_finite(self) -> None:
        """Raise a RunError on all ranks if the state has a NaN or an infinity."""
        if not all(valley.state.is_finite() for valley in self._valleys):
            raise RunError(f"the state is not finite at step {self.step}")

    def _gathered(self, read: Callable[[slice], np.ndarray], components: int) -> np.ndarray:
        block = self.block
        whole = np.zeros((components, *block.shape), complex)
        own = whole[:, block.rows.start : block.rows.stop, block.columns.start : block.columns.stop]
        for rows in block.slabs():
            own[:, rows] = read(rows)
        return whole if self.world.size == 1 else self.world.sum(whole)

    @property
    def _internal_dt(self) -> float:
        if self._continuous:
            return self.dt / self.sheet.units.time_scale
        return self._valleys[0].propagator.task.dt

    def _take_steps(self, steps: TimeSteps) -> None:
        self.time_steps = steps
        self.dt = self._attributes["dt"] = steps.dt
        for propagator in self._continuous:
            self._recorder.dt, span = steps.dt, self._attributes["span"]
            period = self.sample_every if self._stops else span
            propagator.set_pace(Pace(self._internal_dt, span, period))

    def _steps(self, steps: int | None, time: float | None) -> int:
        if steps is None and time is not None:
            return self.steps_for(time)
        if steps is None or time is not None:
            raise InputError("give either a time or a number of steps", "run")
        require_count(steps, "run.steps", least=0)
        return self.time_steps.rounded(steps)

    def _start_maps(self, time: float | None, steps: int | None) -> list[EnergyMaps]:
        if not self.map_energies:
            return []
        if time is None and steps is None:
            raise InputError("needs map_time or map_steps", "output.map_energies")
        limit = math.pi * self.sheet.units.hbar / (self.sample_every * self.dt)
        self._warnings.add(folded_energies(self.map_energies, limit, self._warnings.survey))
        energies = [energy / self.sheet.units.energy_scale for energy in self.map_energies]
        pace = self._steps(steps, time), self.sample_every, self._internal_dt
        return [EnergyMaps(each, energies, *pace) for each in self._valleys]

    def _forget_distant_surface(self) -> None:
        """A surface from a file keeps only what lies on this block and its nearest ghosts."""
        restrict, lattice = getattr(self.sheet.height, "restrict", None), self.sheet.lattice
        if restrict is not None:
            self._warnings.survey  # noqa: B018  (made now, while the whole surface is there)
            x, y = lattice.x(self.block.rows), lattice.y(self.block.columns)
            along_x, along_y = _KEPT_CELLS * lattice.dx, _KEPT_CELLS * lattice.dy
            restrict((x.min() - along_x, x.max() + along_x), (y.min() - along_y, y.max() + along_y))


def _describe(setup: Setup, propagator: Propagator) -> dict[str, Any]:
    """The attributes that say what was simulated, and in which units. Collective."""
    sheet, lattice, units = setup.sheet, setup.sheet.lattice, setup.sheet.units
    deformation = sum(sheet.deformation(x, y).mean() * x.size * y.size for _, x, y in setup.slabs())
    deformation = setup.block.world.sum(np.array([deformation]))[0] / math.prod(lattice.shape)
    positions = [(lattice.x(i).item(), lattice.y(j).item()) for i, j in propagator.task.probes]
    absorbs = "absorbing" in (lattice.boundary_x, lattice.boundary_y)
    return {
        **{name: getattr(lattice, name) for name in ("nx", "ny", "lx", "ly", "dx", "dy")},
        "boundary_x": lattice.boundary_x,
        "boundary_y": lattice.boundary_y,
        "scheme": setup.scheme,
        **{name: getattr(propagator, name) for name in ("order", "step_multiple", "has_steps")},
        "is_unitary": propagator.is_unitary and not absorbs,
        "probe_positions": np.array(positions, float).reshape(-1, 2),
        "kind": sheet.kind,
        **{name: float(getattr(sheet, name)) for name in ("b", "mass", "charge", "landau_scale")},
        "mean_deformation": float(deformation),
        "units": units.name,
        **{f"{name}_unit": getattr(units, name) for name in ("length", "time", "energy", "field")},
        **{name: getattr(units, name) for name in ("hbar", "energy_scale", "field_scale")},
        **setup.initial.attributes(sheet),
    }
