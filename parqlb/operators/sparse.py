"""The sparse backend, and the Hamiltonian as a sparse matrix for a script.

This backend is the plain twin of the kernels. It compiles nothing and takes any number of cones,
but it is slower, and every rank holds the whole matrix.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.model.drives.motion import refuse_motion
from parqlb.model.sector import VALLEY_NAMES, Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.backend import Backend, Operator, moved_to
from parqlb.operators.hamiltonian import Bounds, Hamiltonian, cells_of
from parqlb.operators.kernels.job import OVERLAP, WILSON
from parqlb.operators.stencil import (
    DEFAULT_ORDER,
    Stencil,
    checked_k_max,
    require_order,
    require_wilson,
)
from parqlb.operators.vectors import PlainVector, own_sites, whole_block
from parqlb.parallel.decomposition import Block

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def hamiltonian(
    sheet: Sheet,
    valley: str = "K",
    order: int = DEFAULT_ORDER,
    *,
    k_max: Any = 0.0,
    wilson: float = Stencil.wilson,
) -> csr_array:
    """One valley's Hamiltonian as a sparse matrix, for scipy or a kernel polynomial code.

    It is the operator that scheme "chebyshev" evolves with. At order 2p, with S the shift by one
    cell times exp(−i∫𝒜·dl), w_i = v_1^i + iτ v_2^i and G_i = diag(√w_i, √w_i*)::

        H = Σ_i G_i† (σx Π_i + σz W_i) G_i + σz M + U
        Π = −(i/Δx) Σ_m c_m (S^m − S^−m)        W = (1.5/Δx) ((2 − S − S⁻¹)/4)^p

    The c_m are those of the central difference of that order. Wilson's term W removes the spurious
    cones, so each state is counted once. Only energies well within ħv_F/Δx of U are the sheet's.

    H is Hermitian: it leaves out the layers of an absorbing boundary, which then closes like a
    periodic one. The whole matrix is built on the rank that asks for it.

    Parameters
    ----------
    sheet : Sheet
        It needs its nx and ny. With ny = 1 the wave number along y is 0, or that of a state if you
        give its ``simulation.sheet``.
    valley : {"K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Even, from 4 to 16. That of the difference; with W, errors fall one power more slowly.
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the differences are fitted, in inverse lengths.
    wilson : float, optional
        The r that takes the place of 1.5 in W. A result whose grid was chosen has this and `k_max`
        among its ``attributes``, which give that run's matrix unless its fields were filtered.

    Returns
    -------
    scipy.sparse.csr_array
        In meV in physical units. It acts on the valley's two components, of shape (2, nx, ny) and
        flattened: (ψ1, ψ4) for K, and (ψ2, ψ3) for K′. For "curved" they carry (det g)^(1/4).

    Examples
    --------
    Flat graphene in 10 T has its Landau levels at v_F √(2eħBn) = 114.736 √n meV.

    >>> import numpy as np, parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=128, ny=1, lx=200), units="physical", b=10)
    >>> energies = np.linalg.eigvalsh(parqlb.hamiltonian(sheet).toarray())
    >>> energies[energies > 1][:3].round(2)
    array([114.74, 162.26, 198.73])
    """
    require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
    refuse_motion(sheet.moving_keys, "one matrix")
    if left_out := sheet.lattice.left_out:
        message = "is needed, since a matrix belongs to one grid. Use sheet.on_grid(nx, ny)"
        raise InputError(message, f"lattice.{left_out[0]}")
    require_order(order, "order")
    signs = {name: sign for sign, name in VALLEY_NAMES.items()}
    if not isinstance(valley, str) or valley not in signs:
        raise InputError(f"must be K or Kp, not {valley!r:.60}", "valley")
    require_wilson(wilson, "wilson")
    stencil = Stencil(int(order), checked_k_max(k_max, "k_max"), float(wilson))
    stencil.require_band(cells_of(sheet.lattice))
    whole = Hamiltonian(Sector(sheet, signs[valley]), stencil)
    return sheet.units.energy_scale * whole.on_block(whole_block(sheet.lattice.shape)).matrices()[0]


class SparseOperator(Operator):
    """The matrix of a Hamiltonian, which rank 0 builds for all. The constructor is collective."""

    def __init__(self, hamiltonian: Hamiltonian, block: Block, centre: float | None) -> None:
        self.hamiltonian, self._block, self._world = hamiltonian, block, block.world

        def build() -> tuple[csr_array, csr_array, Bounds]:
            is_split = block.world.size > 1  # then only the block's steps have been averaged
            whole = hamiltonian.on_block(whole_block(block.shape)) if is_split else hamiltonian
            return *whole.matrices(), whole.bounds(is_flat=whole.is_flat).about(centre)

        self.matrix, self.wilson, self._bounds = self._world.on_root(build)
        self.centre, self.radius, self.likely_radius = self._bounds

    def neutral(self) -> SparseOperator:
        return self._with(self._world.on_root(self.hamiltonian.neutral_matrix))

    def commutator(self, axis: int) -> SparseOperator:
        return self._with(self._world.on_root(lambda: -1j * self.hamiltonian.velocity_matrix(axis)))

    def at_momentum(self, kx: float, ky: float) -> SparseOperator:
        return SparseOperator(moved_to(self.hamiltonian, kx, ky), self._block, self.centre)

    def _with(self, matrix: csr_array) -> SparseOperator:
        other = copy.copy(self)
        other.matrix, other.centre, other.radius = matrix, 0.0, self._bounds.radius
        return other


class SparseBackend(Backend[SparseOperator]):
    """Every rank takes the whole of each product, and keeps and sums its own block of it."""

    def __init__(self, block: Block, components: int, filters: int) -> None:
        self.block, self._shape = block, (components, *block.shape)
        with block.world.together():
            self._vectors = [PlainVector(block, components) for _ in range(2 + filters)]
        self.even, self.odd, *self.filtered = self._vectors

    @staticmethod
    def bytes_for(hamiltonian: Hamiltonian, vectors: float, operators: int) -> int:
        """Return the memory of so many vectors and operators, on one rank."""
        entries = 2 * (len(hamiltonian.axes) * hamiltonian.order + hamiltonian.components)
        # An entry is a complex number and an index. An operator holds H, W and, in a conductivity,
        # three more matrices; the sums that build one take about as much again.
        return int(hamiltonian.size * (16 * vectors + 24 * entries * 8 * operators))

    def operator(self, hamiltonian: Hamiltonian, centre: float | None = None) -> SparseOperator:
        return SparseOperator(hamiltonian, self.block, centre)

    def multiply(self, commutator: SparseOperator, vector: np.ndarray, product: np.ndarray) -> None:
        product[...] = self._own(commutator.matrix @ self._whole(vector))

    def _take(self, products: range) -> None:
        operator, weights, sums = self._operator, self._weights, self._sums
        even, odd, *filtered = (vector.values for vector in self._vectors)
        terms = [self._whole(even), self._whole(odd)]
        for n in products:
            present, scale = terms[n % 2], (2 if n else 1) / operator.radius
            following = scale * (operator.matrix @ present - operator.centre * present)
            terms[1 - n % 2] = following = following - terms[1 - n % 2]
            old, new = self._own(present), self._own(following)
            sums[n, OVERLAP : OVERLAP + 2] = np.vdot(new, new).real, np.vdot(new, old).real
            if n == 0:
                sums[n, WILSON] = np.vdot(old, self._own(operator.wilson @ present)).real
            if n % 2 == 0:  # the kernel adds the terms in pairs, and checkpoints must agree
                for total, (first, second) in zip(filtered, weights[n : n + 2].T, strict=False):
                    total += first * old + second * new
        even[...], odd[...] = map(self._own, terms)

    def _whole(self, own: np.ndarray) -> np.ndarray:
        """Return the flattened vector of which each rank gives its block."""
        whole = np.zeros(self._shape, complex)
        self._own(whole)[...] = own
        return self.block.world.sum(whole).ravel()

    def _own(self, whole: np.ndarray) -> np.ndarray:
        return whole.reshape(self._shape)[own_sites(self.block)]
