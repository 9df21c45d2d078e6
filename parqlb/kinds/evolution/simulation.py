"""A simulation: a sheet, a state on it, and the means to advance and observe that state."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from parqlb.accuracy.request import Request
from parqlb.arguments import real_rows, require_count, require_type, wrap_signature
from parqlb.errors import InputError, warn
from parqlb.kinds.agreement import require_agreement, require_same_motion
from parqlb.kinds.evolution.foreseen import MOST_CELLS, folded_energies, measure_short_waves
from parqlb.kinds.evolution.grid.problem import Problem, refuse_steps
from parqlb.kinds.evolution.grid.review import Review
from parqlb.kinds.evolution.observables import Observable, as_observables
from parqlb.kinds.evolution.plan import MOST_STEPS
from parqlb.kinds.evolution.psi_error import with_grid_error
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.kinds.evolution.valley import EnergyMaps
from parqlb.kinds.evolution.warnings import RunWarnings
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.world import get_world
from parqlb.states.initial import InitialState

_SAME_STEP = 1e-6  # relative; slopes from differences magnify the last bits of another processor


@wrap_signature
class Simulation(Stepper):
    """The evolution of a state on a sheet, in memory.

    Times, energies and positions are in the sheet's units: fs, meV and nm in physical ones. Under
    mpirun every rank makes the same calls. The public members are the attributes below, `time`,
    `warnings`, `advance`, `series`, `psi`, `maps` and `grid_error`; the others serve the command.

    If the sheet's lattice leaves out nx or ny, they are chosen for the `accuracy` as soon as the
    length of the run is known: from `duration` or `map_time`, or else at the first `advance`.

    Parameters
    ----------
    sheet : Sheet
        The grid, the surface and the fields.
    initial : Spinor, Gaussian, PlaneWave, Oscillator, RandomState or PointState
        The state at t = 0. It is normalised to 1.
    scheme : {"unitary", "paper", "chebyshev"}
        Lattice Boltzmann of second order, which conserves the norm; the published one of first
        order; or a stencil of high order that is exact in time, for smooth fields. Only the last
        takes a sheet that moves, which it follows at fourth order.
    order : int
        The order of the stencil of "chebyshev": even, from 4 to 16.
    courant : float
        The time step over the largest possible, so at most 1. With "chebyshev" a step only
        spaces the samples.
    halo_steps : int, optional
        Steps between the halo exchanges of "unitary". Only the speed changes.
    sample_every : int, optional
        Steps between the samples of the series; by default chosen from the state, the observables
        and the drive.
    probes : list of (x, y)
        Ψ is recorded at the nearest sites.
    observables : list of str or Observable
        What to record beside the norm and the autocorrelation: any of "sublattice", "position",
        "spread", "energy", "momentum" and "current", and your own.
    map_energies : list of float
        The energies at which to take `maps`.
    map_time : float, optional
        The maps are taken from t = 0 to this time, and resolve 4πħ over it.
    map_steps : int, optional
        The same length in steps.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the grid; by default all.
    tolerance : float
        On a sheet that moves, the error of Ψ that the time steps may add, however long the run.
    accuracy : float, optional
        The error for which a grid is chosen: by default 0.01 of the norm of Ψ at the end, or 0.001
        of the highest strong level.
    aim : {"auto", "psi", "levels"}
        Which of those two counts. "auto" takes the levels for a random or a point state, and for
        a long run without observables in which the state comes back many times.
    duration : float, optional
        The time for which a grid is chosen. Give it if you will `advance` in several parts.
    verify : bool
        Whether to warn of a given grid that looks too coarse. `grid_error` measures its error.

    Attributes
    ----------
    sheet : Sheet
        The sheet that is simulated, with the grid that was chosen.
    dt : float
        The time step. "chebyshev" may shorten it at the first `advance` by a time, to end on a
        sample and to follow all that oscillates until then.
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

    #: Whether it warns of a given grid from what it foresees. The command measures instead.
    foresees_grid = True
    run_warnings: RunWarnings
    _short_waves: dict[float, str]  # by the position at which they were measured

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
        tolerance: float = DEFAULT_TOLERANCE,
        accuracy: float | None = None,
        aim: str = "auto",
        duration: float | None = None,
        verify: bool = True,
    ) -> None:
        self.world = world = get_world(comm)
        keys = {"initial": initial, "model.scheme": scheme, "model.order": order}
        keys |= {"run.courant": courant, "run.tolerance": tolerance, "run.halo_steps": halo_steps}
        keys |= {"output.sample_every": sample_every, "output.probes": probes}
        keys |= {"output.observables": observables, "output.map_energies": map_energies}
        keys |= {"run.accuracy": accuracy, "run.aim": aim, "run.verify": verify}
        keys |= {"map_time": map_time, "map_steps": map_steps, "duration": duration}
        require_agreement(world, sheet, keys)
        require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
        require_type(initial, InitialState, "a state, such as parqlb.Gaussian or Spinor", "initial")
        energies = real_rows(map_energies, 1, "a list of energies", "output.map_energies")[:, 0]
        if energies.size and map_time is None and map_steps is None:
            raise InputError("needs map_time or map_steps", "output.map_energies")
        request = Request(accuracy, None, verify).completed(sheet.lattice.left_out, False)
        recorded = sample_every, as_observables(observables), tuple(energies.tolist())
        problem = Problem(
            sheet, initial, scheme, order, courant, tolerance, *recorded, request, aim
        )
        self._options = probes, halo_steps, map_time, map_steps
        self.sheet, self.position, self._has_grid = sheet, 0, False
        #: Chooses the grid if it is left out, and measures its error.
        self.review = self._review_of(problem)
        if not sheet.lattice.left_out:
            self._begin(sheet)
            return
        # Bad input is refused at once, on the provisional grid.
        problem.setup_of_run(sheet, world, probes, halo_steps).examine(courant, tolerance)
        if map_steps is not None:
            refuse_steps()
        if (length := map_time if duration is None else duration) is not None:
            self._begin(self.review.chosen_sheet(length))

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

    @property
    def warnings(self) -> list[str]:
        """The texts of all that may spoil the result, as of the last call of `series`."""
        return [finding.text for finding in self.run_warnings.findings] if self._has_grid else []

    def advance(self, steps: int | None = None, *, time: float | None = None) -> None:
        """Advance the state by some steps or some time.

        The lattice Boltzmann schemes round that up to an even number of steps. "chebyshev" goes
        exactly as far as it is asked to.

        Parameters
        ----------
        steps : int, optional
            The number of further steps, beside the rest of one that was cut short.
        time : float, optional
            The further time, in fs in physical units. Give this or `steps`.

        Raises
        ------
        InputError
            If a drive is too fast or too strong on the way. No step has then been taken.
        RunError
            If a sheet that moves becomes too steep, or a field is no longer finite. The simulation
            then stands shortly before that time, and its state and series are sound.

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
        require_agreement(self.world, None, {"run.steps": steps, "run.time": time})
        if not self._has_grid:
            if time is None or steps is not None:
                refuse_steps()
            self._begin(self.review.chosen_sheet(time))
        count = self._steps(steps, time)  # which refuses what cannot be reached
        end = self.time + (time or count * self.dt)
        require_same_motion(self.world, self.sheet, self.time, end)
        self._plan_steps(time, count)
        if time is None or not self.sampling.steps.is_continuous:
            self.advance_to(self.step + count)
        else:
            self.advance_to(self.sampling.steps.position(self.time + time))
        if self.review.is_due(self.time):
            self.review.conclude(self, self.run_warnings)

    def grid_error(self) -> float:
        """Measure the error that the grid has put into the run so far, by runs on coarser grids.

        A simulation that has chosen its grid knows this already once it has lasted its duration.

        Returns
        -------
        float
            A share of the norm of Ψ, or of the highest level that is judged: see `aim`.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(ny=1, lx=100), mass=0.5)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(4, kx=1), accuracy=0.01)
        >>> simulation.advance(time=20)
        >>> 0.003 < simulation.grid_error() <= 0.01
        True
        """
        self._require_grid()
        return self.review.error_of(self)

    def series(self) -> dict[str, np.ndarray]:
        """Return the samples that have been taken so far.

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
        self._require_grid()
        series = self.recorder.series()
        self.update_warnings()
        return with_grid_error(series, self.review.attributes(self.time))

    def psi(self) -> np.ndarray:
        """Return the state on the whole grid. Every rank gets all of it, so it must fit on one.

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
        self._require_grid()
        self.look()
        return self._gathered(self.local_psi, 4)

    def maps(self) -> np.ndarray:
        """Return the part of the initial state at each of `map_energies`, on every rank.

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
        self._require_grid()
        if not self._maps:
            raise InputError("was not given, so this simulation has no maps", "output.map_energies")
        if self.step < (last := self._maps[0].last_step) and self.world.is_root:
            warn(
                f"the maps are incomplete, and so too weak and too broad: they are taken up to "
                f"t = {last * self.dt:g}. Advance that far from t = {self.time:g} first"
            )
        maps = self._gathered(self.local_maps, 4 * len(self.map_energies))
        return maps.reshape(-1, 4, *self.block.shape)

    # The members from here on serve the command and the analysis. `position` is the time in steps.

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

    def local_psi(self, rows: slice) -> np.ndarray:
        """Return Ψ on some rows of this rank's block, of shape (4, rows, columns)."""
        psi = np.zeros((4, len(self.block.rows[rows]), len(self.block.columns)), complex)
        for valley in self.valley_states:
            psi[valley.components] = valley.spinor(rows) + 0.0  # and so no −0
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
            measured = measure_short_waves(
                self._continuous, self.position, self.time, survey, has_all_waves
            )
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

    def _gathered(self, read: Callable[[slice], np.ndarray], components: int) -> np.ndarray:
        block = self.block
        whole = np.zeros((components, *block.shape), complex)
        own = whole[:, block.rows.start : block.rows.stop, block.columns.start : block.columns.stop]
        for rows in block.slabs():
            own[:, rows] = read(rows)
        return whole if self.world.size == 1 else self.world.sum(whole)
