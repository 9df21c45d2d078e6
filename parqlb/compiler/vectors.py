"""The vocabulary of the kernels: SIMD vectors, complex numbers, and tables of them.

A vector holds one real number for each of `WIDTH` neighbouring sites of a row, its "lanes". Read a
loop `for j in range(0, count, WIDTH)` as a loop over single sites, with these words:

    address(array, index)        a pointer to an element, which stands for the row from there on
    load(row, j), store(...)     read or write row[j]
    splat(x)                     the number x, on every site
    fma(a, b, c)                 a b + c; the operators + − * / and abs work as usual
    total(v), last(v)            the sum over a vector's sites, and the value on its last site
    z[0], z[1]                   Re z and Im z: a complex value is a pair of vectors
    times(a, b)                  the complex product
    complex_row(array, ...)      a pair of rows, Re and Im, for `load_complex` and `store_complex`
    spinor_row(array, ...)       a pair of complex rows, from the four planes of a field
    @inlined                     marks a function that is compiled into the kernel that calls it

A vector has the precision of the array that it came from, and twice the lanes if that is single. A
kernel that serves both precisions needs a few more words:

    lanes_of(a), line_of(a)      the sites in a vector and in a cache line, for an array or a row
    zero_sum(a)                  a vector of zeros in double precision, with that many lanes
    widened(v)                   a vector in double precision

An operation works in double precision if any of its vectors is double. A plain number may stand for
a vector, and is rounded to the operation's precision.

Written out as vectors, a kernel does the same arithmetic at every site, with each fused
multiply-add where we put it. Its bits therefore do not depend on where a block or a tile begins,
which an auto-vectorised loop under fastmath cannot promise.

A kernel is compiled anew for each type of table, so a field costs only as much as it varies:

None                  the term is absent, and no code is compiled for it
(rows, 2)             one pair for each row, kept in registers
(rows, 2, columns)    one pair for each site

Each function below is a name for kernels to call. Its `overload` picks a body by the table's type.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parqlb.compiler.alignment import LINE, WIDTH

_INT = ir.IntType(32)
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR


def _if_accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, or none if this numba refuses one, for they are not all public."""
    try:
        numba.njit((), **options)(lambda: None)
    except Exception:
        return {}
    return options


