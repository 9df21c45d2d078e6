"""The function `parqlb.spectrum`, for a script."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.kinds.script import calculate
from parqlb.kinds.spectrum import LINE_POINTS, VECTORS
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.signatures import wrap_signature

if TYPE_CHECKING:
    from parqlb.kinds.spectrum.results import SpectrumResults


@wrap_signature
def spectrum(
    sheet: Sheet,
    *,
    broadening: float,
    energy_range: Sequence[float] | None = None,
    vectors: int = VECTORS,
    seed: int = 0,
    points: ArrayLike = (),
    line: ArrayLike = (),
    line_points: int = LINE_POINTS,
    map_energies: ArrayLike = (),
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    comm: Any = None,
) -> SpectrumResults:
    """Return the density of states (DOS), and the local one (LDOS) at points and as maps.

    Each level of ``hamiltonian`` counts as a Gaussian. Spin is not counted, and the LDOS is per
    area of the x-y plane. With an absorbing boundary the sheet is open: nothing absorbs, and the
    DOS leaves the layers out.

    Parameters
    ----------
    sheet : Sheet
        With ny = 1, all is at k_y = 0.
    broadening : float
        The Gaussian's standard deviation, in meV in physical units. The time goes with its inverse.
    energy_range : pair of float, optional
        Of the curves, in the same unit. By default it is what the grid resolves.
    vectors : int, optional
        Random vectors in each valley, for the DOS and the maps. Their errors fall with its square
        root, and vanish at 2 nx ny. With 0 there is only the LDOS at the points.
    seed : int, optional
        Picks the random vectors.
    points : list of (x, y), optional
        Where the LDOS is wanted, in nm in physical units. They may lie between the sites.
    line : pair of (x, y), optional
        The ends of a line of further points.
    line_points : int, optional
        How many points that line has.
    map_energies : list of float, optional
        At which the LDOS is mapped, in meV in physical units.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the grid, all of which make this call; by default all ranks.

    Returns
    -------
    SpectrumResults
        The same on every rank.

    Examples
    --------
    In natural units, one valley and sublattice of a flat sheet have E/4π states per energy and
    area, which is 0.0398 at E = 0.5.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=64, lx=64))
    >>> found = parqlb.spectrum(sheet, broadening=0.1, energy_range=(0.5, 1), points=(0, 0))
    >>> print(found.energy[0], found.ldos[0, 0, 0, 0].round(4))
    0.5 0.0398
    """
    return calculate("spectrum", **locals())
