"""The function with which a script finds a spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.arguments import wrap_signature
from parqlb.kinds.in_memory import calculate
from parqlb.kinds.spectrum import LINE_POINTS, VECTORS
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import DEFAULT_ORDER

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
    map_method: str | None = None,
    temperature: float | None = None,
    lock_in: float | None = None,
    fermi_level: float | None = None,
    setpoint: float | None = None,
    decay: float | None = None,
    valley: str = "both",
    order: int = DEFAULT_ORDER,
    accuracy: float | None = None,
    k_grid: int | tuple[int, int] | str | None = None,
    verify: bool = True,
    k_max: Any = None,
    wilson: float | None = None,
    precision: str | None = None,
    comm: Any = None,
) -> SpectrumResults:
    """Return the density of states (DOS), and the local one (LDOS) at points and as maps.

    Each level of ``hamiltonian`` counts as a Gaussian. Spin is not counted, and the LDOS is per
    area of the x-y plane. With an absorbing boundary the sheet is open: nothing absorbs, and the
    DOS leaves the layers out.

    Parameters
    ----------
    sheet : Sheet
        If its lattice has no nx and ny, they are chosen. With ny = 1, see ``k_grid``.
    broadening : float
        The Gaussian's standard deviation, in meV in physical units. The time goes with its inverse.
    energy_range : pair of float, optional
        Of the curves, in the same unit. By default it is what a given grid resolves, and else 30
        broadenings to each side of the Dirac point.
    vectors : int, optional
        Random vectors in each valley and at each momentum, for the DOS and for random maps. Their
        errors fall with its square root, and vanish at 2 nx ny. With 0 there is only the LDOS at
        the points.
    seed : int, optional
        Picks the random vectors.
    points : list of (x, y), optional
        Where the LDOS is wanted, in nm in physical units. They may lie between grid points.
    line : pair of (x, y), optional
        The ends of a line of further points.
    line_points : int, optional
        How many points that line has.
    map_energies : list of float, optional
        At which the LDOS is mapped, in meV in physical units.
    map_method : {"auto", "eigenstates", "probing", "random"}, optional
        Random vectors leave speckle. "eigenstates" leaves none, and suits up to some hundred states
        near a map's energy. "probing" leaves little, and suits a large sheet in a field. "auto"
        takes the quicker, unless it would add over five minutes on one core. The default is
        "random" if the grid is given, and otherwise "auto".
    temperature, lock_in, fermi_level : float, optional
        The settings of an STM, as ``SpectrumResults.stm`` describes them. That can also set them
        after the run.
    setpoint : float, optional
        The sample's bias for an image at constant current, in mV in physical units. The run adds
        maps from the Fermi level to that energy, one broadening apart.
    decay : float, optional
        The κ of a current that falls as exp(−2κz); by default 10/nm in physical units.
    valley : {"both", "K", "Kp"}, optional
        "Kp" is K′.
    order : int, optional
        Of the stencil: even, from 4 to 16.
    accuracy : float, optional
        The error that a chosen grid and ``k_grid="auto"`` aim at, as a share of the largest value
        of a curve or a map; by default 0.01. Random noise is apart.
    k_grid : pair of int or "auto", optional
        The Bloch momenta to average over, which stand for as many copies of the box. The default
        is (1, 1) if the grid is given, and otherwise "auto". With ny = 1 the second number counts
        the k_y to integrate over, and the DOS is then per length; if it is 1, all is at k_y = 0.
    verify : bool, optional
        Whether to measure the errors of a given grid and box, and warn if they miss the accuracy.
    k_max : float or pair of float, optional
        The wave numbers along x and y up to which the stencil's taps are fitted, in 1/nm in
        physical units. They are chosen with the grid. A given grid has 0, and so Taylor's taps.
    wilson : float, optional
        The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one.
    precision : {"double", "single", "auto"}, optional
        Of the products with H. "auto" takes single if the accuracy allows it, and is the default
        if the grid is chosen. On a given grid the default is "double".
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
    >>> sheet = parqlb.Sheet(parqlb.Lattice(lx=64))
    >>> keys = {"energy_range": (0.5, 1), "points": (0, 0), "vectors": 0}
    >>> found = parqlb.spectrum(sheet, broadening=0.1, **keys)
    >>> print(found.energy[0], found.ldos[0, 0, 0, 0].round(4))
    0.5 0.0398
    """
    return calculate("spectrum", **locals())
