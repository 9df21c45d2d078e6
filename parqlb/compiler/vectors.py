"""SIMD vectors of doubles for numba kernels.

Written out as vectors, a kernel does the same arithmetic at every site, with each fused
multiply-add where we put it. Its bits therefore do not depend on where a block or a tile begins,
which an auto-vectorised loop under fastmath cannot promise.

A row of complex numbers is a pair of pointers, to its real and its imaginary parts, and a complex
value is a pair of vectors.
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


def _known_to_numba(options: dict[str, Any]) -> dict[str, Any]:
    """The options, or none if this numba refuses one: they are not all public."""
    try:
        numba.njit((), **options)(lambda: None)
    except Exception:
        return {}
    return options


# Without numba's runtime, passing an array costs no reference counting.
INLINED = _known_to_numba(
    {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
)
inlined = numba.njit(**INLINED)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES = _Lanes()
_POINTER = types.CPointer(types.float64)


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a numba intrinsic of a function of an LLVM builder and LLVM values."""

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


def emit_shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, WIDTH), order))


def vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@intrinsic
def address(context: Any, array: Any, index: Any) -> Any:
    """A pointer to the element of an array at a tuple of indices, none of them negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        given = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        return cgutils.get_item_pointer(context, builder, array, struct, indices)

    return _POINTER(array, index), generate


@_instruction(_POINTER(_POINTER, types.intp))
def moved(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(pointer, [index])


@_instruction(LANES(_POINTER, types.intp))
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(vector_at(builder, pointer, index), align=8)


@_instruction(types.none(_POINTER, types.intp, LANES))
def store(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, vector_at(builder, pointer, index), align=8)


def emit_splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT(0))
    return emit_shuffle(builder, first, first, [0] * WIDTH)


splat = _instruction(LANES(types.float64))(emit_splat)


@_instruction(LANES(LANES, LANES))
def slide(builder: Any, before: Any, lanes: Any) -> Any:
    """`lanes` moved up by one, with the last lane of `before` coming in."""
    return emit_shuffle(builder, before, lanes, list(range(WIDTH - 1, 2 * WIDTH - 1)))


@_instruction(types.float64(LANES))
def last(builder: Any, lanes: Any) -> Any:
    return builder.extract_element(lanes, _INT(WIDTH - 1))


@_instruction(types.float64(LANES))
def total(builder: Any, lanes: Any) -> Any:
    terms = [builder.extract_element(lanes, _INT(lane)) for lane in range(WIDTH)]
    while len(terms) > 1:
        terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once where the processor can."""
    return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, a, b, c)


fma = _instruction(LANES(LANES, LANES, LANES))(emit_fma)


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
    if not llvm.get_process_triple().startswith("x86_64"):
        return value
    slot = cgutils.alloca_once_value(builder, value)
    _call(builder, name, ir.VoidType(), builder.bitcast(slot, ir.IntType(8).as_pointer()))
    return builder.load(slot)


@_instruction(types.int32())
def flush_denormals(builder: Any) -> Any:
    """Treat numbers below 1e-308 as zero, and return the mode for `restore_denormals`.

    The tail of every packet passes through them, and many x86 processors take a hundred times
    longer there.
    """
    mode = _control_word(builder, "llvm.x86.sse.stmxcsr", _INT(0))
    _control_word(builder, "llvm.x86.sse.ldmxcsr", builder.or_(mode, _INT(_FLUSH_DENORMALS)))
    return mode


@_instruction(types.none(types.int32))
def restore_denormals(builder: Any, mode: Any) -> None:
    _control_word(builder, "llvm.x86.sse.ldmxcsr", mode)


@inlined
def complex_row(array: Any, row: int, plane: int, column: int) -> Any:
    return address(array, (row, plane, column)), address(array, (row, plane + 1, column))


@inlined
def load_complex(row: Any, j: int) -> Any:
    return load(row[0], j), load(row[1], j)


@inlined
def store_complex(row: Any, j: int, z: Any) -> None:
    store(row[0], j, z[0])
    store(row[1], j, z[1])


@inlined
def times(a: Any, b: Any) -> Any:
    return fma(a[0], b[0], -(a[1] * b[1])), fma(a[0], b[1], a[1] * b[0])
