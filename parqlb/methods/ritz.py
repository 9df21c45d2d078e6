"""The dense algebra of Rayleigh and Ritz's method, on vectors whose blocks the ranks hold.

The vectors are the rows of an array. A matrix between them is whole only on rank 0. The other ranks
see a panel of its columns at a time, so that neither their memory nor any message grows with it.
All functions that take a world are collective. They give way to a stop, and change no argument.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from parqlb.parallel.stopping import interruptibly
from parqlb.parallel.world import World

T = TypeVar("T")

_SLICE = 2**20  # numbers in a temporary, which is then 16 MB
_WIDEST_PANEL = 128  # columns; BLAS is at its full speed, and most of a triangle is spared
#: What the other ranks have in place of a matrix.
ELSEWHERE = np.zeros((0, 0), complex)


def on_root_alone(world: World, algebra: Callable[[], T], elsewhere: Any = ELSEWHERE) -> T:
    """Return the result of some algebra on rank 0, and on the other ranks what is `elsewhere`."""
    return interruptibly(world, algebra if world.is_root else lambda: elsewhere)


def overlaps(
    world: World, bras: np.ndarray, kets: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return ⟨bra|weights|ket⟩ on rank 0. It must be Hermitian, since only half is worked out."""
    with world.together():
        matrix = np.empty((len(bras),) * 2, complex) if world.is_root else ELSEWHERE
    for panel in _panels(len(bras)):
        onward = slice(panel.start, None)
        own = interruptibly(world, partial(_on_block, bras[panel], kets[onward], weights))
        if (rows := world.sum_on_root(own)) is not None:
            matrix[panel, onward], matrix[onward, panel] = rows, rows.conj().T
    return matrix


def combined(world: World, rotation: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the vectors Σ_i rotation[i, j] × row i, for the square matrix of rank 0."""
    with world.together():
        found = np.empty_like(vectors)
    for panel in _panels(len(vectors)):
        factors = world.broadcast(rotation[:, panel].T)
        interruptibly(world, partial(np.matmul, factors, vectors, out=found[panel]))
    return found


def whitening(world: World, vectors: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the rotation towards orthonormal vectors on rank 0, and on all whether it suffices.

    It does if the vectors are far from dependent, so that round-off hardly grows. See Stathopoulos
    and Wu, SIAM J. Sci. Comput. 23, 2165 (2002).
    """
    gram = overlaps(world, vectors, vectors)

    def algebra() -> tuple[np.ndarray, bool]:
        scale = gram.diagonal().real ** -0.5
        values, columns = np.linalg.eigh(scale[:, None] * gram * scale)
        values = np.maximum(values, 1e-15 * values[-1])
        return scale[:, None] * columns / np.sqrt(values), values[0] > 0.01 * values[-1]

    rotation, suffices = on_root_alone(world, algebra, (ELSEWHERE, False))
    return rotation, world.broadcast(suffices)


def in_eigenbasis(world: World, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mixtures of some orthonormal vectors in which `weights` is diagonal and rises."""
    matrix = overlaps(world, vectors, vectors, weights)
    return combined(world, on_root_alone(world, lambda: np.linalg.eigh(matrix)[1]), vectors)


def _panels(count: int) -> list[slice]:
    width = min(max(16, _SLICE // count), _WIDEST_PANEL)
    return [slice(start, start + width) for start in range(0, count, width)]


def _on_block(bras: np.ndarray, kets: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    total, length = np.zeros((len(bras), len(kets)), complex), _SLICE // len(bras)
    for start in range(0, bras.shape[1], length):
        part = slice(start, start + length)
        weighted = bras[:, part].conj()
        if weights is not None:
            weighted *= weights[part]
        total += weighted @ kets[:, part].T
    return total
