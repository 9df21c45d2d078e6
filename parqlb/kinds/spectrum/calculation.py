"""Densities of states, in all, at points and as maps, by the kernel polynomial method.

Each vector takes one recurrence, whose moments methods/moments.py turns into curves. For a map, a
random vector r is also filtered by f = √(Gaussian): the mean of |f(H) r|² is then the LDOS.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from parqlb.arguments import MOST_VALUES, require_count
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import most_excessive, require_memory
from parqlb.errors import InputError, RunError
from parqlb.kinds.sites import points_inside
from parqlb.kinds.spectrum import LINE_POINTS, VECTORS
from parqlb.kinds.spectrum.plan import (
    BROADENING_KEY,
    GROUPS,
    MAPS_KEY,
    RANGE_KEY,
    Job,
    Schedule,
    SpectrumPlan,
)
from parqlb.kinds.static import StaticCalculation, StaticSetup, as_broadening, as_numbers, as_range
from parqlb.methods.expansion import expand
from parqlb.methods.moments import TRUNCATION, Moments, gaussian, sampling_factor
from parqlb.model.lattice import layer_widths
from parqlb.operators.hamiltonian import SITE_PRODUCTS, STEP, Recurrence
from parqlb.operators.stencil import Coefficients
from parqlb.operators.vectors import PointVector, RandomBasis, Spinors, fill
from parqlb.parallel.memory import fullest_node
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import BlockDataset


class Spectrum(StaticCalculation):
    """A step is twelve products with H."""

    kind = "spectrum"
    length_key = "spectrum.vectors"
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
        super().__init__(setup)
        self._broadening = as_broadening(broadening, BROADENING_KEY)
        require_count(vectors, "spectrum.vectors", least=0)
        require_count(seed, "spectrum.seed", least=0)
        lattice = setup.sheet.lattice
        on_line = _along(points_inside(lattice, line, "spectrum.line"), line_points)
        self._points = np.concatenate([points_inside(lattice, points, "spectrum.points"), on_line])
        self._line_points = len(on_line)
        self._map_energies = as_numbers(map_energies, "a list of energies", MAPS_KEY)
        if not vectors and (len(self._map_energies) or not len(self._points)):
            message = "must be 1 or more, unless all that is wanted is the LDOS at points"
            raise InputError(message, "spectrum.vectors")
        self._basis = 2 * lattice.nx * lattice.ny
        self._vectors, self._seed = min(int(vectors), self._basis), int(seed)
        if energy_range is None:
            energy_range = self.world.on_root(lambda: setup.default_range(self._broadening))
        self._range = as_range(energy_range, RANGE_KEY)
        self._step, sites = 0, setup.block.largest(0) * setup.block.largest(1)
        self.batch = max(1, SITE_PRODUCTS // (STEP * max(sites, 2**12)))
        self._rough_radius = setup.rough_spectrum()[1]
        self._schedule = self._schedule_for(self._rough_radius, self._broadening)

    def start(self) -> None:
        setup, block, maps = self.setup, self.setup.block, len(self._map_energies)
        cells, _ = setup.cell_fields(block)
        self._recurrence = Recurrence(setup.layout, maps)
        self._coefficients = valleys = [Coefficients(cells, valley) for valley in setup.valleys]
        self._hamiltonians = [setup.hamiltonian(each, self._recurrence) for each in valleys]
        self._bases = [RandomBasis(block, self._seed, valley) for valley in setup.valleys]
        with self.world.together():
            self._maps = np.zeros((maps, len(valleys), 2, len(block.rows), len(block.columns)))
        self._choose(max(each.radius for each in self._hamiltonians), self._broadening)

    def work(self) -> str:
        exact = ", which make a whole basis" * (self._vectors == self._basis)
        counts = (
            (self._vectors, "random vector", exact),
            (len(self._points), "point", ""),
            (len(self._map_energies), "map", ""),
        )
        wanted = ", ".join(f"{n} {name}{'s' * (n > 1)}{more}" for n, name, more in counts if n)
        return (
            f"{wanted}; about {self._schedule.moments:,} moments of each, in {self.target:,} steps"
        )

    @property
    def step(self) -> int:
        return self._step

    @property
    def target(self) -> int:
        return self._schedule.steps_with(self._vectors)

    def advance(self, steps: int) -> None:
        end = self._step + steps
        while self._step < end:
            job, done = self._schedule.job_at(self._step)
            if not done:
                fill(self._recurrence.even, self._vector_of(job))
                self._recurrence.begin(*self._arguments(job))
            count = min(end - self._step, job.steps - done)
            self._recurrence.take(STEP * count)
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
        """|f(H) r|² on a site scatters by its own mean, as the speckle of any random wave does."""
        counts = self._map_vectors[:, None, None, None]
        factors = [math.hypot(sampling_factor(n, self._basis), 4 * TRUNCATION) for n in counts.flat]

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
        """Its moments serve a wider broadening too."""
        if (earlier := tuple(attributes["planned_for"].tolist())) != self._planned_for:
            self._choose(*earlier)
        if attributes["vectors"] > self._vectors:
            message = f"the run has {attributes['vectors']} already, and can only get more"
            raise InputError(message, self.length_key)
        least = self._stored().least_broadening
        if self._broadening < least * (1 - 1e-12):
            raise InputError(
                f"the moments of the run that is resumed allow {1.001 * least:.4g} or more. For a "
                "narrower one, use another directory or --overwrite",
                BROADENING_KEY,
            )

    def fields(self) -> Mapping[str, StateArray]:
        recurrence, sums = self._recurrence, [each for sums in self._maps for each in sums]
        filtered = {f"filtered_{k}": field for k, field in enumerate(recurrence.filtered)}
        maps = Spinors.named("maps", self.setup.block, sums)
        return {"even": recurrence.even, "odd": recurrence.odd, **filtered, **maps}

    def history(self) -> Arrays:
        is_running = self._schedule.job_at(self._step)[1] > 0
        overlaps, norm = self._recurrence.progress() if is_running else (np.zeros((0, 2)), 0.0)
        return self._sums() | {"overlaps": overlaps, "norm": np.array([norm])}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step = step
        for name, values in self._sums().items():
            values[...] = history[name]
        job, done = self._schedule.job_at(step)
        if done:
            self._recurrence.resume(*self._arguments(job), history["overlaps"], history["norm"][0])

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from the start of the recurrence that was running. All before it is in the sums."""
        schedule, block = self._schedule, self.setup.block
        step = attributes["step"] - schedule.job_at(attributes["step"])[1]
        if step <= self._step:
            return False
        self._step, groups = step, results["moments"].shape[1]
        self._moments[:, :groups], self._ldos_moments[...] = (
            results["moments"],
            results["ldos_moments"],
        )
        self._in_group[:, :groups] = results["vectors_in_group"]
        self._map_vectors[:] = [schedule.map_vectors(step, k) for k in range(len(self._bases))]
        own = np.s_[
            ..., block.rows.start : block.rows.stop, block.columns.start : block.columns.stop
        ]
        with self.world.together():
            for index, sums in enumerate(self._maps):
                means = np.nan_to_num(results["ldos_map"][(index, *own)])
                sums[...] = means * self._map_vectors[:, None, None, None] * self._cell
        return True

    def checkpoint_bytes(self) -> int:
        return self._plan.checkpoint_bytes

    def disk_needed(self) -> int:
        return self._plan.disk_needed(self._vectors)

    def has_all_files(self, directory: RunDirectory) -> bool:
        """The curves must also be those that are now asked for."""
        with open_file(directory.results) as file:
            shown = file.attrs["broadening"], *file.attrs["energy_range"]
        return shown == (self._broadening, *self._range)

    def _schedule_for(self, radius: float, broadening: float) -> Schedule:
        """The radius is in internal units."""
        setup, has_maps = self.setup, len(self._map_energies) > 0
        sharpness = radius * setup.energy_scale / broadening
        return Schedule(setup.sheet, len(setup.valleys), len(self._points), has_maps, sharpness)

    def _choose(self, radius: float, broadening: float) -> None:
        """Settle on a radius, in internal units, and begin with no moments."""
        scale, valleys = self.setup.energy_scale, len(self._hamiltonians)
        self._planned_for = radius, broadening
        self._schedule = self._schedule_for(radius, broadening)
        count = self._schedule.moments
        self._moments = np.zeros((valleys, GROUPS, count))
        self._in_group = np.zeros((valleys, GROUPS), int)
        self._ldos_moments = np.full((len(self._points), valleys, 2, count), np.nan)
        self._map_vectors = np.zeros(valleys, int)
        self._filters = []
        for hamiltonian in self._hamiltonians:
            hamiltonian.radius = radius
            terms, filters = self._schedule.filter_terms, []
            for offset in scale * hamiltonian.centre - self._map_energies:

                def root(x: np.ndarray, offset: float = offset) -> np.ndarray:
                    return np.sqrt(gaussian(offset + scale * radius * x, broadening))

                filters.append(expand(root, 2 * terms)[:terms])
            self._filters.append(np.reshape(filters, (-1, terms)).T)

    def _arguments(self, job: Job) -> tuple[Any, int, np.ndarray]:
        weights = self._filters[job.valley] if job.for_maps else np.zeros((0, 0))
        return self._hamiltonians[job.valley], STEP * job.steps, weights

    def _vector_of(self, job: Job) -> Callable[[slice], np.ndarray]:
        """The function that gives a job's first vector on some rows. Collective."""
        if job.point is None:
            return partial(self._random_vector, job)
        (number, sublattice), setup = job.point, self.setup
        coefficients, (x, y) = self._coefficients[job.valley], self._points[number]
        vector = self.world.on_root(lambda: PointVector.at(coefficients, setup.order, x, y))
        return partial(vector.on, setup.block, sublattice=sublattice)

    def _random_vector(self, job: Job, rows: slice) -> np.ndarray:
        block = self.setup.block
        values = self._bases[job.valley].vector(job.vector, rows)
        if job.for_maps or not layer_widths(self.setup.sheet.lattice):
            return values
        return values * np.outer(self._inside(0, block.rows[rows]), self._inside(1, block.columns))

    def _inside(self, axis: int, sites: range) -> np.ndarray:
        """Whether the DOS counts these global rows or columns."""
        lattice, (low, high) = self.setup.sheet.lattice, self.setup.interior[axis]
        centres = (lattice.x, lattice.y)[axis](np.asarray(sites, int), 1e-6).ravel()
        return (low <= centres) & (centres < high)

    def _collect(self, job: Job) -> None:
        moments = self._recurrence.moments()[: self._moments.shape[-1]]
        if not np.abs(moments).max() <= 1.001 * moments[0]:
            raise RunError("the series has diverged. Please report this, with the deck")
        if job.point is not None:
            valleys = slice(None) if self._schedule.is_reversible else job.valley
            self._ldos_moments[job.point[0], valleys, job.point[1]] = moments / self._cell
        if job.for_dos:
            self._moments[job.valley, job.vector % GROUPS] += moments
            self._in_group[job.valley, job.vector % GROUPS] += 1
        if job.for_maps:
            self._map_vectors[job.valley] += 1
            for sums, field in zip(self._maps, self._recurrence.filtered, strict=True):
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
        centre, radius = np.transpose([(h.centre, h.radius) for h in self._hamiltonians]) * scale
        sums = self._moments[:, :groups], self._in_group[:, :groups], self._ldos_moments
        return Moments(*sums, centre, radius, np.array(self._basis))

    @cached_property
    def _cell(self) -> float:
        lattice = self.setup.sheet.lattice
        return lattice.cell_area if lattice.ny > 1 else lattice.dx

    @property
    def _plan(self) -> SpectrumPlan:
        width, counts = (
            self._range[1] - self._range[0],
            map(len, (self._points, self._map_energies)),
        )
        return SpectrumPlan(self.setup, self._broadening, width, self._schedule.moments, *counts)

    def _require_memory(self, is_gathered: bool) -> None:
        is_line = 2 * self._line_points > len(self._points)
        key = "spectrum.line_points" if is_line else "spectrum.points"
        self.memory, remedies = self._plan.memory_and_remedies(self._rough_radius, key, is_gathered)
        self.size_key = most_excessive(remedies)[0].key
        require_memory(fullest_node(self.world), self.memory, remedies)

    def _foreseen_warnings(self) -> list[Any]:
        setup, scale = self.setup, self.setup.energy_scale
        energies, broadening = np.append(self._range, self._map_energies), self._broadening / scale
        ends = float(energies.min() / scale), float(energies.max() / scale)
        window = EnergyWindow(setup.sheet, setup.valleys, ends)
        return [
            *window.warnings(setup.order, broadening),
            *window.edge_warnings(broadening, self._points, self._vectors > 0),
        ]


def _along(ends: np.ndarray, count: int) -> np.ndarray:
    """So many points from one end of a line to the other."""
    require_count(count, "spectrum.line_points", least=2, most=MOST_VALUES)
    if len(ends) not in (0, 2) or (len(ends) and (ends[0] == ends[1]).all()):
        raise InputError(
            "must be the two ends of a line, such as (-10, 0), (10, 0)", "spectrum.line"
        )
    return np.linspace(ends[0], ends[1], count) if len(ends) else ends
