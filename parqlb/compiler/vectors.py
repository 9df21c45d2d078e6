"""The vocabulary of the kernels: SIMD vectors of doubles, complex numbers, and tables of them.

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

Written out as vectors, a kernel does the same arithmetic at every site, with each fused
multiply-add where we put it. Its bits therefore do not depend on where a block or a tile begins,
which an auto-vectorised loop under fastmath cannot promise.

A kernel is compiled anew for each type of table, so a field costs only as much as it varies:

None                  the term is absent, and no code is compiled for it
(rows, 2)             one pair for each row, kept in registers
(rows, 2, columns)    one pair for each site

Each function below is a name for kernels to call. Its `overload` picks a body by the table's type.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parqlb.compiler.alignment import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR
_SHIFTS = 4  # the shifted copies of the input that `convolve_along` keeps: a 256-bit vector's lanes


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


class _Lanes(types.Type):
    """The type of a vector, as numba sees it."""

    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES = _Lanes()
_POINTER = types.CPointer(types.float64)


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that makes a numba intrinsic of a function that emits LLVM code."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            result = emit(builder, *values)
            return context.get_dummy_value() if result is None else result

        typed = signature, generate
        # numba reads the number of arguments off the function's own signature.
        by_count: list[Callable[..., Any]] = [
            lambda context: typed,
            lambda context, a: typed,
            lambda context, a, b: typed,
            lambda context, a, b, c: typed,
        ]
        return intrinsic(by_count[len(signature.args)])

    return decorate


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _emit_shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, WIDTH), order))


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@intrinsic
def address(context: Any, array: Any, index: Any) -> Any:
    """Return a pointer to the element of an array at a tuple of indices, none of them negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        given = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        return cgutils.get_item_pointer(context, builder, array, struct, indices)

    return _POINTER(array, index), generate


@_instruction(_POINTER(_POINTER, types.intp))
def moved(builder: Any, pointer: Any, index: Any) -> Any:
    """Return the pointer advanced by `index` doubles."""
    return builder.gep(pointer, [index])


@_instruction(LANES(_POINTER, types.intp))
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_vector_at(builder, pointer, index), align=8)


@_instruction(types.none(_POINTER, types.intp, LANES))
def store(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _vector_at(builder, pointer, index), align=8)


def _emit_splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT(0))
    return _emit_shuffle(builder, first, first, [0] * WIDTH)


splat = _instruction(LANES(types.float64))(_emit_splat)


@_instruction(LANES(LANES, LANES))
def slide(builder: Any, before: Any, lanes: Any) -> Any:
    """Shift a vector by one site, so that the last lane of `before` becomes its first."""
    return _emit_shuffle(builder, before, lanes, list(range(WIDTH - 1, 2 * WIDTH - 1)))


@_instruction(types.float64(LANES))
def last(builder: Any, lanes: Any) -> Any:
    return builder.extract_element(lanes, _INT(WIDTH - 1))


@_instruction(types.float64(LANES))
def total(builder: Any, lanes: Any) -> Any:
    terms = [builder.extract_element(lanes, _INT(lane)) for lane in range(WIDTH)]
    while len(terms) > 1:
        terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def _emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit a b + c, which is rounded only once where the processor can."""
    return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, a, b, c)


fma = _instruction(LANES(LANES, LANES, LANES))(_emit_fma)


@_instruction(types.none(types.intp))
def prefetch(builder: Any, place: Any) -> None:
    """Ask for the cache line at a byte's address to come to L2. The address need not be valid."""
    line = builder.inttoptr(place, ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(2), _INT(1))


def _define(operation: Any, arguments: int, emit: Callable[..., Any]) -> None:
    """Give a Python operator a meaning on vectors."""
    apply = _instruction(LANES(*[LANES] * arguments))(emit)
    if arguments == 1:
        overload(operation)(lambda a: (lambda a: apply(a)) if a == LANES else None)
    else:
        overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == LANES else None)


_define(operator.add, 2, ir.IRBuilder.fadd)
_define(operator.sub, 2, ir.IRBuilder.fsub)
_define(operator.mul, 2, ir.IRBuilder.fmul)
_define(operator.truediv, 2, ir.IRBuilder.fdiv)
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, lambda builder, a: _call(builder, f"llvm.fabs.v{WIDTH}f64", _VECTOR, a))


