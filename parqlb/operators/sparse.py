"""The Hamiltonian of high order as a plain sparse matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.model.cells import CellFields
from parqlb.model.drives.motion import refuse_motion
from parqlb.model.sector import VALLEY_NAMES
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER, Coefficients, require_order, taps

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def hamiltonian(sheet: Sheet, valley: str = "K", order: int = DEFAULT_ORDER) -> csr_array:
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
        With ny = 1 the wave number along y is 0, or that of a state if you give its
        ``simulation.sheet``.
    valley : {"K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Even, from 4 to 16. That of the difference; with W, errors fall one power more slowly.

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
    require_order(order, "order")
    signs = {name: sign for sign, name in VALLEY_NAMES.items()}
    if not isinstance(valley, str) or valley not in signs:
        raise InputError(f"must be K or Kp, not {valley!r:.60}", "valley")
    cells = CellFields(sheet).over_steps(*map(np.arange, sheet.lattice.shape))
    return sheet.units.energy_scale * matrices(Coefficients(cells, signs[valley]), int(order))[0]


def matrices(
    coefficients: Coefficients, order: int, velocity: int | None = None
) -> tuple[csr_array, csr_array]:
    """H, and Wilson's term in it without its σz, in internal units.

    Or in place of H its `velocity` i[H, r] along that axis, which must have a stencil.
    """
    from scipy import sparse

    lattice, sign = coefficients.cells.sheet.lattice, coefficients.valley
    sites = np.arange(lattice.nx), np.arange(lattice.ny)
    numbers = np.arange(lattice.nx * lattice.ny).reshape(lattice.shape)

    def on_sites(values: np.ndarray, partners: np.ndarray = numbers) -> csr_array:
        entries = np.broadcast_to(values, lattice.shape).ravel() + 0j
        return sparse.csr_array((entries, (numbers.ravel(), partners.ravel())))

    energy, mass, (real, imaginary) = coefficients.local(*sites)
    local = energy + mass, energy - mass, real + 1j * imaginary
    up, down, lower = (on_sites(values * (velocity is None)) for values in local)
    roots, of_up, of_down = coefficients.roots(*sites), 0 * up, 0 * down
    for axis in coefficients.axes if velocity is None else (velocity,):
        shift = on_sites(np.exp(-1j * coefficients.links(axis, *sites)), np.roll(numbers, -1, axis))
        (centre, *of_wilson), of_momentum = taps(order)
        cell = (lattice.dx, lattice.dy)[axis]
        power = on_sites(np.full((1, 1), 1 / cell))
        wilson, momentum = centre * (velocity is None) * power, 0 * power
        for m, (even, odd) in enumerate(zip(of_wilson, of_momentum, strict=True), 1):
            power = power @ shift
            hop = power if velocity is None else 1j * m * cell * power
            wilson = wilson + even * (hop + hop.conj().T)
            momentum = momentum - 1j * odd * (hop - hop.conj().T)
        root = on_sites(roots[axis][0] * np.exp(1j * roots[axis][1]))
        of_up, of_down = of_up + root.conj() @ wilson @ root, of_down + root @ wilson @ root.conj()
        lower = lower + (1, 1j * sign)[axis] * (root @ momentum @ root)
    # Half of the diagonal blocks comes from the adjoint, which makes H Hermitian to the last bit.
    half = sparse.bmat([[(up + of_up) / 2, None], [lower, (down - of_down) / 2]], format="csr")
    return sparse.csr_array(half + half.conj().T), sparse.block_diag((of_up, of_down), format="csr")
