"""Convolutions on SIMD vectors, unrolled over a tuple of taps. All sites get the same sums."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.vectors import LANES, emit_fma, emit_shuffle, emit_splat, vector_at

_SHIFTS = 4  # of the input, in `convolve_along`


def _add_product(builder: Any, weight: Any, value: Any, to: Any) -> Any:
    return builder.fmul(weight, value) if to is None else emit_fma(builder, weight, value, to)


def _weights(builder: Any, taps: Any) -> list[Any]:
    return [emit_splat(builder, tap) for tap in cgutils.unpack_tuple(builder, taps)]


@intrinsic
def convolve_across(
    context: Any, pointer: Any, index: Any, stride: Any, taps: Any, rows: Any
) -> Any:
    """Σ_m taps[m] u[k + m] for as many k as the tuple `rows` is long. They share their loads.

    The vectors u lie `stride` doubles apart, from `index` on.
    """
    count = len(rows)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, step = builder.gep(values[0], [values[1]]), values[2]
        weights, sums = _weights(builder, values[3]), [None] * count
        for n in range(len(taps) + count - 1):
            u = builder.load(vector_at(builder, start, builder.mul(step, step.type(n))), align=8)
            for k in range(max(0, n + 1 - len(taps)), min(n + 1, count)):
                sums[k] = _add_product(builder, weights[n - k], u, sums[k])
        return cgutils.pack_array(builder, sums)

    return types.UniTuple(LANES, count)(pointer, types.intp, types.intp, taps, rows), generate


@intrinsic
def convolve_along(context: Any, pointer: Any, count: Any, taps: Any) -> Any:
    """Replace `count` numbers by Σ_m taps[p + m] u[j + m], for m from −p to p.

    Loads that straddle cache lines are slow, and a shuffle for each tap costs as much as the tap.
    So with m = 4q + s, the input is shifted only by each s, and the terms of a q that is no whole
    vector are added up first and shifted together. It reads up to two vectors beyond the end.
    """
    depth = len(taps) // 2
    behind, ahead = -(-depth // WIDTH), max(depth // WIDTH, int(WIDTH > _SHIFTS))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start, integer = values[0], values[1].type
        weights = dict(enumerate(_weights(builder, values[2]), -depth))

        def shifted(first: Any, second: Any, shift: int) -> Any:
            return emit_shuffle(builder, first, second, list(range(shift, shift + WIDTH)))

        def inputs(j: Any, vectors: int) -> list[Any]:
            places = (builder.add(j, integer(WIDTH * (vectors + k))) for k in (0, 1))
            pair = [builder.load(vector_at(builder, start, place), align=8) for place in places]
            return [shifted(pair[0], pair[1], shift) for shift in range(_SHIFTS)]

        def terms(window: list[list[Any]], half: int, to: Any = None) -> Any:
            """Those of the whole vectors, or of the halves; `window[behind]` is at m = 0."""
            for m, weight in weights.items():
                vectors, rest = divmod(m, WIDTH)
                if rest // _SHIFTS == half:
                    to = _add_product(builder, weight, window[behind + vectors][m % _SHIFTS], to)
            return to

        window = [inputs(integer(0), vectors) for vectors in range(-behind, ahead)]
        slots = [[cgutils.alloca_once_value(builder, u) for u in each] for each in window]
        halves = cgutils.alloca_once_value(builder, terms(window, 1) or window[0][0])
        with cgutils.for_range_slice(builder, integer(0), values[1], integer(WIDTH)) as (j, _):
            window = [*([builder.load(slot) for slot in each] for each in slots), inputs(j, ahead)]
            result = terms(window, 0)
            if (following := terms(window[1:], 1)) is not None:
                result = builder.fadd(result, shifted(builder.load(halves), following, _SHIFTS))
                builder.store(following, halves)
            builder.store(result, vector_at(builder, start, j), align=8)
            for each, moved in zip(slots, window[1:], strict=True):
                for slot, u in zip(each, moved, strict=True):
                    builder.store(u, slot)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, taps), generate
