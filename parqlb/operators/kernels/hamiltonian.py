"""One valley's Hamiltonian on one rank's block, applied as Chebyshev's recurrence."""

import copy
import functools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.compiler.alignment import LINE
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.model.cells import CellFields
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.kernels.job import (
    BAND,
    MOST_PRODUCTS,
    PROBES,
    SERIES,
    Job,
    Region,
    make_scratch,
)
from parqlb.operators.kernels.tables import Built, Tables, build_tables, table_bytes_per_site
from parqlb.operators.stencil import Coefficients
from parqlb.parallel.decomposition import Block

_KERNEL = "parqlb.operators.kernels.products:run_products"
_UNUSED = pack(np.zeros((2, 0))), pack(np.zeros((2, PROBES)))  # the weights and sums of a product
_THIN = 3 * LINE  # columns; on fewer, the ends of the rows cost more than their middles
# Rows and columns. The few MB that a pass has in flight stay in the cache, and a strip in L1.
_TILE_OF_A_PASS, _TILE_OF_A_PRODUCT = (16, 256), (96, 256)
_CACHED_SITES = 50_000  # on a block of up to so many, frames cost more than a pass saves
_SIDE_PER_PRODUCT = 3 * BAND  # of a block, for each in a pass; or else the frames would dominate


def stencil_layout(block: Block, order: int) -> Layout:
    """The whole lattice's shape says which way the rows run, for that changes the last bits."""
    (nx, ny), depth = block.shape, order // 2
    is_thin = ny == 1 or ny < min(_THIN, nx)
    return Layout(block, depth, transposed=is_thin, depth_y=depth * (ny > 1), lags=False)


def stencil_bytes(sheet: Sheet, block: Block, order: int, fields: float, hamiltonians: int) -> int:
    """Of so many fields and sets of tables, on the largest block."""
    largest = replace(block, position=(block.grid[0] - 1, block.grid[1] - 1))
    layout = stencil_layout(largest, order)
    tables = table_bytes_per_site(Coefficients(CellFields(sheet), +1))
    return int(layout.height * layout.width * (32 * fields + hamiltonians * tables))


def products_in_a_pass(block: Block) -> int:
    """A divisor of `MEASURE_EVERY`, and the same on all ranks."""
    sides = block.smallest(0), block.smallest(1)
    most = min(sides) // _SIDE_PER_PRODUCT if sides[0] * sides[1] > _CACHED_SITES else 1
    return next(count for count in (MOST_PRODUCTS, 4, 3, 2, 1) if count <= max(most, 1))


