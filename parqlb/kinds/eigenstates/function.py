"""The function by which a script asks for eigenstates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.arguments import wrap_signature
from parqlb.kinds.in_memory import calculate
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER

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
    k: Any = (),
    k_points: int | None = None,
    chern: bool = False,
    berry_points: int = 12,
    accuracy: float | None = None,
    verify: bool = True,
    k_max: Any = None,
    wilson: float | None = None,
    precision: str | None = None,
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
    k : list of str or of pairs of float, optional
        The Bloch momenta at which the bands are wanted, from each valley's Dirac point. Each is a
        Cartesian (kx, ky), in 1/nm in physical units, or a name: "Gamma", "X", "Y" and "M" in a
        rectangular zone, and "Gamma", "M", "K" and "Kp" in a hexagonal one.
    k_points : int, optional
        The number of momenta on the path through ``k``. By default there are only those listed.
    chern : bool, optional
        Whether to find the Berry curvature and the Chern number of each group of bands that lies
        in the range and touches no other.
    berry_points : int, optional
        The momenta along each side of the zone, for the curvature. More are added where needed.
    accuracy : float, optional
        The error that the energies may have, as a share of the largest in the range; 0.001 by
        default. A grid that the lattice leaves out is chosen for it.
    verify : bool, optional
        Whether to check a given grid, and the images of bound states, by further calculations.
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the stencil's taps are fitted, in 1/nm in
        physical units. They are chosen with the grid. A given grid has 0, and so Taylor's taps.
    wilson : float, optional
        The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one.
    precision : {"double", "single", "auto"}, optional
        Eigenstates are always found in double precision, and "single" gives a warning.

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

    On a torus each of them is a flat band with the Chern number 1. The grid is chosen here.

    >>> box = parqlb.Lattice(lx=20, boundary_x="magnetic", boundary_y="magnetic")
    >>> sheet = parqlb.Sheet(box, units="physical", flux_quanta=1)
    >>> bands = parqlb.eigenstates(sheet, energy_range=(50, 180), valley="K", chern=True)
    >>> bands.chern, bands.group_energies[:, 0].round()
    (array([1., 1.]), array([117., 165.]))
    """
    return calculate("eigenstates", **locals())
