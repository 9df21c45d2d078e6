"""The kinds of calculation that have no time, as functions for a script."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from parqlb.analysis.results import results_from
from parqlb.parallel.world import get_world
from parqlb.physics.sheet import Sheet
from parqlb.physics.stencil import DEFAULT_ORDER
from parqlb.signatures import wrap_signature
from parqlb.simulation.agreement import require_agreement
from parqlb.static import LINE_POINTS, TOLERANCE, VECTORS, calculation_class
from parqlb.static.setup import StaticSetup

if TYPE_CHECKING:
    from parqlb.analysis.results import (
        ConductivityResults,
        Eigenstates,
        SpectrumResults,
        TransmissionResults,
    )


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
    """The density of states (DOS), and the local one (LDOS) at points and as maps.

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
        Of the curves, in the same unit. By default it is what the lattice resolves.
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
        The ranks that share the lattice, all of which make this call; by default all ranks.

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
    return _results(
        "spectrum",
        sheet,
        valley,
        order,
        comm,
        broadening=broadening,
        energy_range=energy_range,
        vectors=vectors,
        seed=seed,
        points=points,
        line=line,
        line_points=line_points,
        map_energies=map_energies,
    )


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
    """All eigenstates of ``hamiltonian`` between two energies, each with its error.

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
    return _results("eigenstates", sheet, valley, order, comm, energy_range=energy_range, ky=ky)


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
    """The conductivities and the resistivities against the chemical potential, by Kubo's formula.

    They are in e²/h and h/e², without spin. j_x = σ_xy E_y, so electrons in b > 0 have σ_xy < 0.

    Parameters
    ----------
    sheet : Sheet
        With ny > 1, and a periodic boundary; or a magnetic one if it has a field ``b``.
    broadening : float
        The standard deviation of each level's Gaussian, in meV in physical units. It also ends
        each electron's flight after about ħ/broadening, which limits σ_xx of a clean sheet.
    energy_range : pair of float, optional
        Of the chemical potential, in the same unit. By default it is what the lattice resolves.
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
    return _results(
        "conductivity",
        sheet,
        valley,
        order,
        comm,
        broadening=broadening,
        energy_range=energy_range,
        temperature=temperature,
        density=density,
        vectors=vectors,
        seed=seed,
    )


@wrap_signature
def transmission(
    sheet: Sheet,
    *,
    energies: ArrayLike,
    tolerance: float = TOLERANCE,
    valley: str = "both",
    comm: Any = None,
) -> TransmissionResults:
    """Landauer's conductance between two flat leads, and the transmission of each mode.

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
    return _results(
        "transmission", sheet, valley, DEFAULT_ORDER, comm, energies=energies, tolerance=tolerance
    )


def _results(kind: str, sheet: Sheet, valley: str, order: int, comm: Any, **keys: Any) -> Any:
    world, shared = get_world(comm), {"run.kind": kind, "run.valley": valley, "model.order": order}
    require_agreement(world, sheet, shared | {f"{kind}.{name}": keys[name] for name in keys})
    setup = StaticSetup(sheet, world, valley, order)
    return results_from(*calculation_class(kind)(setup, **keys).in_memory(), setup.sheet)
