"""The function `parqlb.conductivity`, for a script."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.script import calculate
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.signatures import wrap_signature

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
) -> ConductivityResults:
    """Return the conductivities and resistivities against the chemical potential, after Kubo.

    They are in e²/h and h/e², without spin. j_x = σ_xy E_y, so electrons in b > 0 have σ_xy < 0.

    Parameters
    ----------
    sheet : Sheet
        With ny > 1, and a periodic boundary; or a magnetic one if it has a field ``b``.
    broadening : float
        The standard deviation of each level's Gaussian, in meV in physical units. It also ends
        each electron's flight after about ħ/broadening, which limits σ_xx of a clean sheet.
    energy_range : pair of float, optional
        Of the chemical potential, in the same unit. By default it is what the grid resolves.
        A narrower one is faster.
    temperature : float or list of float, optional
        In K in physical units, and otherwise the energy k_B T.
    density : float, optional
        Electrons less holes per area, without spin, in 1/nm² in physical units. The table also
        gives the values there, as a gate would set them.
    vectors : int, optional
        Random vectors in each valley. The errors fall with its square root, and vanish at 2 nx ny.
    seed : int, optional
        Picks the random vectors.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, all of which make this call; by default all ranks.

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