def _control_word(builder: Any, name: str, value: Any) -> Any:
    """Store or load x86's floating-point mode, and return it. Other processors are left alone."""
    if not llvm.get_process_triple().startswith("x86_64"):
        return value
    slot = cgutils.alloca_once_value(builder, value)
    _call(builder, name, ir.VoidType(), builder.bitcast(slot, ir.IntType(8).as_pointer()))
    return builder.load(slot)


@_instruction(types.int32())
def flush_denormals(builder: Any) -> Any:
    """Treat numbers below 1e-308 as zero, and return the mode for `restore_denormals`.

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


def _add_product(builder: Any, weight: Any, value: Any, to: Any) -> Any:
    return builder.fmul(weight, value) if to is None else _emit_fma(builder, weight, value, to)


def _weights(builder: Any, taps: Any) -> list[Any]:
    return [_emit_splat(builder, tap) for tap in cgutils.unpack_tuple(builder, taps)]


@intrinsic
def convolve_across(
    context: Any, pointer: Any, index: Any, stride: Any, taps: Any, rows: Any
) -> Any:
    """Return Σ_m taps[m] u[k + m] for as many k as the tuple `rows` is long.

    The vectors u lie `stride` doubles apart, from `index` on. The sum over the taps is unrolled,
    and each u is loaded once for all k.
    """
    count = len(rows)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, step = builder.gep(values[0], [values[1]]), values[2]
        weights, sums = _weights(builder, values[3]), [None] * count
        for n in range(len(taps) + count - 1):
            u = builder.load(_vector_at(builder, start, builder.mul(step, step.type(n))), align=8)
            for k in range(max(0, n + 1 - len(taps)), min(n + 1, count)):
                sums[k] = _add_product(builder, weights[n - k], u, sums[k])
        return cgutils.pack_array(builder, sums)

    return types.UniTuple(LANES, count)(pointer, types.intp, types.intp, taps, rows), generate


@intrinsic
def convolve_along(context: Any, pointer: Any, count: Any, taps: Any) -> Any:
    """Replace `count` numbers u[j] by Σ_m taps[p + m] u[j + m], for m from −p to p.

    Loads that straddle cache lines are slow, and a shuffle for each tap costs as much as the tap.
    So with m = 4q + s, the input is shifted only by each s. Where 4q is half a vector beyond a
    whole one, the terms are added up first and shifted together. It reads up to two vectors beyond
    the end.
    """
    depth = len(taps) // 2
    behind, ahead = -(-depth // WIDTH), max(depth // WIDTH, int(WIDTH > _SHIFTS))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, integer = values[0], values[1].type
        weights = dict(enumerate(_weights(builder, values[2]), -depth))

        def shifted(first: Any, second: Any, shift: int) -> Any:
            return _emit_shuffle(builder, first, second, list(range(shift, shift + WIDTH)))

        def inputs(j: Any, vectors: int) -> list[Any]:
            """Load the input so many vectors beyond j, once for each shift s."""
            places = (builder.add(j, integer(WIDTH * (vectors + k))) for k in (0, 1))
            pair = [builder.load(_vector_at(builder, start, place), align=8) for place in places]
            return [shifted(pair[0], pair[1], shift) for shift in range(_SHIFTS)]

        def terms(window: list[list[Any]], half: int, to: Any = None) -> Any:
            """Add up the taps at whole vectors, or at half ones. `window[behind]` is at m = 0."""
            for m, weight in weights.items():
                vectors, rest = divmod(m, WIDTH)
                if rest // _SHIFTS == half:
                    to = _add_product(builder, weight, window[behind + vectors][m % _SHIFTS], to)
            return to

        # The window of old values stays in registers, so that the row can be overwritten.
        window = [inputs(integer(0), vectors) for vectors in range(-behind, ahead)]
        slots = [[cgutils.alloca_once_value(builder, u) for u in each] for each in window]
        halves = cgutils.alloca_once_value(builder, terms(window, 1) or window[0][0])
        with cgutils.for_range_slice(builder, integer(0), values[1], integer(WIDTH)) as (j, _):
            window = [*([builder.load(slot) for slot in each] for each in slots), inputs(j, ahead)]
            result = terms(window, 0)
            if (following := terms(window[1:], 1)) is not None:
                result = builder.fadd(result, shifted(builder.load(halves), following, _SHIFTS))
                builder.store(following, halves)
            builder.store(result, _vector_at(builder, start, j), align=8)
            for each, moved in zip(slots, window[1:], strict=True):
                for slot, u in zip(each, moved, strict=True):
                    builder.store(u, slot)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, taps), generate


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
