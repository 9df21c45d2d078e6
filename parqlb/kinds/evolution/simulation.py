"""A simulation: a sheet, a state on it, and the means to advance and observe that state."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parqlb.accuracy.request import Request
from parqlb.arguments import real_rows, require_type, wrap_signature
from parqlb.errors import InputError, warn
from parqlb.kinds.agreement import require_agreement, require_same_motion
from parqlb.kinds.evolution.grid.problem import Problem, refuse_steps
from parqlb.kinds.evolution.observables import Observable, as_observables
from parqlb.kinds.evolution.psi_error import with_grid_error
from parqlb.kinds.evolution.supervised import Supervised
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.parallel.world import get_world
from parqlb.progress import Bar
from parqlb.states.initial import InitialState

# The progress bar moves after so many updates of a grid point, which take 0.1 s to a few seconds. A
# smaller grid than this is hardly quicker, since each step then costs mostly the call.
_UPDATES_PER_STRETCH, _FEWEST_POINTS = 2**25, 2**12


@wrap_signature
class Simulation(Supervised):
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
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the stencil's taps are fitted, in 1/nm in
        physical units. They are chosen with the grid. A given grid has 0, and so Taylor's taps.
    wilson : float, optional
        The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one.
    precision : {"double", "single", "auto"}, optional
        Of the products with H. "auto" takes single if the accuracy allows it, and is the default
        if the grid is chosen. On a given grid the default is "double", and "auto" needs a
        `duration`. The lattice Boltzmann schemes, and a sheet that moves, always have double.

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
        k_max: Any = None,
        wilson: float | None = None,
        precision: str | None = None,
    ) -> None:
        self.world = world = get_world(comm)
        keys = {"initial": initial, "model.scheme": scheme, "model.order": order}
        keys |= {"run.courant": courant, "run.tolerance": tolerance, "run.halo_steps": halo_steps}
        keys |= {"output.sample_every": sample_every, "output.probes": probes}
        keys |= {"output.observables": observables, "output.map_energies": map_energies}
        keys |= {"run.accuracy": accuracy, "run.aim": aim, "run.verify": verify}
        keys |= {"model.k_max": k_max, "model.wilson": wilson, "run.precision": precision}
        keys |= {"map_time": map_time, "map_steps": map_steps, "duration": duration}
        require_agreement(world, sheet, keys)
        require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
        require_type(initial, InitialState, "a state, such as parqlb.Gaussian or Spinor", "initial")
        energies = real_rows(map_energies, 1, "a list of energies", "output.map_energies")[:, 0]
        if energies.size and map_time is None and map_steps is None:
            raise InputError("needs map_time or map_steps", "output.map_energies")
        sheet.ask_about_units({"map_energies": energies})
        asked = Request(accuracy, None, verify, k_max=k_max, wilson=wilson, precision=precision)
        request = asked.completed(sheet.lattice.left_out, False)
        recorded = sample_every, as_observables(observables), tuple(energies.tolist())
        problem = Problem(
            sheet, initial, scheme, order, courant, tolerance, *recorded, request, aim
        )
        self._options = probes, halo_steps, map_time, map_steps
        self.sheet, self.position, self._has_grid = sheet, 0, False
        #: Chooses the grid if it is left out, and measures its error.
        self.review = self._review_of(problem)
        self._find_grid(map_time if duration is None else duration)

    def __repr__(self) -> str:
        lattice, unit = self.sheet.lattice, self.sheet.units.time
        grid = f"{lattice.nx} x {lattice.ny} grid points" if self._has_grid else "no grid yet"
        time = f"t = {self.time:g} {unit}".rstrip()
        return f"<Simulation: {grid}, scheme {self.review.problem.scheme}, {time}>"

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
            self._find_grid(time)
        count = self._steps(steps, time)  # which refuses what cannot be reached
        end = self.time + (time or count * self.dt)
        require_same_motion(self.world, self.sheet, self.time, end)
        self._plan_steps(time, count)
        for propagator in self.driven:
            propagator.review_drive(self.position)
        if time is None or not self.sampling.steps.is_continuous:
            self._advance_showing_progress(self.step + count)
        else:
            self._advance_showing_progress(self.sampling.steps.position(self.time + time))
        if self.review.is_due(self.time):
            self.review.conclude(self, self.run_warnings)

    def _advance_showing_progress(self, end: float) -> None:
        """Advance in stretches, as the command does. They leave no trace in the state."""
        start, points = self.position, max(math.prod(self.block.shape), _FEWEST_POINTS)
        stretch = self.batch * math.ceil(_UPDATES_PER_STRETCH / (points * self.batch))
        with Bar("evolution") as bar:
            for stop in range(math.floor(start) + stretch, math.floor(end), stretch):
                self.advance_to(stop, end)
                bar.show((stop - start) / (end - start))
            self.advance_to(end)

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
        return with_grid_error(series, self._attributes | self.review.attributes(self.time))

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
        components = 4 * len(self.map_energies)
        maps = self._gathered(lambda rows, out: np.copyto(out, self.local_maps(rows)), components)
        return maps.reshape(-1, 4, *self.block.shape)

    def _gathered(self, fill: Callable[[slice, np.ndarray], object], components: int) -> np.ndarray:
        block = self.block
        whole = np.zeros((components, *block.shape), complex)
        own = whole[:, block.rows.start : block.rows.stop, block.columns.start : block.columns.stop]
        for rows in block.slabs():
            fill(rows, own[:, rows])
        return whole if self.world.size == 1 else self.world.sum(whole)
