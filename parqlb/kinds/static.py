"""The static kinds, which have no time, share a sheet's Hamiltonians and one life cycle."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import Demand, Request
from parqlb.accuracy.survey import provisional
from parqlb.arguments import (
    checked_range,
    plural,
    real_rows,
    require_count,
    require_real,
    require_type,
)
from parqlb.diagnostics.energy_window import resolved_range, usual_range
from parqlb.diagnostics.memory import USUAL_RADIUS, Remedy
from parqlb.diagnostics.resolution import energy_text
from parqlb.errors import InputError
from parqlb.findings import Finding, Findings
from parqlb.kinds import KINDS
from parqlb.kinds.sites import (
    energy_ranges,
    recycle_temporaries,
    require_finite_fields,
    share_surface,
    sheet_attributes,
    strongest_term,
)
from parqlb.kinds.timing import seconds_of_operator, seconds_of_products
from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import refuse_motion
from parqlb.model.lattice import layer_widths
from parqlb.model.momenta import Momenta
from parqlb.model.sector import VALLEYS, Sector
from parqlb.model.sheet import Sheet
from parqlb.model.units import BOLTZMANN
from parqlb.operators.backend import Backend, Operator, foreseen_radius
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelBackend, stencil_bytes
from parqlb.operators.shared_noise import SharedNoise
from parqlb.operators.sparse import SparseBackend
from parqlb.operators.stencil import DEFAULT_ORDER, require_order
from parqlb.operators.vectors import RandomBasis
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.stopping import give_way
from parqlb.parallel.world import World
from parqlb.progress import Bar
from parqlb.runner.calculation import Arrays, Calculation

# The sparse backend takes about 0.2 µs for each site and product, and the kernel 4 to 10 s to
# compile. So it gets the problems that it ends within 2 s, if their matrices take under 20 MB each.
SPARSE_SITE_PRODUCTS, _SPARSE_SITES = 1e7, 8192
_SAMPLED_SITES = 64  # along each axis, for an estimate that takes milliseconds
_LONGEST_SIDE = 2**21  # sites; the plan itself holds some rows and columns whole
#: The sums of so many vectors are kept apart, and their scatter gives an error that is good to 9%.
#: Those of further vectors are added to them in turn.
GROUPS = 64
_LARGEST = 1e30  # of an energy or a wave number, whose squares must not overflow


class StaticSetup:
    """A sheet on the ranks' blocks, with the Hamiltonian of each valley that is asked for.

    The constructor is quick on any grid. Methods are collective unless they say otherwise.
    """

    def __init__(
        self,
        sheet: Sheet,
        world: World,
        valley: str = "both",
        order: int = DEFAULT_ORDER,
        request: Request | None = None,
        momenta: Momenta | None = None,
        noise_grid: tuple[int, int] | None = None,
        is_trial: bool = False,
    ) -> None:
        require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
        refuse_motion(sheet.moving_keys, "a static calculation")
        require_order(order)
        if not isinstance(valley, str) or valley not in VALLEYS:
            raise InputError(f"must be K, Kp or both, not {valley!r:.60}", "run.valley")
        for key, count in zip(("lattice.nx", "lattice.ny"), sheet.lattice.shape, strict=True):
            require_count(count, key, most=_LONGEST_SIDE)
        self.sheet, self.world, self.order = sheet, world, int(order)
        self._valley = valley
        self.request, self.momenta = request or Request(), momenta or Momenta()
        #: In a trial, the grid on which random vectors are drawn, to be the same on any other.
        self.noise_grid = noise_grid
        #: Whether it serves a trial, which may take the quickest method whatever bits that gives.
        self.is_trial = is_trial
        self.valleys: tuple[int, ...] = VALLEYS[valley]
        self.block = decompose(sheet.lattice.shape, world)
        filters = self.request.filters_fields, self.request.filters_kinetics
        # A chosen grid will filter a pole, so the estimates before that must not refuse it.
        self._cells = CellFields(sheet, is_checked=not self.request.chooses_grid)
        self.hamiltonians = [
            Hamiltonian(Sector(sheet, v), self.order, self._cells, *filters) for v in self.valleys
        ]
        #: The number of components on a site, and that of the states in a valley.
        self.components, self.size = self.hamiltonians[0].components, self.hamiltonians[0].size
        self.energy_scale = sheet.units.energy_scale
        #: The energy k_B T of one unit of temperature.
        self.boltzmann = BOLTZMANN if sheet.units.name == "physical" else 1.0
        self.compile_seconds = 0.0
        self.share(self.block)

    def share(self, block: Block) -> None:
        """Hand this rank the part of a file's or a relaxed surface that lies on `block`."""
        share_surface(self.sheet, replace(block, world=self.world), self.order // 2)

    def examine(self) -> dict[str, Any]:
        """Refuse a sheet that cannot run, and return its attributes."""
        recycle_temporaries()
        require_finite_fields(self.sheet, self.block, self.request.filters_fields)
        found = sheet_attributes(self.sheet, self.block)
        return found | {
            "order": self.order,
            "valley": self._valley,
            "k_grid": np.array(self.momenta.counts),
            "interior": np.ravel(self.interior),
        }

    @property
    def interior(self) -> list[tuple[float, float]]:
        """The box without the layers of its absorbing boundaries, along x and y."""
        lattice, layers = self.sheet.lattice, layer_widths(self.sheet.lattice)
        halves = (
            side / 2 - layers.get(axis, 0) for axis, side in enumerate((lattice.lx, lattice.ly))
        )
        return [(-half, half) for half in halves]

    @property
    def size_key(self) -> str:
        """The key to blame for too many sites."""
        nx, ny = self.block.shape
        return "lattice.ny" if ny > nx else "lattice.nx"

    @property
    def time_reverses_valleys(self) -> bool:
        """Whether time reversal gives the results of one valley from those of the other."""
        return self.hamiltonians[0].sector.time_reverse is not None

    def coordinates(self) -> dict[str, np.ndarray]:
        """Return the datasets that label the axes of the sites and, if need be, the components."""
        lattice, sector = self.sheet.lattice, self.hamiltonians[0].sector
        x, y = lattice.x(range(lattice.nx)).ravel(), lattice.y(range(lattice.ny)).ravel()
        labels = {"component": np.array(sector.components, "S")} if sector.cones > 1 else {}
        return {"x": x, "y": y} | labels

    def bytes_for(self, vectors: float, operators: int) -> float:
        """Return the memory of so many vectors and operators, on the largest block."""
        hamiltonian = self.hamiltonians[0]
        if hamiltonian.sector.cones > 1:
            return SparseBackend.bytes_for(hamiltonian, vectors, operators)
        with self.world.together():
            return stencil_bytes(hamiltonian, self.block, vectors, operators)

    def hamiltonians_on(self, block: Block) -> list[Hamiltonian]:
        """Return each valley's Hamiltonian for a block. Only that block's ranks take part."""
        first = self.hamiltonians[0].on_block(block)
        return [replace(first, sector=each.sector) for each in self.hamiltonians]

    def backend(self, block: Block, filters: int, products: float = math.inf) -> Backend[Any]:
        """Return the backend that suits about so many `products`, for the ranks of a block."""
        if self._is_sparse(products):
            return SparseBackend(block, self.components, filters)
        return KernelBackend(block, self.order, filters)

    def seconds(self, products: float, operators: float) -> float:
        """Foresee one core's time for so many products, and for setting up so many operators."""
        sites, is_sparse = self.size / 2, self._is_sparse(products)
        of_operators = operators * seconds_of_operator(sites, is_sparse)
        return seconds_of_products(sites, products, is_sparse) + of_operators

    def _is_sparse(self, products: float) -> bool:
        sites = math.prod(self.block.shape)
        is_small = sites <= _SPARSE_SITES and sites * products <= SPARSE_SITE_PRODUCTS
        return is_small or self.hamiltonians[0].sector.cones > 1  # the kernels take one cone

    def random_vectors(
        self, hamiltonian: Hamiltonian, block: Block, seed: int
    ) -> RandomBasis | SharedNoise:
        """Return the random vectors of a sector. In a trial they are the same on every grid."""
        if self.noise_grid is not None:
            return SharedNoise(hamiltonian, block, seed, self.noise_grid)
        return RandomBasis(hamiltonian, block, seed)

    def operator(
        self, backend: Backend[Any], hamiltonian: Hamiltonian, centre: float | None = None
    ) -> Operator:
        """Return a backend's operator with a tight radius, and count the time of compiling it."""
        operator = backend.operator(hamiltonian, centre)
        self.compile_seconds += operator.compile_seconds
        return backend.tighten(operator)

    def rough_spectrum(self) -> tuple[float, float]:
        """Estimate the spectrum's centre and radius from a few sites, in internal units."""
        of_k = Hamiltonian(Sector(self.sheet, +1), self.order, self._cells)
        bounds = self.world.on_root(lambda: of_k.bounds(_SAMPLED_SITES))
        return bounds.centre, foreseen_radius(bounds.likely_radius)

    def sharpness(self, radius: float, broadening: float) -> float:
        """Return how many broadenings the spectrum would span if its fields were ordinary."""
        return min(radius, USUAL_RADIUS / self._cell) / broadening

    def weaker_field(self, memory: Callable[[float], float]) -> Remedy:
        """Return the remedy that weakens the strongest term of H, which widens the spectrum."""
        sheet, shape = self.sheet, self.block.shape
        rows, columns = (np.arange(0, count, -(-count // _SAMPLED_SITES)) for count in shape)
        places = sheet.lattice.x(rows), sheet.lattice.y(columns)
        key, size = self.world.on_root(lambda: strongest_term([energy_ranges(sheet, *places)]))
        text = f"This key gives energies of about {energy_text(sheet, size)}: check its units. "
        return Remedy(
            key,
            size * self._cell / USUAL_RADIUS,
            memory,
            lambda share: text + f"Up to {energy_text(sheet, share * size)}",
        )

    @property
    def _cell(self) -> float:
        lattice = self.sheet.lattice
        return min(lattice.dx, lattice.dy)

    def default_range(self, broadening: float, margin: float = 0.0) -> list[float]:
        """Return the energies that the grid resolves, to three digits of their width.

        The range leaves a `margin` at each end, as far as there is room. A grid that is chosen
        follows the range, which then follows the broadening.
        """
        scale = self.energy_scale
        resolved = partial(resolved_range, self.sheet, self.order, broadening / scale)
        if self.request.chooses_grid:
            resolved, margin = partial(usual_range, provisional(self.sheet), broadening / scale), 0
        ends = scale * np.array(self.world.on_root(resolved))
        ends += np.array([1, -1]) * min(margin, 0.4 * np.ptp(ends))
        return ends.round(2 - math.floor(math.log10(np.ptp(ends) / 2))).tolist()


def as_numbers(values: Any, wanted: str, key: str) -> np.ndarray:
    """Return a key's list of energies or wave numbers, or refuse it as not what is `wanted`."""
    numbers = real_rows(values, 1, wanted, key)[:, 0]
    if np.any(np.abs(numbers) > _LARGEST):
        raise InputError(f"must lie within ±{_LARGEST:g}, not {values!r:.60}", key)
    return numbers


def as_range(values: Any, key: str) -> tuple[float, float]:
    """Return a key's two rising energies, or refuse them."""
    ends = checked_range(values, key)
    as_numbers(ends, "two energies", key)
    return ends


class StaticCalculation(Calculation):
    """A calculation that is made from a sheet and from the keys of its section of the deck.

    Its constructor checks the keys, and is quick. Then comes `examine`, at which `--check` ends,
    and then `start`. All three are collective.
    """

    kind: ClassVar[str]
    #: The bytes that a rank will need, as far as can be foreseen.
    memory: float

    def __init__(self, setup: StaticSetup) -> None:
        self.setup, self.world = setup, setup.world
        self.findings = Findings(is_issued=self.world.is_root)
        self._attributes: dict[str, Any] = {}
        self._step = 0
        #: The measured errors of a grid and of momenta that were chosen, once the run is at its
        #: end. They have the names and the shapes of the `readings` of its pilot.
        self.measured_errors: Arrays = {}
        #: Measures those errors and checks what was given, at the end of a run that is no trial.
        self.review: Callable[[StaticCalculation], None] = lambda run: None
        self.accuracy = setup.request.accuracy or KINDS[self.kind].accuracy

    @property
    def step(self) -> int:
        return self._step

    def examine(self, is_gathered: bool = False) -> None:
        """Refuse what cannot run or fit, and warn. `is_gathered`: each rank gets all results."""
        self.require_memory(is_gathered)
        self.examine_sheet()
        self.findings.add(self.world.on_root(self._foreseen_warnings))

    def seam_warnings(self) -> list[Finding]:
        """Return what `examine` would say of a jump at a seam."""
        return [each for each in self.world.on_root(self._foreseen_warnings) if each.code == "seam"]

    def remarks(self) -> list[str]:
        """Return what is worth knowing of the sheet but casts no doubt on the results."""
        return []

    def examine_sheet(self) -> None:
        self._attributes = self.setup.examine()

    def advance_to_end(self) -> None:
        """Take all the steps that are left, unless the runner's job is to stop."""
        trial = "a trial on {} x {} points".format(*self.setup.block.shape)
        with Bar(trial if self.setup.is_trial else self.kind) as bar:
            while self.step < self.target:
                give_way(self.world)
                self.advance(min(self.batch, self.target - self.step))
                bar.show(self.step, self.target)

    def conclude(self) -> None:
        self.review(self)

    def add_errors(self, errors: Arrays) -> None:
        """Add the measured errors of one cause to those of the others."""
        for name, values in errors.items():
            self.measured_errors[name] = self.measured_errors.get(name, 0) + values

    @property
    def method(self) -> str:
        """The words that follow the kind in the first line that a run prints."""
        return f"at order {self.setup.order}"

    def one_thread(self) -> AbstractContextManager[Any]:
        """Keep BLAS to one thread, or each rank would start one for every core of the node."""
        if self.world.size == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    def demand(self) -> Demand | None:
        """Return what it asks of the grid, or None if it measures its errors by itself."""
        return None

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        """Return the keys that differ in a cheaper calculation which shows the same errors.

        They may include "valley". The pilot shows the error of the grid, or else that of the box.
        With no keys the calculation is its own pilot, and the last trial becomes the run.
        """
        return {}

    @property
    def is_like_its_pilot(self) -> bool:
        """Whether the pilot of the grid has keys, and yet would only repeat it on its own grid."""
        return False

    def readings(self) -> Readings:
        """Return the values whose errors are wanted, once the run is at its end. Collective."""
        raise NotImplementedError

    def seconds(self) -> float:
        """Foresee the time that one core takes, without compiling. The same on every rank."""
        return 0.0

    @abstractmethod
    def start(self) -> None:
        """Allocate and compile."""

    @abstractmethod
    def work(self) -> str:
        """Return a line that tells the user what is to be done."""

    @abstractmethod
    def require_memory(self, is_gathered: bool) -> None:
        """Set `memory`, or raise an InputError that says what would fit."""

    @abstractmethod
    def _foreseen_warnings(self) -> list[Finding]:
        """Return what can be foreseen to spoil the results. Only rank 0 calls this."""

    def attributes(self) -> dict[str, Any]:
        own: dict[str, Any] = {"calculation": self.kind}
        if chosen := self.setup.request.chosen:
            own |= {"accuracy": self.accuracy, "chosen": " ".join(chosen)}
        return self._attributes | own | self.findings.attributes()

    def in_memory(self) -> tuple[Arrays, Mapping[str, Any]]:
        """Run to the end, and give every rank the datasets and attributes of the results file."""
        self.examine(is_gathered=True)
        if not self.step:  # or else it has been a trial
            self.start()
        self.advance_to_end()
        self.conclude()
        datasets = self.results()
        datasets |= {name: each.gathered() for name, each in self.large_results(True).items()}
        ending = {"finished": True, "step": self.step, "target_step": self.target}
        return datasets, self.attributes() | ending


class TraceCalculation(StaticCalculation):
    """A calculation that takes traces over random vectors, with each level broadened.

    Further vectors can be added when it resumes. A whole basis of them makes the traces exact.
    """

    def __init__(
        self, setup: StaticSetup, broadening: float, vectors: int, seed: int, fewest: int
    ) -> None:
        super().__init__(setup)
        self.length_key, key = f"{self.kind}.vectors", f"{self.kind}.broadening"
        require_real(broadening, key, positive=True)
        if not 1 / _LARGEST < broadening < _LARGEST:
            raise InputError(f"must be between 1e-30 and 1e30, not {broadening!r}", key)
        require_count(vectors, self.length_key, least=fewest)
        require_count(seed, f"{self.kind}.seed", least=0)
        self._broadening, self._seed = float(broadening), int(seed)
        self._vectors = min(int(vectors), setup.size)

    def _choose_range(self, energy_range: Any, margin: float = 0.0) -> tuple[float, float]:
        """Return the range that was given, or else what the grid resolves less a `margin`."""
        if energy_range is None:
            energy_range = self.setup.default_range(self._broadening, margin)
        return as_range(energy_range, f"{self.kind}.energy_range")

    def _refuse_fewer_vectors(self, attributes: Mapping[str, Any]) -> None:
        if attributes["vectors"] > self._vectors:
            message = f"the run has {attributes['vectors']} already, and can only get more"
            raise InputError(message, self.length_key)

    @property
    def _vectors_text(self) -> str:
        text = plural(self._vectors, "random vector")
        return f"{text}, which make a whole basis" if self._vectors == self.setup.size else text