# Without numba's runtime, passing an array costs no reference counting.
INLINED = _if_accepted(
    {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
)
inlined = numba.njit(**INLINED)


class Lanes(types.Type):
    """The type of a vector, as numba sees it. Its methods emit LLVM code."""

    def __init__(self, number: Any, count: int | None = None) -> None:
        self.number, self.count = number, count or WIDTH * 64 // number.bitwidth
        super().__init__(name=f"Lanes{self.count}x{number}")

    @property
    def vector(self) -> Any:
        """LLVM's type."""
        is_double = self.number == types.float64
        return ir.VectorType(ir.DoubleType() if is_double else ir.FloatType(), self.count)

    def of(self, context: Any, builder: Any, value: Any, kind: Any) -> Any:
        """Turn a number, or a vector of this or a lower precision, into such a vector."""
        if isinstance(kind, Lanes):
            return value if kind == self else builder.fpext(value, self.vector)
        number = context.cast(builder, value, kind, self.number)
        first = builder.insert_element(ir.Constant(self.vector, ir.Undefined), number, _INT(0))
        return _emit_shuffle(builder, first, first, [0] * self.count)

    def load(self, builder: Any, pointer: Any, index: Any) -> Any:
        return builder.load(self._at(builder, pointer, index), align=self.number.bitwidth // 8)

    def store(self, builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
        builder.store(lanes, self._at(builder, pointer, index), align=self.number.bitwidth // 8)

    def _at(self, builder: Any, pointer: Any, index: Any) -> Any:
        return builder.bitcast(builder.gep(pointer, [index]), self.vector.as_pointer())


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _typed(signature: Any, emit: Callable[..., Any]) -> Any:
    """Return what a numba intrinsic returns, for a function that emits LLVM code."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = emit(builder, *values)
        return context.get_dummy_value() if result is None else result

    return signature, generate


def _intrinsic(arguments: int, typed: Callable[..., Any]) -> Any:
    """Make a numba intrinsic, which reads the number of arguments off a function's signature."""
    by_count: list[Callable[..., Any]] = [
        lambda context: typed(),
        lambda context, a: typed(a),
        lambda context, a, b: typed(a, b),
        lambda context, a, b, c: typed(a, b, c),
    ]
    return intrinsic(by_count[arguments])


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that makes an intrinsic of fixed types of a function that emits code."""
    return lambda emit: _intrinsic(len(signature.args), lambda *_: _typed(signature, emit))


def _on_lanes(emit: Callable[..., Any], *kinds: Any, result: Lanes | None = None) -> Any:
    """Type an operation on vectors and numbers, which all become vectors of one type first."""
    vectors = (kind for kind in kinds if isinstance(kind, Lanes))
    common = result or max(vectors, key=lambda kind: kind.number.bitwidth)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        return emit(builder, *(common.of(context, builder, *pair) for pair in pairs))

    return common(*kinds), generate


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _emit_builtin(name: str, builder: Any, *vectors: Any) -> Any:
    kind = vectors[0].type
    return _call(builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *vectors)


#: Emits a b + c, which is rounded only once where the processor can.
emit_fma = functools.partial(_emit_builtin, "fmuladd")


def _emit_shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(order))


def emit_shifted(builder: Any, first: Any, second: Any, shift: int) -> Any:
    """Emit the vector that begins at lane `shift` of `first`, and goes on into `second`."""
    return _emit_shuffle(builder, first, second, list(range(shift, shift + first.type.count)))


@intrinsic
def address(context: Any, array: Any, index: Any) -> Any:
    """Return a pointer to the element of an array at a tuple of indices, none of them negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        given = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        return cgutils.get_item_pointer(context, builder, array, struct, indices)

    return types.CPointer(array.dtype)(array, index), generate


@intrinsic
def moved(context: Any, pointer: Any, index: Any) -> Any:
    """Return the pointer advanced by `index` numbers."""
    return _typed(pointer(pointer, types.intp), lambda builder, at, by: builder.gep(at, [by]))


@intrinsic
def load(context: Any, pointer: Any, index: Any) -> Any:
    lanes = Lanes(pointer.dtype)
    return _typed(lanes(pointer, types.intp), lanes.load)


@intrinsic
def store(context: Any, pointer: Any, index: Any, value: Any) -> Any:
    lanes = Lanes(pointer.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row, j, given = values
        lanes.store(builder, row, j, lanes.of(context, builder, given, value))
        return context.get_dummy_value()

    return types.none(pointer, types.intp, value), generate


@intrinsic
def stream(context: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Store a vector past the caches, at an address that is a multiple of its size."""

    def emit(builder: Any, start: Any, by: Any, lanes: Any) -> None:
        place = builder.bitcast(builder.gep(start, [by]), lanes.type.as_pointer())
        stored = builder.store(lanes, place, align=8 * WIDTH)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))

    return _typed(types.none(pointer, types.intp, value), emit)


def _lanes_in(rows: Any) -> Lanes:
    """Return the type of the vectors in an array, a row, or any tuple of rows."""
    return _lanes_in(rows[0]) if isinstance(rows, types.BaseTuple) else Lanes(rows.dtype)


def _constant(value: int, argument: Any) -> Any:
    return types.intp(argument), lambda context, *_: context.get_constant(types.intp, value)


@intrinsic
def lanes_of(context: Any, rows: Any) -> Any:
    return _constant(_lanes_in(rows).count, rows)


@intrinsic
def line_of(context: Any, rows: Any) -> Any:
    return _constant(_lanes_in(rows).count * LINE // WIDTH, rows)


@intrinsic
def zero_sum(context: Any, rows: Any) -> Any:
    wide = Lanes(types.float64, _lanes_in(rows).count)
    return _typed(wide(rows), lambda *_: wide.vector(None))


@intrinsic
def widened(context: Any, lanes: Any) -> Any:
    return _on_lanes(lambda _, wide: wide, lanes, result=Lanes(types.float64, lanes.count))


@intrinsic
def splat(context: Any, number: Any) -> Any:
    precision = number if number == types.float32 else types.float64
    return _on_lanes(lambda _, lanes: lanes, number, result=Lanes(precision))


@intrinsic
def slide(context: Any, before: Any, lanes: Any) -> Any:
    """Shift a vector by one site, so that the last lane of `before` becomes its first."""
    return _on_lanes(functools.partial(emit_shifted, shift=lanes.count - 1), before, lanes)


@intrinsic
def last(context: Any, lanes: Any) -> Any:
    place = _INT(lanes.count - 1)
    return _typed(lanes.number(lanes), lambda builder, v: builder.extract_element(v, place))


@intrinsic
def total(context: Any, lanes: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        terms = [builder.extract_element(vector, _INT(lane)) for lane in range(lanes.count)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return _typed(lanes.number(lanes), emit)


fma = _intrinsic(3, functools.partial(_on_lanes, emit_fma))


@_instruction(types.none(types.intp))
def prefetch(builder: Any, place: Any) -> None:
    """Ask for the cache line at a byte's address to come to L2. The address need not be valid."""
    line = builder.inttoptr(place, ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(2), _INT(1))


def _define(operation: Any, arguments: int, emit: Callable[..., Any]) -> None:
    """Give a Python operator a meaning on vectors."""
    apply = _intrinsic(arguments, functools.partial(_on_lanes, emit))

    def if_vectors(body: Callable[..., Any], *kinds: Any) -> Any:
        return body if any(isinstance(kind, Lanes) for kind in kinds) else None

    define = overload(operation, jit_options=INLINED)
    if arguments == 1:
        define(lambda a: if_vectors(lambda a: apply(a), a))
    else:
        define(lambda a, b: if_vectors(lambda a, b: apply(a, b), a, b))


_define(operator.add, 2, ir.IRBuilder.fadd)
_define(operator.sub, 2, ir.IRBuilder.fsub)
_define(operator.mul, 2, ir.IRBuilder.fmul)
_define(operator.truediv, 2, ir.IRBuilder.fdiv)
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, functools.partial(_emit_builtin, "fabs"))


def _control_word(builder: Any, name: str, value: Any) -> Any:
    """Store or load x86's floating-point mode, and return it. Other processors are left alone."""
    if not llvm.get_process_triple().startswith("x86_64"):
        return value
    slot = cgutils.alloca_once_value(builder, value)
    _call(builder, name, ir.VoidType(), builder.bitcast(slot, ir.IntType(8).as_pointer()))
    return builder.load(slot)


@_instruction(types.int32())
def flush_denormals(builder: Any) -> Any:
    """Treat numbers below 1e-308 (single: 1e-38) as 0, and return the mode for `restore_denormals`.

    The tail of every wave packet passes through such numbers, on which many x86 processors take a
    hundred times longer.
    """
    mode = _control_word(builder, "llvm.x86.sse.stmxcsr", _INT(0))
    _control_word(builder, "llvm.x86.sse.ldmxcsr", builder.or_(mode, _INT(_FLUSH_DENORMALS)))
    return mode


@_instruction(types.none(types.int32))
def restore_denormals(builder: Any, mode: Any) -> None:
    _control_word(builder, "llvm.x86.sse.ldmxcsr", mode)


@inlined
def complex_row(array: Any, row: int, plane: int, column: int) -> Any:
    """Return the rows Re and Im of the planes `plane` and `plane` + 1, from `column` on."""
    return address(array, (row, plane, column)), address(array, (row, plane + 1, column))


@inlined
def spinor_row(array: Any, row: int, column: int) -> Any:
    return complex_row(array, row, 0, column), complex_row(array, row, 2, column)


@inlined
def load_complex(row: Any, j: int) -> Any:
    return load(row[0], j), load(row[1], j)


@inlined
def store_complex(row: Any, j: int, z: Any) -> None:
    store(row[0], j, z[0])
    store(row[1], j, z[1])


@inlined
def times(a: Any, b: Any) -> Any:
    """Return the complex product a b, or b itself if a is None."""
    if a is None:
        return b
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])


@inlined
def conjugate_times(a: Any, b: Any) -> Any:
    """Return the complex product a* b, or b itself if a is None."""
    if a is None:
        return b
    return times((a[0], -a[1]), b)


@inlined
def sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def table_row(table: Any, row: int, column: int) -> Any:
    """Return a handle on one row of a table, from `column` on, for `entries` to read."""
    raise NotImplementedError("only inside a kernel")


@overload(table_row, strict=False, jit_options=INLINED)
def _row_by_type(table: Any, row: Any, column: Any) -> Any:
    if table == types.none:
        return lambda table, row, column: None
    if table.ndim == 2:
        return lambda table, row, column: (splat(table[row, 0]), splat(table[row, 1]))
    return lambda table, row, column: complex_row(table, row, 0, column)


def entries(row: Any, j: int) -> Any:
    """Return the pair of vectors for the sites from j on, or None if the table is absent."""
    raise NotImplementedError("only inside a kernel")


@overload(entries, strict=False, jit_options=INLINED)
def _entries_by_type(row: Any, j: Any) -> Any:
    if row != types.none and isinstance(row[0], types.CPointer):
        return lambda row, j: load_complex(row, j)
    return lambda row, j: row
