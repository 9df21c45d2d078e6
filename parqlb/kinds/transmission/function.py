"""The function by which a script asks for a transmission."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.arguments import wrap_signature
from parqlb.kinds.in_memory import calculate
from parqlb.kinds.transmission import TOLERANCE
from parqlb.model.sheet import Sheet

if TYPE_CHECKING:
    from parqlb.kinds.transmission.results import TransmissionResults


@wrap_signature
def transmission(
    sheet: Sheet,
    *,
    energies: ArrayLike,
    tolerance: float = TOLERANCE,
    valley: str = "both",
    comm: Any = None,
    accuracy: float | None = None,
    k_grid: Any = None,
    verify: bool = True,
) -> TransmissionResults:
    """Return Landauer's conductance between two flat leads, and the transmission of each mode.

    The leads continue the sheet beyond x = ±lx/2, and all is periodic along y. The conductance is
    in e²/h, without spin.

    Parameters
    ----------
    sheet : Sheet
        Its fields must become constant before the leads, and its ``ly`` is the width. It needs no
        nx and ny. An ny that is given limits the number of plane waves along y.
    energies : list of float
        The energies of the electrons that come in from the left, in meV in physical units.
    tolerance : float, optional
        The error that each mode's transmission aims at. With the default, a run warns only if the
        conductance misses its ``accuracy``. With any other value it also warns if this is missed.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the energies, all of which make this call; by default all ranks.
    accuracy : float, optional
        The error of the conductance that is aimed at if the grid or the momenta are chosen, as a
        share of its largest value; by default 0.01.
    k_grid : pair of int or "auto", optional
        With (1, 1), the default if the sheet has its nx, the conductance is the sum over the modes
        of a tube. With (1, n) it is that of a tube n times as wide, over n. With "auto", the
        default without nx, it is the integral over k_y: one width's share of an endless sheet.
    verify : bool, optional
        Whether to compare the sum over the modes of a width that was chosen with that integral.

    Returns
    -------
    TransmissionResults
        The same on every rank.

    Examples
    --------
    A wave that meets a barrier head on goes through, however high it is.

    >>> import parqlb
    >>> lattice = parqlb.Lattice(nx=64, ny=1, lx=40, ly=50)
    >>> sheet = parqlb.Sheet(lattice, potential=lambda x, y: 2.0 * (abs(x) < 10))
    >>> found = parqlb.transmission(sheet, energies=[0.5])
    >>> found.transmission[0, 0, found.ky == 0].round(6)
    array([1.])
    """
    return calculate("transmission", **locals())
