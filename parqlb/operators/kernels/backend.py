"""The backend of compiled kernels, which multiplies one Dirac cone by H on each rank's block."""

import copy
import functools
import struct
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parqlb.compiler.alignment import LINE
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.operators.backend import Backend, Operator, moved_to
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.job import (
    BAND,
    MOST_PRODUCTS,
    PROBES,
    SERIES,
    ProductBatch,
    Region,
    make_scratch,
)
from parqlb.operators.kernels.momentum import Column, with_turned_links
from parqlb.operators.kernels.tables import Built, Tables, build_tables, table_numbers_per_site
from parqlb.operators.rounding import require_range
from parqlb.operators.stencil import SINGLE, Stencil
from parqlb.operators.vectors import ALL_ROWS
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import get_world

_KERNEL = "parqlb.operators.kernels.products:run_products"
_UNUSED = pack(np.zeros((2, 0))), pack(np.zeros((2, PROBES)))  # the weights and sums of a product
_NO_PROBES = np.zeros((0, 3), np.int64)
# The following sizes were tuned with tools/benchmark.py. They change only the round-off.
_THIN = 3 * LINE  # columns; on fewer, the ends of the rows cost more than their middles
# The ends of a row cost as much as 27 columns in single precision. So up to this many columns, the
# rows run along x if that side is longer by this factor, which the grids of a ladder agree on.
_THIN_IN_SINGLE, _LONGER = 256, 1.5
# The rows and columns of a tile. The few MB that a pass has in flight stay in the cache.
_TALL_TILE, _WIDE_TILE = (96, 256), (32, 512)
_ROWS_OF_A_PASS, _LINES_OF_A_PASS = 16, 32
# Up to so many cache lines in a plane, a block stays in the L3 cache, and frames cost more than a
# pass saves. That holds for two ranks; where more share the cache, passes begin sooner.
_CACHED_LINES, _CROWDED = 16_000, 0.4
_LAGS_PER_PRODUCT = 3  # in a block's side, for each in a pass; or else the frames would dominate


def stencil_layout(block: Block, stencil: Stencil) -> Layout:
    """Return a block's layout. The whole grid decides which way rows run, as that changes bits."""
    (nx, ny), depth = block.shape, stencil.order // 2
    is_thin = ny == 1 or ny < min(_THIN, nx)
    dtype: type = float
    if stencil.precision == SINGLE:
        is_thin, dtype = is_thin or ny < min(_THIN_IN_SINGLE, nx / _LONGER), np.float32
    return Layout(block, depth, is_thin, depth_y=depth * (ny > 1), lags=False, dtype=dtype)


def stencil_bytes(hamiltonian: Hamiltonian, block: Block, fields: float, operators: int) -> int:
    """Return the memory of so many fields and sets of tables, on the largest block."""
    largest = replace(block, position=(block.grid[0] - 1, block.grid[1] - 1))
    layout = stencil_layout(largest, hamiltonian.stencil)
    numbers = 4 * fields + operators * table_numbers_per_site(hamiltonian)
    return int(layout.height * layout.width * numbers * np.dtype(layout.dtype).itemsize)


def products_in_a_pass(layout: Layout) -> int:
    """Return how many products share a pass over memory: a divisor of `MEASURE_EVERY`."""
    rows, columns = (layout.block.smallest(axis) for axis in layout.axes)
    lines, cached = columns / layout.line, _CACHED_LINES * (_CROWDED if get_world().size > 2 else 1)
    most = min(rows / BAND, lines) // _LAGS_PER_PRODUCT if rows * lines > cached else 1
    return next(count for count in (MOST_PRODUCTS, 4, 3, 2, 1) if count <= max(most, 1))