class Hamiltonian:
    """H̃ = (H − `centre`) / `radius` has its spectrum within [−1, 1], by a rigorous bound.

    It acts on fields of its `layout`, which hold (det g)^(1/4) Ψ. `probes` has the number, the
    local row and the local column of each. The constructor and `recur` are collective.
    """

    def __init__(
        self, coefficients: Coefficients, order: int, block: Block, probes: np.ndarray
    ) -> None:
        self.layout = layout = stencil_layout(block, order)
        built = self._build(coefficients, order)
        self.centre, self.radius, self.crossing_rate = (
            built.centre,
            built.radius,
            built.crossing_rate,
        )
        #: The radius if the axes commuted, which is close to the true one but is no bound.
        self.likely_radius = built.likely_radius
        self._bound = built.radius  # `radius` itself may be tightened
        rows, columns = layout.own_rows, layout.own_columns
        self._whole = Region(rows.start, rows.stop, columns.start, columns.stop)
        self._together = products_in_a_pass(block)
        self._tile = _TILE_OF_A_PASS if self._together > 1 else _TILE_OF_A_PRODUCT
        self._is_alone = block.world.size == 1 and self._together == 1
        is_cut = block.grid[layout.axes[0]] > 1
        self._overlaps = (
            is_cut and block.smallest(layout.axes[0]) >= (2 * self._together + 4) * BAND
        )

        scratch = make_scratch(*self._tile)
        probes = probes[:, [0, *(1 + axis for axis in layout.axes)]] + [
            0,
            rows.start,
            columns.start,
        ]
        self._cells = coefficients.cells.sheet.lattice.dx, coefficients.cells.sheet.lattice.dy
        self._scratch, self._probes, self.compile_seconds = scratch, probes, 0.0
        self._use(built.of_h, built.of_wilson)

    def _build(self, coefficients: Coefficients, order: int) -> Built:
        return build_tables(coefficients, order, self.layout)

    def _use(self, of_h: Tables, of_wilson: Tables) -> None:
        """Their types pick the kernel. Collective."""
        self.site_tables = of_h.on_every_site()
        self._fixed = pack((of_h, of_wilson, self._scratch, self._probes))
        started, planes = time.perf_counter(), np.zeros((1, 4, 1))
        example = (
            (*[planes] * 4, self._probes),
            self._fixed,
            self._job(range(0), self._whole, SERIES),
            planes[0],
            planes[0],
        )
        self._kernel = compile_kernel(_KERNEL, example, self.layout.block.world)
        self.compile_seconds += time.perf_counter() - started

    def kinetic(self) -> "Hamiltonian":
        """H without U and M, about the centre 0. It shares the tables."""
        of_h, of_wilson = self._fixed.value[:2]
        return self._with(of_h._replace(diagonal=of_wilson.diagonal), self._bound)

    def commutator(self, axis: int) -> "Hamiltonian":
        """[H, x] or [H, y], which is −i times the velocity. It serves `multiply` alone."""
        of_h, of_wilson = self._fixed.value[:2]
        return self._with(of_h.commutator(axis, self._cells[axis], of_wilson), 2.0)

    def multiply(self, terms: tuple[SpinorField, SpinorField], fields: Packed) -> None:
        """Put 2 H̃ times the second of `terms` into the first. `fields` is from `bind`."""
        terms[0].clear()
        self.recur(terms, fields, range(1, 2), *_UNUSED, 0)

    def _with(self, tables: Tables, radius: float) -> "Hamiltonian":
        other = copy.copy(self)
        other._fixed = pack((tables, *self._fixed.value[1:]))
        other.centre, other.radius = 0.0, radius
        return other

    def bind(self, *fields: SpinorField) -> Packed:
        """The even terms, the odd terms, their sum and the bra, as `recur` takes them."""
        arrays = [field.padded for field in fields]
        return self.bind_arrays(arrays, arrays)

    def bind_arrays(self, arrays: list[np.ndarray], used: list[np.ndarray]) -> Packed:
        """The same for the padded arrays, of which a product reads the fields in `used`."""
        streams = {
            (array.ctypes.data + plane * array.strides[1], array.strides[0])
            for array in (used + self.site_tables) * (self._together > 1)
            for plane in range(array.shape[1])
        }
        return pack((*arrays, np.array(sorted(streams), np.int64).reshape(-1, 2)))

    def recur(
        self,
        terms: tuple[SpinorField, SpinorField],
        fields: Packed,
        products: range,
        weights: np.ndarray | Packed,
        sums: np.ndarray | Packed,
        filters: int = SERIES,
    ) -> None:
        """Product n makes T_(n+1) from T_n and T_(n−1). `Series` says what the arguments are."""
        arguments, first = (pack(weights), pack(sums)), products.start

        def take(products: range, region: Region) -> None:
            self._kernel(fields, self._fixed, self._job(products, region, filters), *arguments)

        if self._is_alone:
            take(products, self._whole)
            return
        while first < products.stop:
            stop = min(first + self._together - first % self._together, products.stop)
            self._pass(terms, range(first, stop), take)
            first = stop

    def _pass(
        self,
        terms: tuple[SpinorField, SpinorField],
        products: range,
        take: Callable[[range, Region], None],
    ) -> None:
        """All `products` on the inner sites, and then one by one on the frames that they leave."""
        (across, along), whole = self.layout.axes, self._whole
        inner = (
            whole._replace(low=whole.low + BAND, high=whole.high - BAND)
            if self._overlaps
            else whole
        )
        for k, n in enumerate(products):
            source = terms[n % 2]
            source.exchange(along)
            finish = source.start_exchange(across)
            if k == 0 and self._overlaps:  # the inner rows go while the messages travel
                take(products, inner)
            finish()
            if k == 0 and not self._overlaps:
                take(products, inner)
            for part in whole.frame(inner.inner(k)):
                take(range(n, n + 1), part)

    def _job(self, products: range, region: Region, filters: int) -> Packed:
        scale = 2 / self.radius
        return _packed_job(
            products.start, products.stop, region, self._tile, self._is_alone, scale, filters
        )


@functools.lru_cache(maxsize=2048)
def _packed_job(*values: Any) -> Packed:
    """On a small block, packing takes longer than a product."""
    return pack(Job(*values))
