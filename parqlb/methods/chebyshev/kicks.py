"""The kernel of a kick: the factor exp(∓iK) of magnus.py, for a Hermitian 2 × 2 K on each site."""

from typing import Any

import numpy as np

from parqlb.compiler.vectors import (
    conjugate_times,
    entries,
    flush_denormals,
    fma,
    inlined,
    lanes_of,
    load_complex,
    restore_denormals,
    spinor_row,
    splat,
    store_complex,
    table_row,
    times,
    total,
    zero_sum,
)
from parqlb.operators.kernels.rows import clear_from


@inlined
def _scaled(pair: Any, factor: Any) -> Any:
    """Return a real factor times a table's pair of numbers, or zeros if the table is absent."""
    if pair is None:
        return factor - factor, factor - factor
    return factor * pair[0], factor * pair[1]


@inlined
def _cayley(diagonal: Any, lower: Any, up: Any, down: Any) -> Any:
    """Apply (1 − iK)/(1 + iK) to a spinor, for K = [[a, p − iq], [p + iq, d]].

    This Cayley form is exactly unitary, and equals 1 − 2i (K + i det K) / det(1 + iK).
    """
    (a, d), (p, q) = diagonal, lower
    determinant = a * d - (p * p + q * q)
    real, imaginary = 1.0 - determinant, a + d  # det(1 + iK)
    size = 2.0 / (real * real + imaginary * imaginary)
    factor = -size * imaginary, -size * real  # −2i / det(1 + iK)
    first, second = times((a, determinant), up), times((p, -q), down)
    of_up = times(factor, (first[0] + second[0], first[1] + second[1]))
    first, second = times((d, determinant), down), times((p, q), up)
    of_down = times(factor, (first[0] + second[0], first[1] + second[1]))
    return (up[0] + of_up[0], up[1] + of_up[1]), (down[0] + of_down[0], down[1] + of_down[1])


def kick(fields: Any, tables: Any, region: Any, sign: float, sums: np.ndarray) -> None:
    """Set target = exp(−i sign K) source, by the Cayley form of K/2, which is off by order K³.

    `tables` has K's diagonal and its entry below the diagonal. `sums` gets ⟨target|target⟩, and Re
    and Im of ⟨bra|target⟩. The ghosts of `bra` must be zero.
    """
    (source, target, bra), (low, high, left, right) = fields, region
    mode, half, count = flush_denormals(), splat(source.dtype.type(sign / 2)), right - left
    square = real = imaginary = zero_sum(source)
    for row in range(low, high):
        diagonal, lower = table_row(tables[0], row, left), table_row(tables[1], row, left)
        old, new = spinor_row(source, row, left), spinor_row(target, row, left)
        for j in range(0, count, lanes_of(source)):
            terms = _scaled(entries(diagonal, j), half), _scaled(entries(lower, j), half)
            up, down = _cayley(*terms, load_complex(old[0], j), load_complex(old[1], j))
            store_complex(new[0], j, up)
            store_complex(new[1], j, down)
        clear_from(new, count)  # the last vector may have spilt over the ghosts
        other = spinor_row(bra, row, left)
        for k in range(2):
            for j in range(0, count, lanes_of(source)):
                z, w = load_complex(new[k], j), load_complex(other[k], j)
                square = square + fma(z[0], z[0], z[1] * z[1])
                product = conjugate_times(w, z)
                real, imaginary = real + product[0], imaginary + product[1]
    sums[0], sums[1], sums[2] = total(square), total(real), total(imaginary)
    restore_denormals(mode)