class KernelOperator(Operator):
    """The tables of a Hamiltonian on a block, and the kernel that is compiled for their shapes.

    It acts on fields of its `layout`, which hold (det g)^(1/4) Ψ. `probes` has the number, the
    local row and the local column of each. The constructor and `recur` are collective.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        block: Block,
        probes: np.ndarray = _NO_PROBES,
        centre: float | None = None,
    ) -> None:
        self.hamiltonian = hamiltonian
        self.layout = layout = stencil_layout(block, hamiltonian.stencil)
        require_range(hamiltonian.stencil, hamiltonian.sheet.lattice)
        built = self._build(centre)
        self.centre, self.radius, self.likely_radius = built.bounds
        self.crossing_rate = built.crossing_rate
        self._bound = self.radius  # `radius` itself may be tightened
        rows, columns = layout.own_rows, layout.own_columns
        self._whole = whole = Region(rows.start, rows.stop, columns.start, columns.stop)
        self._together = products_in_a_pass(layout)
        of_a_pass = _ROWS_OF_A_PASS, _LINES_OF_A_PASS * layout.line
        of_a_product = _TALL_TILE if columns.stop - columns.start <= _TALL_TILE[1] else _WIDE_TILE
        self._tile = of_a_pass if self._together > 1 else of_a_product
        self._is_alone = block.world.size == 1 and self._together == 1
        is_cut = block.grid[layout.axes[0]] > 1
        self._overlaps = (
            is_cut and block.smallest(layout.axes[0]) >= (2 * self._together + 4) * BAND
        )
        inset = BAND * self._overlaps
        self._inner = inner = whole._replace(low=whole.low + inset, high=whole.high - inset)
        self._frames = [whole.frame(inner.inner(k, layout.line)) for k in range(self._together)]

        self._scratch = make_scratch(*self._tile, layout.dtype)
        corner = np.array([0, rows.start, columns.start])
        self._probes = probes[:, [0, *(1 + axis for axis in layout.axes)]] + corner
        self._variant: list[int] = []
        self._use(built.of_h, built.of_wilson)

    def _build(self, centre: float | None) -> Built:
        return build_tables(self.hamiltonian, self.layout, centre)

    def _use(self, of_h: Tables, of_wilson: Tables) -> None:
        """Take these tables, and the kernel that their types call for. The call is collective."""
        self.site_tables = of_h.on_every_site()
        self._fixed = pack((of_h, of_wilson, self._scratch, self._probes))
        if not self.layout.block.world.max(of_h.variant() != self._variant):
            return
        self._variant = of_h.variant()
        started, planes = time.perf_counter(), self.layout.zeros(fields=0)
        example = (
            (*[planes] * 4, planes[None], self._probes),
            self._fixed,
            self._job(range(0), self._whole, SERIES),
            *_UNUSED,
        )
        self._kernel = compile_kernel(_KERNEL, example, self.layout.block.world)
        self.compile_seconds += time.perf_counter() - started

    def neutral(self) -> "KernelOperator":
        of_h, of_wilson = self._fixed.value[:2]
        tables = of_h._replace(diagonal=of_wilson.diagonal, lower=of_wilson.lower)
        return self._with(tables, self._bound)

    def commutator(self, axis: int) -> "KernelOperator":
        (of_h, of_wilson), lattice = self._fixed.value[:2], self.hamiltonian.sheet.lattice
        # At the radius 2, the recurrence's 2 H̃ is the operator itself.
        return self._with(of_h.commutator(axis, (lattice.dx, lattice.dy)[axis], of_wilson), 2.0)

    def at_momentum(self, kx: float, ky: float) -> "KernelOperator":
        """Only a momentum that adds a table, or an axis to one, calls for another kernel."""
        sheet, other = self.hamiltonian.sheet, copy.copy(self)
        step = np.subtract((kx, ky), sheet.bloch_momentum)
        tables = with_turned_links(self._fixed.value[:2], self.layout, sheet.lattice, step)
        if sheet.lattice.ny == 1 and step[1]:
            tables, (_, other._bound, other.likely_radius) = self._column.after(
                step[1], tables, self.centre
            )
        vars(other).pop("_column", None)
        other.hamiltonian, other.radius = moved_to(self.hamiltonian, kx, ky), other._bound
        other.compile_seconds = 0.0
        other._use(*tables)
        return other

    @functools.cached_property
    def _column(self) -> Column:
        return Column(self.hamiltonian, self.layout)

    def _with(self, tables: Tables, radius: float) -> "KernelOperator":
        other = copy.copy(self)
        other._fixed = pack((tables, *self._fixed.value[1:]))
        other.centre, other.radius = 0.0, radius
        return other

    def bind(self, *fields: SpinorField, kept: np.ndarray | None = None) -> Packed:
        """Pack the even terms, the odd terms, their sum and the bra, as `recur` takes them.

        `kept` is a stack of an even number of fields. A series copies term n to field n, modulo
        that number.
        """
        arrays = [field.padded for field in fields]
        return self.bind_arrays(arrays, arrays, kept)

    def bind_arrays(
        self, arrays: list[np.ndarray], used: list[np.ndarray], kept: np.ndarray | None = None
    ) -> Packed:
        """Pack padded arrays for `recur`, with the addresses in `used` that it should prefetch."""
        if any(array.dtype != self.layout.dtype for array in arrays):
            raise TypeError("the fields have another precision than the operator")
        streams = {
            (array.ctypes.data + plane * array.strides[1], array.strides[0])
            for array in (used + self.site_tables) * (self._together > 1)
            for plane in range(array.shape[1])
        }
        kept = arrays[0][None][:0] if kept is None else kept
        return pack((*arrays, kept, np.array(sorted(streams), np.int64).reshape(-1, 2)))

    def recur(
        self,
        terms: tuple[SpinorField, SpinorField],
        fields: Packed,
        products: range,
        weights: np.ndarray | Packed,
        sums: np.ndarray | Packed,
        filters: int = SERIES,
    ) -> None:
        """Take some products, of which number n makes T_(n+1) from T_n and T_(n−1)."""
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
        """Take all `products` on the inner sites, and then one by one on the frames around them."""
        (across, along), inner = self.layout.axes, self._inner
        for k, n in enumerate(products):
            source = terms[n % 2]
            source.exchange(along)
            finish = source.start_exchange(across)
            if k == 0 and self._overlaps:  # the inner rows go while the messages travel
                take(products, inner)
            finish()
            if k == 0 and not self._overlaps:
                take(products, inner)
            for part in self._frames[k]:
                take(range(n, n + 1), part)

    def _job(self, products: range, region: Region, filters: int) -> Packed:
        first = products.start, products.stop
        rest = _packed_once(region, self._tile, self._is_alone, 2 / self.radius, filters)
        return Packed(ProductBatch(*first, *rest.value), struct.pack("2q", *first) + rest.words)


class KernelBackend(Backend[KernelOperator]):
    """The fields of a recurrence, which every operator of the same stencil and block can use."""

    def __init__(self, block: Block, stencil: Stencil, filters: int) -> None:
        self.block, layout = block, stencil_layout(block, stencil)
        with block.world.together():
            self._terms = self.even, self.odd = SpinorField(layout), SpinorField(layout)
            self._stack = layout.zeros(filters)
        self._parts = np.split(self._stack, filters) if filters else []
        self.filtered = [SpinorField(layout, part) for part in self._parts]
        self._bound: WeakKeyDictionary[KernelOperator, Packed] = WeakKeyDictionary()

    def operator(self, hamiltonian: Hamiltonian, centre: float | None = None) -> KernelOperator:
        return KernelOperator(hamiltonian, self.block, centre=centre)

    def multiply(self, commutator: KernelOperator, vector: np.ndarray, product: np.ndarray) -> None:
        target, source = self._terms
        source.write(ALL_ROWS, vector)
        target.clear()
        if commutator not in self._bound:  # packing takes as long as a product on 30,000 sites
            self._bound[commutator] = commutator.bind(target, source, target, target)
        commutator.recur(self._terms, self._bound[commutator], range(1, 2), *_UNUSED, 0)
        target.read_into(product)

    def resume(
        self,
        operator: KernelOperator,
        products: int,
        weights: np.ndarray,
        overlaps: np.ndarray,
        norm: float,
    ) -> None:
        super().resume(operator, products, weights, overlaps, norm)
        even, odd = (term.padded for term in self._terms)
        used = [even, odd, *self._parts[: weights.shape[1]]]
        self._fields = operator.bind_arrays([even, odd, self._stack, even], used)
        self._packed = pack(self._weights), pack(self._sums)

    def _take(self, products: range) -> None:
        filters = self._weights.shape[1]
        self._operator.recur(self._terms, self._fields, products, *self._packed, filters)


@functools.lru_cache(maxsize=2048)
def _packed_once(*values: Any) -> Packed:
    """Pack what many jobs share, since on a small block that takes longer than a product."""
    return pack(values)
