"""The densities of probability, current, energy and momentum of a spinor.

`Densities` defines them. The spin connection adds nothing to their real parts, and the energy holds
any further on-site term. Π is a difference along the links' phases, of fourth order or of the run's
own order if that is higher.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.model.fields import ZERO, Tensor, is_zero
from parqlb.model.sector import COMPONENTS, Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import taps

REACH = 2  # sites on each side of a difference of fourth order


def reach_for(order: int) -> int:
    """Return the reach of a difference that is no worse than a scheme of this order."""
    return max(REACH, order // 2)


class Densities(NamedTuple):
    """The densities of a state on the grid, as the named tuple that ``densities`` returns.

    Each is summed over the valleys, and is per area of the sheet, which for "curved" is √g dx dy.
    Below, Π = −i∇ − 𝒜 and α^i = σx v_1^i + τ σy v_2^i. The units are the physical ones.

    Attributes
    ----------
    probability : ndarray of shape (nx, ny)
        Ψ†Ψ, in 1/nm².
    current : ndarray of shape (2, nx, ny)
        The current of probability Ψ† α^i Ψ along x and y, in 1/(nm fs).
    energy : ndarray of shape (nx, ny)
        Re Ψ† (α^i Π_i + σz M + U) Ψ, in meV/nm².
    momentum : ndarray of shape (2, nx, ny)
        The kinetic momentum over ħ, in 1/nm³. It is Re Ψ† Π_i Ψ for "graphene", and
        Re Ψ† v_a^i Π_i Ψ, along the surface, for "curved".

    Examples
    --------
    A wave of length 10 nm has k = 0.628/nm and E = ħv_F k = 413.6 meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=100, ny=100, lx=10), units="physical")
    >>> psi = parqlb.Simulation(sheet, parqlb.PlaneWave(n_x=1)).psi()
    >>> found = parqlb.densities(sheet, psi)
    >>> print((found.momentum[0] / found.probability).mean().round(3))
    0.628
    >>> print((found.energy / found.probability).mean().round(1))
    413.6
    """

    probability: np.ndarray
    current: np.ndarray
    energy: np.ndarray
    momentum: np.ndarray


def densities(sheet: Sheet, psi: np.ndarray) -> Densities:
    """Return the densities of probability, current, energy and momentum of a state.

    Derivatives are fourth-order differences along the links' phases, so that no density depends on
    the gauge.

    Parameters
    ----------
    sheet : Sheet
        The sheet that the state lives on. With ny = 1 give ``simulation.sheet``, which also
        holds the state's k_y. If it moves, give ``sheet.at(time)``.
    psi : ndarray of shape (4, nx, ny)
        Ψ, as ``Simulation.psi`` or a snapshot gives it.

    Returns
    -------
    Densities
        Arrays on the grid, in the sheet's units.

    Examples
    --------
    A plane wave fills 100 nm² evenly, and moves at v_F = 1 nm/fs.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=100, ny=100, lx=10), units="physical")
    >>> psi = parqlb.Simulation(sheet, parqlb.PlaneWave(n_x=1)).psi()
    >>> found = parqlb.densities(sheet, psi)
    >>> print(found.probability.mean().round(6), found.current[0].mean().round(6))
    0.01 0.01
    """
    require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
    require_type(psi, np.ndarray, "an array, such as Simulation.psi() gives", "psi")
    if sheet.moving_keys:
        raise InputError("depends on time, so give sheet.at(time), with the time of psi", "sheet")
    Sector(sheet, +1).require_one_cone("parqlb.densities")
    nx, ny = sheet.lattice.shape
    if psi.shape != (4, nx, ny):
        raise InputError(f"psi has the shape {psi.shape}, but the sheet needs {(4, nx, ny)}")
    padded = np.pad(psi, [(0, 0), (REACH, REACH), (REACH, REACH)], mode="wrap")
    valleys = [
        densities_of_patch(sheet, valley, padded[components], range(nx), range(ny))
        for valley, components in COMPONENTS.items()
    ]
    return Densities(*map(np.add, *valleys))


def densities_of_patch(
    sheet: Sheet,
    valley: int,
    padded: np.ndarray,
    rows: range,
    columns: range,
    start: Sheet | None = None,
) -> Densities:
    """Return the densities of one valley on the global `rows` and `columns`.

    `padded` is its 2-spinor there, with as many more sites on each side as the difference reaches.
    `start` is the sheet at t = 0, if it has moved since. The links are then those of the start, as
    in the run itself, and what 𝒜 has gained acts on the site.
    """
    x, y = sheet.lattice.x(rows), sheet.lattice.y(columns)
    reach = (padded.shape[1] - len(rows)) // 2
    spinor = padded[:, reach:-reach, reach:-reach]
    up, down = bra = spinor.conj()
    weights = (bra * spinor).real
    probability = weights[0] + weights[1]
    sector = Sector(sheet, valley)
    vxx, vxy, vyy = velocity = sheet.velocity(x, y)

    # The integrand of Debus et al., eqs. (7) and (8), with all the on-site terms.
    local = sector.local(x, y)
    energy = local.mass * (weights[0] - weights[1])
    energy += local.energy * probability
    if not all(map(is_zero, local.lower)):
        energy += 2 * (down * (local.lower[0] + 1j * local.lower[1]) * spinor[0]).real
    momentum = np.empty((2, *probability.shape))
    gained = [ZERO, ZERO]
    if start is not None and start is not sheet:
        now, then = (each.vector_potential(x, y, valley) for each in (sheet, start))
        gained = list(map(np.subtract, now, then))
    for axis, alpha in enumerate(sector.complex_velocities(velocity)):
        moved = _kinetic_momentum(start or sheet, valley, padded, axis, rows, columns)
        moved = moved if is_zero(gained[axis]) else moved - gained[axis] * spinor
        energy += (up * alpha.conj() * moved[1] + down * alpha * moved[0]).real
        momentum[axis] = (bra * moved).real.sum(axis=0)
    if sheet.kind == "curved":
        px, py = momentum
        momentum = np.stack([vxx * px + vxy * py, vxy * px + vyy * py])
    current = current_density(sector, spinor, velocity)
    return Densities(probability, current, energy * sheet.units.energy_scale, momentum)


def current_density(sector: Sector, spinor: np.ndarray, velocity: Tensor) -> np.ndarray:
    """Return Ψ† α^i Ψ of one valley, in the deck's units. It needs no neighbours."""
    up, down = spinor
    current = [2 * (down.conj() * alpha * up).real for alpha in sector.complex_velocities(velocity)]
    return np.stack(current) / sector.sheet.units.time_scale


