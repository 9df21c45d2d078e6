"""The compilation of a kernel into an object file. Only a run on a cold cache imports this."""

import pkgutil
from collections.abc import Iterator
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.extending import intrinsic

from parqlb.compiler.vectors import INLINED

_WORDS = types.CPointer(types.int64)


def compile_object(kernel: str, kind: Any, machine: Any, symbol: str) -> bytes:
    """Return an object file whose function `symbol` unpacks its words and calls the kernel.

    `kind` is numba's type of the tuple of its arguments.
    """
    function = numba.njit(error_model="numpy", **INLINED)(pkgutil.resolve_name(kernel))

    @intrinsic
    def unpack(context: Any, words: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            places = (
                builder.gep(values[0], [context.get_constant(types.intp, n)]) for n in count()
            )
            return _read(context, builder, kind, places)

        return kind(words), generate

    @numba.njit((_WORDS,), **INLINED)
    def entry(words: Any) -> None:
        function(*unpack(words))

    module = llvm.parse_assembly(entry.inspect_llvm((_WORDS,)))
    compiled = module.get_function(entry.overloads[(_WORDS,)].fndesc.mangled_name)
    # A call by another convention would not raise: it would crash, or write anywhere.
    if [argument.type.is_pointer for argument in compiled.arguments] != [True] * 3:
        raise RuntimeError("numba's calling convention has changed")
    compiled.name = symbol
    for other in module.functions:
        if other.is_declaration and not other.name.startswith("llvm."):
            raise RuntimeError(f"{kernel} calls {other.name}, but a kernel must stand alone")
    return machine.emit_object(module)


def _read(context: Any, builder: Any, kind: Any, places: Iterator[Any]) -> Any:
    """Emit the code that reads a value back from the next words, as `kernels.pack` wrote it."""

    def word(as_type: Any) -> Any:
        return builder.load(builder.bitcast(next(places), as_type.as_pointer()))

    if isinstance(kind, types.BaseTuple):
        items = [_read(context, builder, item, places) for item in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data, size = word(array.data.type), context.get_abi_sizeof(array.data.type.pointee)
        shape, strides = ([builder.load(next(places)) for _ in range(kind.ndim)] for _ in range(2))
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()
    if kind == types.none:
        return context.get_dummy_value()
    if kind == types.float64:
        return word(context.get_value_type(kind))
    return context.cast(builder, builder.load(next(places)), types.int64, kind)
