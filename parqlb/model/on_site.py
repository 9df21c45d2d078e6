"""An on-site term of the Hamiltonian is a real field times a constant Hermitian matrix.

Each term has a file in `terms/`, and is written down only there. The sparse matrix, the kernels,
the equation of a transmission, the bounds on the spectrum and time reversal all follow from it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parqlb.model.fields import ZERO, plus

#: Pauli's matrices. On the sublattices, σz is +1 on A.
SIGMA_0 = np.eye(2, dtype=complex)
SIGMA_X = np.array([[0, 1], [1, 0]], complex)
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.array([[1, 0], [0, -1]], complex)


@dataclass(frozen=True, eq=False)
class Freedom:
    """A degree of freedom within a valley. Time reversal is `reversal` times conjugation."""

    labels: tuple[str, ...]
    reversal: np.ndarray


#: σz takes the conjugate of σx p_x + τ σy p_y to that of the other valley.
SUBLATTICE = Freedom(("A", "B"), SIGMA_Z)
SPIN = Freedom(("up", "down"), 1j * SIGMA_Y)


@dataclass(frozen=True, eq=False)
class Term:
    """The term f(x, y) × matrix(τ), where the deck's `key` gives f as an energy and τ is ±1.

    The matrix is the Kronecker product over the `freedoms`, in their order. A term that acts on
    more than the sublattice gives the sheet that freedom, and so further Dirac cones.
    """

    key: str
    matrix: Callable[[int], np.ndarray]
    freedoms: tuple[Freedom, ...] = (SUBLATTICE,)
    #: Whether the key takes a field, and not only a number.
    is_field: bool = True
    #: Whether that field may depend on time, for which `drives/` has to know the term.
    may_move: bool = False

    def __post_init__(self) -> None:
        if not all(np.array_equal(m, m.conj().T) for m in map(self.matrix, (+1, -1))):
            raise ValueError(f"the matrix of {self.key} is not Hermitian")

    @property
    def name(self) -> str:
        """The name of the sheet's argument that holds f."""
        return self.key.partition(".")[2]

    @cached_property
    def weights(self) -> tuple[float, float] | None:
        """The weights of f in U and in M, or None if the term is not of the form U + σz M."""
        matrix = self.matrix(+1)
        if self.freedoms != (SUBLATTICE,) or matrix[1, 0] or (matrix != self.matrix(-1)).any():
            return None
        on_a, on_b = matrix.diagonal().real.tolist()
        return (on_a + on_b) / 2, (on_a - on_b) / 2


#: A weighted sum of the fields of some terms, such as M = mass − scalar_potential.
Combination = tuple[tuple[float, Term], ...]
#: Values on some points in internal units, each with the matrix that it multiplies.
OnSite = list[tuple[np.ndarray, np.ndarray]]


class LocalTerm(NamedTuple):
    """The on-site part of one cone, U + σz M + σx Re L + σy Im L. Each part keeps its shape."""

    energy: np.ndarray  # U
    mass: np.ndarray  # M
    lower: tuple[np.ndarray, np.ndarray]  # Re and Im of L, the entry below the diagonal

    @classmethod
    def of(cls, on_site: Iterable[tuple[np.ndarray, np.ndarray]]) -> "LocalTerm":
        """Expand a sum of fields times 2 × 2 matrices in Pauli's matrices."""
        sums = [ZERO] * 4
        for values, matrix in on_site:
            for k, pauli in enumerate((SIGMA_0, SIGMA_Z, SIGMA_X, SIGMA_Y)):
                if weight := np.vdot(pauli, matrix).real / 2:
                    sums[k] = plus(sums[k], values if weight == 1 else weight * values)
        return cls(sums[0], sums[1], (sums[2], sums[3]))
