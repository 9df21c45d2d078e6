"""The function `parqlb.eigenstates`, for a script."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.kinds.script import calculate
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.signatures import wrap_signature

if TYPE_CHECKING:
    from parqlb.kinds.eigenstates.results import Eigenstates


@wrap_signature
def eigenstates(
    sheet: Sheet,
    *,
    energy_range: Sequence[float],
    ky: ArrayLike = (),
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
) -> Eigenstates:
    """Return all eigenstates of ``hamiltonian`` between two energies, each with its error.

    Parameters
    ----------
    sheet : Sheet
        An absorbing boundary does not absorb here, and a warning counts the states that reach it.
    energy_range : pair of float
        In meV in physical units. A state that lies within its own error of an end is returned, and
        marked by ``at_end``. So a range that begins at 0 holds the zero level.
    ky : list of float, optional
        With ny = 1, the wave numbers along y at which the bands are wanted, in 1/nm in physical
        units. They are canonical, in the gauge A = (0, b x), and from each valley's Dirac point.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, all of which make this call; by default all ranks.

    Returns
    -------
    Eigenstates
        The same on every rank.

    Examples
    --------
    Flat graphene in 10 T has its Landau levels at 114.736 √n meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=128, ny=1, lx=200), units="physical", b=10)
    >>> parqlb.eigenstates(sheet, energy_range=(50, 200), valley="K").energy.round(2)
    array([114.74, 162.26, 198.73])
    """
    return calculate("eigenstates", **locals())
