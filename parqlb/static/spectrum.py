"""Densities of states, in all, at points and as maps, by the kernel polynomial method.

Each vector takes one recurrence, whose moments physics/moments.py turns into curves. For a map, a
random vector r is also filtered by f = √(Gaussian): the mean of |f(H) r|² is then the LDOS.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from parqlb.arguments import real_rows, require_count, require_real
from parqlb.errors import InputError, RunError
from parqlb.parallel.memory import fullest_node
from parqlb.physics.boundaries import layer_widths
from parqlb.physics.energy_window import EnergyWindow, resolved_range
from parqlb.physics.moments import (
    POINTS_PER_BROADENING,
    REACH,
    TRUNCATION,
    Moments,
    gaussian,
    sampling_factor,
)
from parqlb.physics.stencil import Coefficients
from parqlb.runner.calculation import Arrays, checkpoints_on_disk, rounded_up
from parqlb.schemes.chebyshev.expansion import expand
from parqlb.schemes.stencil.recurrence import Recurrence
from parqlb.simulation.sites import points_inside
from parqlb.static import LINE_POINTS, VECTORS
from parqlb.static.calculation import StaticCalculation
from parqlb.static.setup import StaticSetup, as_range, largest_that_fits
from parqlb.static.vectors import PointVector, RandomBasis, Spinors, fill
from parqlb.storage.checkpoint import StateArray
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import BlockDataset

_STEP = 12  # products; a multiple of those in any pass
_GROUPS = 64  # the moments of further vectors are added to those of the first so many
_SITES_IN_A_BATCH = 2**25  # times products: under a second
_COPIES = 12  # of the moments, while their curves are worked out


class _Job(NamedTuple):
    """One recurrence, in the valley of that index: of a point, or else of a random vector."""

    valley: int
    steps: int
    point: tuple[int, int] | None = None  # its number and the sublattice
    vector: int = 0
    for_dos: bool = False
    for_maps: bool = False


class Spectrum(StaticCalculation):
    """A step is twelve products with H. The points come first, so that vectors can be added."""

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
        require_real(broadening, "spectrum.broadening", positive=True)
        require_count(vectors, "spectrum.vectors", least=0)
        require_count(seed, "spectrum.seed", least=0)
        lattice = setup.sheet.lattice
        on_line = _along(points_inside(lattice, line, "spectrum.line"), line_points)
        self._points = np.concatenate([points_inside(lattice, points, "spectrum.points"), on_line])
        self._line_points = len(on_line)
        self._map_energies = real_rows(
            map_energies, 1, "a list of energies", "spectrum.map_energies"
        )[:, 0]
        if not vectors and (len(self._map_energies) or not len(self._points)):
            message = "must be 1 or more, unless all that is wanted is the LDOS at points"
            raise InputError(message, "spectrum.vectors")
        self._basis = 2 * lattice.nx * lattice.ny
        self._vectors, self._seed = min(int(vectors), self._basis), int(seed)
        self._broadening = float(broadening)
        if energy_range is None:
            ends = self.world.on_root(lambda: resolved_range(setup.sheet, setup.order))
            energy_range = [float(f"{end * setup.energy_scale:.3g}") for end in ends]
        self._range = as_range(energy_range, "spectrum.energy_range")
        self._step = 0
        self._plan(setup.rough_radius() * setup.energy_scale, self._broadening)

    def start(self) -> None:
        setup, block, maps = self.setup, self.setup.block, len(self._map_energies)
        cells, _ = setup.cell_fields(block)
        self._recurrence = Recurrence(setup.layout, maps)
        valleys = [Coefficients(cells, valley) for valley in setup.valleys]
        self._hamiltonians = [setup.hamiltonian(each, self._recurrence) for each in valleys]
        self._bases = [RandomBasis(block, self._seed, valley) for valley in setup.valleys]
        self._at_points = self.world.on_root(
            lambda: [
                [PointVector.at(each, setup.order, *at) for at in self._points] for each in valleys
            ]
        )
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
        moments = 2 * _STEP * self._steps
        return f"{wanted}; about {moments:,} moments of each, in {self.target:,} steps"

    @property
    def step(self) -> int:
        return self._step

    @property
    def target(self) -> int:
        return self._point_steps + self._vectors * sum(job.steps for job in self._cycle)

    def advance(self, steps: int) -> None:
        end = self._step + steps
        while self._step < end:
            job, done = self._job_at(self._step)
            if not done:
                fill(self._recurrence.even, partial(self._vector, job))
                self._recurrence.begin(*self._arguments(job))
            count = min(end - self._step, job.steps - done)
            self._recurrence.take(_STEP * count)
            self._step += count
            if done + count == job.steps:
                self._collect(job)

    def results(self) -> Arrays:
        stored = vars(self._stored())
        curves = self.world.on_root(lambda: self._stored().curves(self._range, self._broadening))
        asked = {"points": self._points, "map_energies": self._map_energies}
        return (
            stored
            | curves
            | asked
            | self.setup.coordinates()
            | {"valley": np.array(self.setup.valleys)}
        )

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
        lattice, inside = self.setup.sheet.lattice, self._inside
        return super().attributes() | {
            "energy_range": np.array(self._range),
            "broadening": self._broadening,
            "vectors": int(self._in_group.sum(axis=1).min()),
            "line_points": self._line_points,
            "area": float(
                inside(0, range(lattice.nx)).sum() * inside(1, range(lattice.ny)).sum() * self._cell
            ),
            "planned_for": np.array(self._planned_for),
        }

    def adopt(self, attributes: Mapping[str, Any]) -> None:
        """Its moments serve a wider broadening too."""
        if (earlier := tuple(attributes["planned_for"].tolist())) != self._planned_for:
            self._choose(*earlier)
        least = self._stored().least_broadening
        if self._broadening < least * (1 - 1e-12):
            raise InputError(
                f"the moments of the run that is resumed allow {1.001 * least:.4g} or more. For a "
                "narrower one, use another directory or --overwrite",
                "spectrum.broadening",
            )

    def fields(self) -> Mapping[str, StateArray]:
        recurrence, sums = self._recurrence, [each for sums in self._maps for each in sums]
        filtered = {f"filtered_{k}": field for k, field in enumerate(recurrence.filtered)}
        maps = Spinors.named("maps", self.setup.block, sums)
        return {"even": recurrence.even, "odd": recurrence.odd, **filtered, **maps}

    def history(self) -> Arrays:
        is_running = self._job_at(self._step)[1] > 0
        overlaps, norm = self._recurrence.progress() if is_running else (np.zeros((0, 2)), 0.0)
        return self._sums() | {"overlaps": overlaps, "norm": np.array([norm])}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._step = step
        for name, values in self._sums().items():
            values[...] = history[name]
        job, done = self._job_at(step)
        if done:
            self._recurrence.resume(*self._arguments(job), history["overlaps"], history["norm"][0])

    def checkpoint_bytes(self) -> int:
        spinors = 2 + len(self._map_energies) * (1 + len(self.setup.valleys))
        return 16 * self._basis * spinors + self._moment_bytes(self._steps)

    def disk_needed(self) -> int:
        maps = 16 * self._basis * len(self._map_energies) * len(self.setup.valleys)
        return checkpoints_on_disk(self.checkpoint_bytes()) + 2 * (
            maps + self._moment_bytes(self._steps)
        )

    def has_all_files(self, directory: RunDirectory) -> bool:
        """The curves must also be those that are now asked for."""
        with open_file(directory.results) as file:
            shown = file.attrs["broadening"], *file.attrs["energy_range"]
        return shown == (self._broadening, *self._range)

    def _plan(self, radius: float, broadening: float) -> None:
        """The steps of each job, for a radius and a broadening in the deck's units."""
        sheet, valleys = self.setup.sheet, range(len(self.setup.valleys))
        products = min(REACH * radius / broadening, 2.0**62)
        self._steps, for_maps = (
            rounded_up(math.ceil(products / share), _STEP) // _STEP for share in (2, math.sqrt(2))
        )
        is_open, has_maps = bool(layer_widths(sheet.lattice)), len(self._map_energies) > 0
        kinds = [(True, False)] * (is_open or not has_maps) + [(not is_open, True)] * has_maps
        self._cycle = [
            _Job(valley, for_maps if maps else self._steps, for_dos=dos, for_maps=maps)
            for valley in valleys
            for dos, maps in kinds
        ]
        # Time reversal gives K′ the LDOS of K.
        is_reversible = not (sheet.b or sheet.given("ax", "ay") or any(sheet.column_momenta))
        self._point_valleys = 1 if is_reversible else len(valleys)
        self._point_steps = 2 * len(self._points) * self._point_valleys * self._steps
        sites = self.setup.block.largest(0) * self.setup.block.largest(1)
        self.batch = max(1, _SITES_IN_A_BATCH // (_STEP * max(sites, 2**12)))

    def _choose(self, radius: float, broadening: float) -> None:
        """Settle on a radius, in internal units, and begin with no moments."""
        scale, valleys = self.setup.energy_scale, len(self._hamiltonians)
        self._planned_for = radius, broadening
        self._plan(radius * scale, broadening)
        count = 2 * _STEP * self._steps
        self._moments = np.zeros((valleys, _GROUPS, count))
        self._in_group = np.zeros((valleys, _GROUPS), int)
        self._ldos_moments = np.full((len(self._points), valleys, 2, count), np.nan)
        self._map_vectors = np.zeros(valleys, int)
        self._filters = []
        for hamiltonian in self._hamiltonians:
            hamiltonian.radius = radius
            terms, filters = _STEP * self._cycle[-1].steps, []
            for offset in scale * hamiltonian.centre - self._map_energies:

                def root(x: np.ndarray, offset: float = offset) -> np.ndarray:
                    return np.sqrt(gaussian(offset + scale * radius * x, broadening))

                filters.append(expand(root, 2 * terms)[:terms])
            self._filters.append(np.reshape(filters, (-1, terms)).T)

    def _job_at(self, step: int) -> tuple[_Job, int]:
        """And the steps that it has taken."""
        if step < self._point_steps:
            number, done = divmod(step, self._steps)
            point, rest = divmod(number, 2 * self._point_valleys)
            return _Job(rest // 2, self._steps, (point, rest % 2)), done
        vector, done = divmod(step - self._point_steps, sum(job.steps for job in self._cycle))
        for job in self._cycle:
            if done < job.steps:
                break
            done -= job.steps
        return job._replace(vector=vector), done

    def _arguments(self, job: _Job) -> tuple[Any, int, np.ndarray]:
        weights = self._filters[job.valley] if job.for_maps else np.zeros((0, 0))
        return self._hamiltonians[job.valley], _STEP * job.steps, weights

    def _vector(self, job: _Job, rows: slice) -> np.ndarray:
        block = self.setup.block
        if job.point is not None:
            return self._at_points[job.valley][job.point[0]].on(block, rows, job.point[1])
        values = self._bases[job.valley].vector(job.vector, rows)
        if job.for_maps or not layer_widths(self.setup.sheet.lattice):
            return values
        return values * np.outer(self._inside(0, block.rows[rows]), self._inside(1, block.columns))

    def _inside(self, axis: int, sites: range) -> np.ndarray:
        """Whether the DOS counts these global rows or columns."""
        lattice, (low, high) = self.setup.sheet.lattice, self.setup.interior[axis]
        centres = (lattice.x, lattice.y)[axis](np.asarray(sites, int), 1e-6).ravel()
        return (low <= centres) & (centres < high)

    def _collect(self, job: _Job) -> None:
        moments = self._recurrence.moments()[: self._moments.shape[-1]]
        if not np.abs(moments).max() <= 1.001 * moments[0]:
            raise RunError("the series has diverged. Please report this, with the deck")
        if job.point is not None:
            valleys = job.valley if self._point_valleys > 1 else slice(None)
            self._ldos_moments[job.point[0], valleys, job.point[1]] = moments / self._cell
        if job.for_dos:
            self._moments[job.valley, job.vector % _GROUPS] += moments
            self._in_group[job.valley, job.vector % _GROUPS] += 1
        for sums, field in zip(
            self._maps if job.for_maps else (), self._recurrence.filtered, strict=False
        ):
            for rows in field.block.slabs():
                values = field.read(rows)
                sums[job.valley, :, rows] += values.real**2 + values.imag**2
        self._map_vectors[job.valley] += job.for_maps

    def _sums(self) -> Arrays:
        return {
            "moments": self._moments,
            "vectors_in_group": self._in_group,
            "ldos_moments": self._ldos_moments,
            "map_vectors": self._map_vectors,
        }

    def _stored(self) -> Moments:
        scale, groups = self.setup.energy_scale, max(1, min(self._vectors, _GROUPS))
        centre, radius = np.transpose([(h.centre, h.radius) for h in self._hamiltonians]) * scale
        sums = self._moments[:, :groups], self._in_group[:, :groups], self._ldos_moments
        return Moments(*sums, centre, radius, np.array(self._basis))

    @cached_property
    def _cell(self) -> float:
        lattice = self.setup.sheet.lattice
        return lattice.cell_area if lattice.ny > 1 else lattice.dx

    def _moment_bytes(self, steps: float) -> int:
        return int(16 * _STEP * steps * len(self.setup.valleys) * (_GROUPS + 2 * len(self._points)))

    def _require_memory(self, is_gathered: bool) -> None:
        setup, node, valleys = self.setup, fullest_node(self.world), len(self.setup.valleys)
        fixed = setup.bytes_for(2, valleys)
        of_map = setup.bytes_for(1 + valleys / 2, 0) + 16 * self._basis * valleys * is_gathered
        of_maps = len(self._map_energies) * of_map + of_map * (len(self._map_energies) > 0)
        energies = POINTS_PER_BROADENING * (self._range[1] - self._range[0]) / self._broadening
        of_curves = _COPIES * self._moment_bytes(self._steps + energies / (8 * _STEP))
        self.memory = fixed + of_maps + of_curves
        if self.memory <= node.room:
            return
        lack, (nx, ny) = node.lack(self.memory), setup.block.shape
        maps = math.floor((node.room - fixed - of_curves) / of_map) - 1
        if share := largest_that_fits(lambda part: fixed + of_maps + part * of_curves <= node.room):
            wider = f"{1.05 * self._broadening / share:.2g} {setup.sheet.units.energy}".rstrip()
            fewer = ", or fewer points" * (len(self._points) > _GROUPS)
            raise InputError(
                f"this run {lack}. A broadening of {wider} would fit{fewer}", "spectrum.broadening"
            )
        if maps > 0:
            message = f"a run with {len(self._map_energies)} maps {lack}. {maps} of them would fit"
            raise InputError(message, "spectrum.map_energies")
        side = math.sqrt(node.room / self.memory) if ny > 1 else node.room / self.memory
        fewer = f"{int(0.9 * side * nx)} x {max(1, int(0.9 * side * ny))}"
        raise InputError(
            f"a {nx} x {ny} lattice {lack}. About {fewer} sites would fit, or use more nodes",
            "lattice.nx",
        )

    def _foreseen_warnings(self) -> list[str]:
        setup, scale = self.setup, self.setup.energy_scale
        energies, broadening = [*self._range, *self._map_energies], self._broadening / scale
        window = EnergyWindow(
            setup.sheet, setup.valleys, (min(energies) / scale, max(energies) / scale)
        )
        return [
            *window.warnings(setup.order, broadening),
            *window.edge_warnings(broadening, self._points, self._vectors > 0),
        ]


def _along(ends: np.ndarray, count: int) -> np.ndarray:
    """So many points from one end of a line to the other."""
    require_count(count, "spectrum.line_points", least=2, most=10**6)
    if len(ends) not in (0, 2) or (len(ends) and (ends[0] == ends[1]).all()):
        raise InputError(
            "must be the two ends of a line, such as (-10, 0), (10, 0)", "spectrum.line"
        )
    return np.linspace(ends[0], ends[1], count) if len(ends) else ends
