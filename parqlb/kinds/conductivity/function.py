"""The function by which a script asks for a conductivity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.arguments import wrap_signature
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.in_memory import calculate
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER

if TYPE_CHECKING:
    from parqlb.kinds.conductivity.results import ConductivityResults


@wrap_signature
def conductivity(
    sheet: Sheet,
    *,
    broadening: float,
    energy_range: Sequence[float] | None = None,
    temperature: ArrayLike = 0.0,
    density: float | None = None,
    vectors: int = VECTORS,
    seed: int = 0,
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
    accuracy: float | None = None,
    k_grid: Any = None,
    verify: bool = True,
    k_max: Any = None,
    wilson: float | None = None,
    precision: str | None = None,
) -> ConductivityResults:
    """Return the conductivities and resistivities against the chemical potential, after Kubo.

    They are in e²/h and h/e², without spin. j_x = σ_xy E_y, so electrons in b > 0 have σ_xy < 0.

    Parameters
    ----------
    sheet : Sheet
        With a periodic boundary, or a magnetic one if it has a field ``b``. Its grid is chosen if
        nx and ny are left out. It cannot have ny = 1.
    broadening : float
        The standard deviation of each level's Gaussian, in meV in physical units. It also ends
        each electron's flight after about ħ/broadening, which limits σ_xx of a clean sheet.
    energy_range : pair of float, optional
        Of the chemical potential, in the same unit. By default it is what a given grid resolves,
        or else 30 broadenings to each side. A narrower one is faster.
    temperature : float or list of float, optional
        In K in physical units, and otherwise the energy k_B T.
    density : float, optional
        Electrons less holes per area, without spin, in 1/nm² in physical units. The table also
        gives the values there, as a gate would set them.
    vectors : int, optional
        Random vectors in each valley and at each momentum. Their errors fall with its square root,
        and vanish at 2 nx ny. A run that chooses its grid or its momenta takes exact traces instead
        if those are quick.
    seed : int, optional
        Picks the random vectors.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, all of which make this call; by default all ranks.
    accuracy : float, optional
        The error that a chosen grid and chosen momenta aim at, as a share of each curve's largest
        value; by default 0.01. The noise of random vectors is apart.
    k_grid : pair of int or "auto", optional
        The Bloch momenta to average over, which stand for so many copies of the box. By default
        (1, 1) if the sheet has its nx, and else "auto", which takes as many as are needed.
    verify : bool, optional
        Whether to measure the errors of a given grid and of given momenta, and to warn of them.
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the stencil's taps are fitted, in 1/nm in
        physical units. They are chosen with the grid. A given grid has 0, and so Taylor's taps.
    wilson : float, optional
        The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one.
    precision : {"double", "single", "auto"}, optional
        Of the products with H. "auto" takes single if the accuracy allows it, and is the default
        if the grid is chosen. On a given grid the default is "double".

    Returns
    -------
    ConductivityResults
        The same on every rank.

    Examples
    --------
    Between the Landau levels 0 and 1, at 0 and √(2B) in natural units, σ_xy is −1 e²/h.

    >>> import math, parqlb
    >>> lattice = parqlb.Lattice(nx=6, ny=6, lx=math.sqrt(4 * math.pi), boundary_x="magnetic")
    >>> sheet = parqlb.Sheet(lattice, b=0.5)
    >>> found = parqlb.conductivity(sheet, broadening=0.12, energy_range=(0.5, 0.6), vectors=72)
    >>> print(found.chemical_potential[0], found.sigma_xy[0, :, 0].sum().round(3))
    0.5 -1.0
    """
    return calculate("conductivity", **locals())
