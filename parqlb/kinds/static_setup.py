"""The set-up that all static kinds share: a sheet on the ranks' blocks, and its Hamiltonians."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parqlb.accuracy.request import Request
from parqlb.accuracy.survey import provisional
from parqlb.arguments import (
    require_count,
    require_type,
)
from parqlb.diagnostics.energy_window import resolved_range, usual_range
from parqlb.diagnostics.memory import USUAL_RADIUS, Remedy
from parqlb.diagnostics.resolution import energy_text
from parqlb.errors import InputError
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
from parqlb.parallel.decomposition import Block, survey_block
from parqlb.parallel.world import World

# The sparse backend takes about 0.2 µs for each site and product, and the kernel 4 to 10 s to
# compile. So it gets the problems that it ends within 2 s, if their matrices take under 20 MB each.
SPARSE_SITE_PRODUCTS, _SPARSE_SITES = 1e7, 8192
_SAMPLED_SITES = 64  # along each axis, for an estimate that takes milliseconds
_LONGEST_SIDE = 2**21  # sites; the plan itself holds some rows and columns whole
#: The sums of so many vectors are kept apart, and their scatter gives an error that is good to 9%.
#: Those of further vectors are added to them in turn.
GROUPS = 64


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
        self.stencil = self.request.stencil(self.order)
        #: In a trial, the grid on which random vectors are drawn, to be the same on any other.
        self.noise_grid = noise_grid
        #: Whether it serves a trial, which may take the quickest method whatever bits that gives.
        self.is_trial = is_trial
        self.valleys: tuple[int, ...] = VALLEYS[valley]
        self.block = survey_block(sheet.lattice.shape, world)
        filters = self.request.filters_fields, self.request.filters_kinetics
        # A chosen grid will filter a pole, so the estimates before that must not refuse it.
        self._cells = CellFields(sheet, is_checked=not self.request.chooses_grid)
        self.hamiltonians = [
            Hamiltonian(Sector(sheet, v), self.stencil, self._cells, *filters) for v in self.valleys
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
            **self.stencil.attributes(),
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

    def bytes_for(self, vectors: float, operators: int, block: Block | None = None) -> float:
        """Return the memory of so many vectors and operators, on the largest block."""
        hamiltonian = self.hamiltonians[0]
        if hamiltonian.sector.cones > 1:
            return SparseBackend.bytes_for(hamiltonian, vectors, operators)
        with self.world.together():
            return stencil_bytes(hamiltonian, block or self.block, vectors, operators)

    def hamiltonians_on(self, block: Block) -> list[Hamiltonian]:
        """Return each valley's Hamiltonian for a block. Only that block's ranks take part."""
        first = self.hamiltonians[0].on_block(block)
        return [replace(first, sector=each.sector) for each in self.hamiltonians]

    def backend(self, block: Block, filters: int, products: float = math.inf) -> Backend[Any]:
        """Return the backend that suits about so many `products`, for the ranks of a block."""
        if self.is_sparse(products):
            return SparseBackend(block, self.components, filters)
        return KernelBackend(block, self.stencil, filters)

    def seconds(self, products: float, operators: float) -> float:
        """Foresee one core's time for so many products, and for setting up so many operators."""
        sites, is_sparse = self.size / 2, self.is_sparse(products)
        of_operators = operators * seconds_of_operator(sites, is_sparse)
        precision = self.stencil.precision
        return seconds_of_products(sites, products, is_sparse, precision) + of_operators

    def is_sparse(self, products: float) -> bool:
        """Tell whether so many products are taken with sparse matrices."""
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
        of_k = Hamiltonian(Sector(self.sheet, +1), self.stencil, self._cells)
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
        resolved = partial(resolved_range, self.sheet, self.stencil, broadening / scale)
        if self.request.chooses_grid:
            resolved, margin = partial(usual_range, provisional(self.sheet), broadening / scale), 0
        ends = scale * np.array(self.world.on_root(resolved))
        ends += np.array([1, -1]) * min(margin, 0.4 * np.ptp(ends))
        return ends.round(2 - math.floor(math.log10(np.ptp(ends) / 2))).tolist()
