"""The function `parqlb.transmission`, for a script."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.kinds.script import calculate
from parqlb.kinds.transmission import TOLERANCE
from parqlb.model.sheet import Sheet
from parqlb.signatures import wrap_signature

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
) -> TransmissionResults:
    """Return Landauer's conductance between two flat leads, and the transmission of each mode.

    The leads continue the sheet beyond x = ±lx/2, and all is periodic along y. The conductance is
    in e²/h, without spin.

    Parameters
    ----------
    sheet : Sheet
        Its fields must settle before the leads. With ny = 1, ``ly`` is the width if it is given.
    energies : list of float
        Of the electrons that come in from the left, in meV in physical units.
    tolerance : float, optional
        The error of each mode's transmission that is aimed at. A warning says if it is missed.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the energies, all of which make this call; by default all ranks.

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
