"""Convolutions with a few real taps, across the rows of an array and along one row.

They are unrolled for the number of taps, in the precision of the array. `vectors.py` has the words.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parqlb.compiler.vectors import Lanes, emit_fma, emit_shifted

_SHIFTS = 4  # the shifted copies of the input that `convolve_along` keeps: AVX2's lanes of doubles


def _add_product(builder: Any, weight: Any, value: Any, to: Any) -> Any:
    return builder.fmul(weight, value) if to is None else emit_fma(builder, weight, value, to)


def _weights(context: Any, builder: Any, lanes: Lanes, taps: Any) -> list[Any]:
    numbers = cgutils.unpack_tuple(builder, taps)
    return [lanes.of(context, builder, tap, types.float64) for tap in numbers]


@intrinsic
def convolve_across(
    context: Any, pointer: Any, index: Any, stride: Any, taps: Any, rows: Any
) -> Any:
    """Return Σ_m taps[m] u[k + m] for as many k as the tuple `rows` is long.

    The vectors u lie `stride` numbers apart, from `index` on. The sum over the taps is unrolled,
    and each u is loaded once for all k.
    """
    count, lanes = len(rows), Lanes(pointer.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, step = builder.gep(values[0], [values[1]]), values[2]
        weights, sums = _weights(context, builder, lanes, values[3]), [None] * count
        for n in range(len(taps) + count - 1):
            u = lanes.load(builder, start, builder.mul(step, step.type(n)))
            for k in range(max(0, n + 1 - len(taps)), min(n + 1, count)):
                sums[k] = _add_product(builder, weights[n - k], u, sums[k])
        return cgutils.pack_array(builder, sums)

    return types.UniTuple(lanes, count)(pointer, types.intp, types.intp, taps, rows), generate


@intrinsic
def convolve_along(context: Any, pointer: Any, count: Any, taps: Any) -> Any:
    """Replace `count` numbers u[j] by Σ_m taps[p + m] u[j + m], for m from −p to p.

    Loads that straddle cache lines are slow, and a shuffle for each tap costs as much as the tap.
    So with m = 4q + s, the input is shifted only by each s. Where 4q is no whole number of vectors,
    the terms are added up first and shifted together. It reads up to two vectors beyond the end.
    """
    depth, lanes = len(taps) // 2, Lanes(pointer.dtype)
    width = lanes.count
    behind, ahead = -(-depth // width), max(depth // width, int(width > _SHIFTS))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, integer = values[0], values[1].type
        weights = dict(enumerate(_weights(context, builder, lanes, values[2]), -depth))

        def inputs(j: Any, vectors: int) -> list[Any]:
            """Load the input so many vectors beyond j, once for each shift s."""
            places = (builder.add(j, integer(width * (vectors + k))) for k in (0, 1))
            first, second = (lanes.load(builder, start, place) for place in places)
            return [emit_shifted(builder, first, second, shift) for shift in range(_SHIFTS)]

        def terms(window: list[list[Any]], lane: int, to: Any = None) -> Any:
            """Add up the taps whose 4q falls on this lane. `window[behind]` is at m = 0."""
            for m, weight in weights.items():
                vectors, rest = divmod(m, width)
                if lane <= rest < lane + _SHIFTS:
                    to = _add_product(builder, weight, window[behind + vectors][m % _SHIFTS], to)
            return to

        # The window of old values stays in registers, so that the row can be overwritten.
        window = [inputs(integer(0), vectors) for vectors in range(-behind, ahead)]
        slots = [[cgutils.alloca_once_value(builder, u) for u in each] for each in window]
        parts = {
            lane: cgutils.alloca_once_value(builder, part)
            for lane in range(_SHIFTS, width, _SHIFTS)
            if (part := terms(window, lane)) is not None
        }
        with cgutils.for_range_slice(builder, integer(0), values[1], integer(width)) as (j, _):
            window = [*([builder.load(slot) for slot in each] for each in slots), inputs(j, ahead)]
            result = terms(window, 0)
            for lane, part in parts.items():
                following = terms(window[1:], lane)
                shifted = emit_shifted(builder, builder.load(part), following, lane)
                result = builder.fadd(result, shifted)
                builder.store(following, part)
            lanes.store(builder, start, j, result)
            for each, moved in zip(slots, window[1:], strict=True):
                for slot, u in zip(each, moved, strict=True):
                    builder.store(u, slot)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, taps), generate
