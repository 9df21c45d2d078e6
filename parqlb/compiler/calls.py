"""One kernel calls another by its address, so that the other's code is not compiled twice."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def call_kernel(context: Any, entry: Any, words: Any) -> Any:
    """Call the kernel at `kernels.entry_of`, with a pointer to the words of its arguments."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        # numba's convention has places for a result and an exception, which no kernel uses.
        unused = cgutils.alloca_once(builder, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.IntType(32), [unused.type, unused.type, values[1].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [unused, unused, values[1]])
        return context.get_dummy_value()

    return types.none(types.intp, words), generate
