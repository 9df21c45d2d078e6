"""Densities of states, in all, at points and as maps, by the kernel polynomial method.

Each vector takes one recurrence, whose moments methods/moments.py turns into curves. For a map, a
random vector r is also filtered by f = √(Gaussian): the mean of |f(H) r|² is then the LDOS.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parqlb.arguments import MOST_VALUES, plural, require_count, wrap_signature
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.in_memory import calculate
from parqlb.kinds.sites import points_inside
from parqlb.kinds.spectrum import LINE_POINTS, VECTORS
from parqlb.kinds.spectrum.plan import BROADENING_KEY, MAPS_KEY, Recurrence, Schedule, SpectrumPlan
from parqlb.kinds.static import GROUPS, StaticSetup, TraceCalculation, as_numbers
from parqlb.methods.expansion import expand
from parqlb.methods.moments import TRUNCATION, Moments, gaussian, sampling_factor
from parqlb.model.lattice import layer_widths
from parqlb.model.sheet import Sheet
from parqlb.operators.backend import SITE_PRODUCTS, STEP, Operator, require_bounded
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.operators.vectors import PointVector, RandomBasis, Stack, fill, own_sites
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import BlockDataset

if TYPE_CHECKING:
    from parqlb.kinds.spectrum.results import SpectrumResults


@wrap_signature
def spectrum(
    sheet: Sheet,
    *,
    broadening: float,
    energy_range: Sequence[float] | None = None,
    vectors: int = VECTORS,
    seed: int = 0,
    points: ArrayLike = (),
    line: ArrayLike = (),
    line_points: int = LINE_POINTS,
    map_energies: ArrayLike = (),
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
) -> SpectrumResults:
    """Return the density of states (DOS), and the local one (LDOS) at points and as maps.

    Each level of ``hamiltonian`` counts as a Gaussian. Spin is not counted, and the LDOS is per
    area of the x-y plane. With an absorbing boundary the sheet is open: nothing absorbs, and the
    DOS leaves the layers out.

    Parameters
    ----------
    sheet : Sheet
        With ny = 1, all is at k_y = 0.
    broadening : float
        The Gaussian's standard deviation, in meV in physical units. The time goes with its inverse.
    energy_range : pair of float, optional
        Of the curves, in the same unit. By default it is what the grid resolves.
    vectors : int, optional
        Random vectors in each valley, for the DOS and the maps. Their errors fall with its square
        root, and vanish at 2 nx ny. With 0 there is only the LDOS at the points.
    seed : int, optional
        Picks the random vectors.
    points : list of (x, y), optional
        Where the LDOS is wanted, in nm in physical units. They may lie between the sites.
    line : pair of (x, y), optional
        The ends of a line of further points.
    line_points : int, optional
        How many points that line has.
    map_energies : list of float, optional
        At which the LDOS is mapped, in meV in physical units.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the grid, all of which make this call; by default all ranks.

    Returns
    -------
    SpectrumResults
        The same on every rank.

    Examples
    --------
    In natural units, one valley and sublattice of a flat sheet have E/4π states per energy and
    area, which is 0.0398 at E = 0.5.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=64, lx=64))
    >>> found = parqlb.spectrum(sheet, broadening=0.1, energy_range=(0.5, 1), points=(0, 0))
    >>> print(found.energy[0], found.ldos[0, 0, 0, 0].round(4))
    0.5 0.0398
    """
    return calculate("spectrum", **locals())


class Spectrum(TraceCalculation):
    """The calculation of a spectrum. One of its steps is twelve products with H."""

    kind = "spectrum"
    large_names = ("ldos_map", "ldos_map_error")

    def __init__(
        self,
        setup: StaticSetup,
        *,
        broadening: float,
        energy_range: Any = None,
        vectors: int = VECTORS,
        seed: int = 0,
        points: Any = (),
        line: Any = (),
        line_points: int = LINE_POINTS,
        map_energies: Any = (),
    ) -> None:
        super().__init__(setup, broadening, vectors, seed, fewest=0)
        lattice = setup.sheet.lattice
        on_line = _along(points_inside(lattice, line, "spectrum.line"), line_points)
        self._points = np.concatenate([points_inside(lattice, points, "spectrum.points"), on_line])
        self._line_points = len(on_line)
        self._map_energies = as_numbers(map_energies, "a list of energies", MAPS_KEY)
        if not vectors and (len(self._map_energies) or not len(self._points)):
            message = "must be 1 or more, unless all that is wanted is the LDOS at points"
            raise InputError(message, "spectrum.vectors")
        self._range = self._choose_range(energy_range)
        sites = setup.block.largest(0) * setup.block.largest(1)
        # Below some thousand sites, a product takes no less time than the call that starts it.
        self.batch = max(1, SITE_PRODUCTS // (STEP * max(sites, 2**12)))
        self._rough_radius = setup.rough_spectrum()[1]
        self._schedule = self._schedule_for(self._rough_radius, self._broadening)

    def start(self) -> None:
        setup, block, maps = self.setup, self.setup.block, len(self._map_energies)
        hamiltonians = setup.hamiltonians_on(block)
        self._backend = backend = setup.backend(block, maps, STEP * self.target)
        self._operators = [setup.operator(backend, each) for each in hamiltonians]
        self._bases = [RandomBasis(each, block, self._seed) for each in hamiltonians]
        shape = len(hamiltonians), setup.components, len(block.rows), len(block.columns)
        with self.world.together():
            self._maps = np.zeros((maps, *shape))
        self._choose(max(each.radius for each in self._operators), self._broadening)

    def work(self) -> str:
        counts = (len(self._points), "point"), (len(self._map_energies), "map")
        wanted = [self._vectors_text] if self._vectors else []
        wanted += [plural(count, noun) for count, noun in counts if count]
        moments = f"about {self._schedule.moments:,} moments of each"
        return f"{', '.join(wanted)}; {moments}, in {self.target:,} steps"

    @property
    def target(self) -> int:
        return self._schedule.steps_with(self._vectors)

    def advance(self, steps: int) -> None:
        end = self._step + steps
        while self._step < end:
            job, done = self._schedule.recurrence_at(self._step)
            if not done:
                self._write_first_term(job)
                self._backend.begin(*self._arguments(job))
            count = min(end - self._step, job.steps - done)
            self._backend.take(STEP * count)
            self._step += count
            if done + count == job.steps:
                self._collect(job)

    def results(self) -> Arrays:
        moments = self._stored()
        stored = dict(vars(moments))
        curves = self.world.on_root(lambda: moments.curves(self._range, self._broadening))
        asked = {"points": self._points, "map_energies": self._map_energies}
        asked["valley"] = np.array(self.setup.valleys)
        return stored | curves | asked | self.setup.coordinates()

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        """Return the maps. On a site |f(H) r|² scatters by its own mean, as any speckle does."""
        counts = self._map_vectors[:, None, None, None]
        factors = [
            math.hypot(sampling_factor(n, self.setup.size), 4 * TRUNCATION) for n in counts.flat
        ]

        def mean(index: int) -> np.ndarray:
            return self._maps[index] / np.where(counts, counts * self._cell, np.nan)

        def error(index: int) -> np.ndarray:
            return mean(index) * np.reshape(factors, counts.shape)

        leading, block = self._maps.shape[:3], self.setup.block
        reads = zip(self.large_names, (mean, error), strict=True)
        return {name: BlockDataset(leading, float, block, read) for name, read in reads}

    def attributes(self) -> dict[str, Any]:
        counted = (self._inside(k, range(n)).sum() for k, n in enumerate(self.setup.block.shape))
        return super().attributes() | {
            "energy_range": np.array(self._range),
            "broadening": self._broadening,
            "vectors": int(self._in_group.sum(axis=1).min()),
            "line_points": self._line_points,
            "area": float(math.prod(counted) * self._cell),
            "planned_for": np.array(self._planned_for),
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Take over an earlier run's radius and moments, which also serve a wider broadening."""
        if (earlier := tuple(attributes["planned_for"].tolist())) != self._planned_for:
            self._choose(*earlier)
        self._refuse_fewer_vectors(attributes)
        least = self._stored().least_broadening
        if self._broadening < least * (1 - 1e-12):
            raise InputError(
                f"the moments of the run that is resumed allow {1.001 * least:.4g} or more. For a "
                "narrower one, use another directory or --overwrite",
                BROADENING_KEY,
            )

    def fields(self) -> Mapping[str, StateArray]:
        backend, sums = self._backend, [each for sums in self._maps for each in sums]
        filtered = {f"filtered_{k}": field for k, field in enumerate(backend.filtered)}
        maps = Stack.named("maps", self.setup.block, sums)
        return {"even": backend.even, "odd": backend.odd, **filtered, **maps}

    def history(self) -> Arrays:
        is_running = self._schedule.recurrence_at(self._step)[1] > 0
        overlaps, norm = self._backend.progress() if is_running else (np.zeros((0, 2)), 0.0)
        return self._sums() | {"overlaps": overlaps, "norm": np.array([norm])}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step = step
        for name, values in self._sums().items():
            values[...] = history[name]
        job, done = self._schedule.recurrence_at(step)
        if done:
            self._backend.resume(*self._arguments(job), history["overlaps"], history["norm"][0])

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the start of the recurrence that was running. All before it is in the sums."""
        schedule, block = self._schedule, self.setup.block
        step = attributes["step"] - schedule.recurrence_at(attributes["step"])[1]
        if step <= self._step:
            return False
        self._step, groups = step, results["moments"].shape[1]
        self._moments[:, :groups] = results["moments"]
        self._ldos_moments[...] = results["ldos_moments"]
        self._in_group[:, :groups] = results["vectors_in_group"]
        self._map_vectors[:] = [schedule.map_vectors(step, k) for k in range(len(self._bases))]
        with self.world.together():
            for index, sums in enumerate(self._maps):
                means = np.nan_to_num(results["ldos_map"][(index, *own_sites(block))])
                sums[...] = means * self._map_vectors[:, None, None, None] * self._cell
        return True

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return self._plan.disk_needed(self._vectors)

    def has_all_files(self, directory: RunDirectory) -> bool:
        """Tell whether the stored curves are those that are now asked for."""
        with open_file(directory.results) as file:
            shown = file.attrs["broadening"], *file.attrs["energy_range"]
        return shown == (self._broadening, *self._range)

    def _schedule_for(self, radius: float, broadening: float) -> Schedule:
        """Return the schedule for a radius in internal units."""
        setup, has_maps = self.setup, len(self._map_energies) > 0
        sharpness = radius * setup.energy_scale / broadening
        return Schedule(setup, len(self._points), has_maps, sharpness)

    def _choose(self, radius: float, broadening: float) -> None:
        """Settle on a radius, in internal units, and begin with no moments."""
        scale, valleys = self.setup.energy_scale, len(self._operators)
        self._planned_for = radius, broadening
        self._schedule = self._schedule_for(radius, broadening)
        count = self._schedule.moments
        self._moments = np.zeros((valleys, GROUPS, count))
        self._in_group = np.zeros((valleys, GROUPS), int)
        self._ldos_moments = np.full(
            (len(self._points), valleys, self.setup.components, count), np.nan
        )
        self._map_vectors = np.zeros(valleys, int)
        self._filters = []
        for operator in self._operators:
            operator.radius = radius
            terms, filters = self._schedule.filter_terms, []
            for offset in scale * operator.centre - self._map_energies:

                def root(x: np.ndarray, offset: float = offset) -> np.ndarray:
                    return np.sqrt(gaussian(offset + scale * radius * x, broadening))

                filters.append(expand(root, 2 * terms)[:terms])
            self._filters.append(np.reshape(filters, (-1, terms)).T)

    def _arguments(self, job: Recurrence) -> tuple[Operator, int, np.ndarray]:
        """Return the operator, the products and the filters' weights of a recurrence."""
        weights = self._filters[job.valley] if job.for_maps else np.zeros((0, 0))
        return self._operators[job.valley], STEP * job.steps, weights

    def _write_first_term(self, job: Recurrence) -> None:
        """Give the backend the vector with which a recurrence begins."""
        if job.point is None:
            fill(self._backend.even, partial(self._random_vector, job))
            return
        (number, component), hamiltonian = job.point, self.setup.hamiltonians[job.valley]
        vector = self.world.on_root(lambda: PointVector.at(hamiltonian, *self._points[number]))
        vector.write_to(self._backend.even, component)

    def _random_vector(self, job: Recurrence, rows: slice) -> np.ndarray:
        block = self.setup.block
        values = self._bases[job.valley].vector(job.vector, rows)
        if job.for_maps or not layer_widths(self.setup.sheet.lattice):
            return values
        return values * np.outer(self._inside(0, block.rows[rows]), self._inside(1, block.columns))

    def _inside(self, axis: int, sites: range) -> np.ndarray:
        """Tell which of these global rows or columns lie outside the absorbing layers."""
        lattice, (low, high) = self.setup.sheet.lattice, self.setup.interior[axis]
        centres = (lattice.x, lattice.y)[axis](np.asarray(sites, int), 1e-6).ravel()
        return (low <= centres) & (centres < high)

    def _collect(self, job: Recurrence) -> None:
        """Add a finished recurrence to the sums."""
        moments = self._backend.moments()[: self._moments.shape[-1]]
        require_bounded(moments)
        if job.point is not None:
            (number, component), sector = job.point, self.setup.hamiltonians[job.valley].sector
            of_point = self._ldos_moments[number]
            of_point[job.valley, component] = moments / self._cell
            if len(of_point) > 1 and self.setup.time_reverses_valleys:
                of_point[1, sector.reversed_components[component]] = of_point[0, component]
        if job.for_dos:
            self._moments[job.valley, job.vector % GROUPS] += moments
            self._in_group[job.valley, job.vector % GROUPS] += 1
        if job.for_maps:
            self._map_vectors[job.valley] += 1
            for sums, field in zip(self._maps, self._backend.filtered, strict=True):
                for rows in field.block.slabs():
                    values = field.read(rows)
                    sums[job.valley, :, rows] += values.real**2 + values.imag**2

    def _sums(self) -> Arrays:
        return {
            "moments": self._moments,
            "vectors_in_group": self._in_group,
            "ldos_moments": self._ldos_moments,
            "map_vectors": self._map_vectors,
        }

    def _stored(self) -> Moments:
        scale, groups = self.setup.energy_scale, max(1, min(self._vectors, GROUPS))
        centre, radius = np.transpose([(h.centre, h.radius) for h in self._operators]) * scale
        sums = self._moments[:, :groups], self._in_group[:, :groups], self._ldos_moments
        return Moments(*sums, centre, radius, np.array(self.setup.size))

    @cached_property
    def _cell(self) -> float:
        lattice = self.setup.sheet.lattice
        return lattice.cell_area if lattice.ny > 1 else lattice.dx

    @property
    def _plan(self) -> SpectrumPlan:
        width = self._range[1] - self._range[0]
        counts = len(self._points), len(self._map_energies)
        return SpectrumPlan(self.setup, self._broadening, width, self._schedule.moments, *counts)

    def _require_memory(self, is_gathered: bool) -> None:
        is_line = 2 * self._line_points > len(self._points)
        key = "spectrum.line_points" if is_line else "spectrum.points"
        self.memory, remedies = self._plan.memory_and_remedies(self._rough_radius, key, is_gathered)
        self.size_key = most_excessive(remedies)[0].key
        require_memory(fullest_node(self.world), self.memory, remedies)

    def _foreseen_warnings(self) -> list[Finding]:
        setup, scale = self.setup, self.setup.energy_scale
        energies, broadening = np.append(self._range, self._map_energies), self._broadening / scale
        ends = float(energies.min() / scale), float(energies.max() / scale)
        window = EnergyWindow(setup.sheet, setup.valleys, ends)
        return [
            *window.warnings(setup.order, broadening),
            *window.edge_warnings(broadening, self._points, self._vectors > 0),
        ]


def _along(ends: np.ndarray, count: int) -> np.ndarray:
    """Return so many points from one end of a line to the other."""
    require_count(count, "spectrum.line_points", least=2, most=MOST_VALUES)
    if len(ends) not in (0, 2) or (len(ends) and (ends[0] == ends[1]).all()):
        raise InputError(
            "must be the two ends of a line, such as (-10, 0), (10, 0)", "spectrum.line"
        )
    return np.linspace(ends[0], ends[1], count) if len(ends) else ends