def _kinetic_momentum(
    sheet: Sheet, valley: int, padded: np.ndarray, axis: int, rows: range, columns: range
) -> np.ndarray:
    """Return Π Ψ along one axis, on the patch's own sites."""
    lattice, reach = sheet.lattice, (padded.shape[1] - len(rows)) // 2
    own, points = slice(reach, -reach), 2 if reach == REACH else 5  # Gauss's, on a link
    if axis == 1 and lattice.ny == 1:
        potential = sheet.vector_potential(lattice.x(rows), lattice.y(columns), valley)
        return -potential[1] * padded[:, own, own]
    # In `line` and `links` the axis of the difference comes last.
    along = (rows, columns)[axis]
    starts = np.arange(along.start - reach, along.stop + reach - 1)
    if axis == 0:
        spacing, y, line = lattice.dx, lattice.y(columns), padded[:, :, own].swapaxes(1, 2)
        across_seam = (starts[:, None] + 1) % lattice.nx == 0
        angles = sheet.link_phase(0, lattice.x(starts), y, spacing, valley, points)
        angles = (angles + across_seam * sheet.seam_phase(y)).T
    else:
        spacing, line = lattice.dy, padded[:, own]
        angles = sheet.link_phase(1, lattice.x(rows), lattice.y(starts), spacing, valley, points)
    links = np.broadcast_to(np.exp(1j * angles), (line.shape[1], len(starts)))
    # Each neighbour is carried to the site, one link at a time.
    ahead, behind, result = line, line, np.zeros((), complex)
    for m, tap in enumerate(taps(2 * reach)[1], 1):
        ahead = links[:, : ahead.shape[-1] - 1].conj() * ahead[..., 1:]
        behind = links[:, m - 1 :] * behind[..., :-1]
        result = result + tap * (
            ahead[..., reach:][..., : len(along)] - behind[..., reach - m : -reach]
        )
    result = result * (-1j / spacing)
    return result.swapaxes(1, 2) if axis == 0 else result
