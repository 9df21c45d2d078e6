"""The densities of probability, current, energy and momentum of a spinor.

With Π = −i∇ − 𝒜 and α^i = σx v_1^i + τ σy v_2^i, summed over the valleys:

    probability   Ψ†Ψ
    current       Ψ† α^i Ψ
    energy        Re Ψ† (α^i Π_i + σz M + U) Ψ     the spin connection has no real part here
    momentum      Re Ψ† Π_i Ψ for graphene, and Re Ψ† v_a^i Π_i Ψ along a curved sheet's tetrad

All are per unit area of the sheet, which is √g dx dy if it is curved. The momentum is the kinetic
one, as a wave number. Π is a fourth-order difference along the links' phases, so that a gauge
transformation changes no density.
"""

from typing import NamedTuple

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.physics.initial import COMPONENTS
from parqlb.physics.sheet import Sheet

REACH = 2  # sites on each side of a difference


class Densities(NamedTuple):
    """Arrays over the sites, in deck units. Vectors have x and y along their first axis."""

    probability: np.ndarray
    current: np.ndarray
    energy: np.ndarray
    momentum: np.ndarray


def densities(sheet: Sheet, psi: np.ndarray) -> Densities:
    """The densities of a whole state Ψ of shape (4, nx, ny)."""
    require_type(sheet, Sheet, "a parqlb.Sheet", "sheet")
    require_type(psi, np.ndarray, "an array, such as Simulation.psi() gives", "psi")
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
    sheet: Sheet, valley: int, padded: np.ndarray, rows: range, columns: range
) -> Densities:
    """The densities of one valley on the global `rows` and `columns`.

    `padded` is its 2-spinor there, with `REACH` more sites on each side.
    """
    x, y = sheet.lattice.x(rows), sheet.lattice.y(columns)
    spinor = padded[:, REACH:-REACH, REACH:-REACH]
    up, down = bra = spinor.conj()
    weights = (bra * spinor).real
    probability = weights[0] + weights[1]
    vxx, vxy, vyy = sheet.velocity(x, y)
    below_diagonal = vxx + 1j * valley * vxy, vxy + 1j * valley * vyy  # of α^x and α^y

    energy = sheet.mass_term(x, y) * (weights[0] - weights[1])
    energy += sheet.energy_term(x, y) * probability
    current, momentum = np.empty((2, 2, *probability.shape))
    for axis, alpha in enumerate(below_diagonal):
        moved = _kinetic_momentum(sheet, valley, padded, axis, rows, columns)
        energy += (up * alpha.conj() * moved[1] + down * alpha * moved[0]).real
        current[axis] = 2 * (down * alpha * spinor[0]).real
        momentum[axis] = (bra * moved).real.sum(axis=0)
    if sheet.kind == "curved":
        px, py = momentum
        momentum = np.stack([vxx * px + vxy * py, vxy * px + vyy * py])
    units = sheet.units
    return Densities(probability, current / units.time_scale, energy * units.energy_scale, momentum)


def _kinetic_momentum(
    sheet: Sheet, valley: int, padded: np.ndarray, axis: int, rows: range, columns: range
) -> np.ndarray:
    """Π Ψ along one axis, on the patch's own sites."""
    lattice = sheet.lattice
    own = slice(REACH, -REACH)
    if axis == 1 and lattice.ny == 1:
        potential = sheet.vector_potential(lattice.x(rows), lattice.y(columns), valley)
        return -potential[1] * padded[:, own, own]
    # In `line` and `links` the axis of the difference comes last.
    along = (rows, columns)[axis]
    starts = np.arange(along.start - REACH, along.stop + REACH - 1)
    if axis == 0:
        spacing, y, line = lattice.dx, lattice.y(columns), padded[:, :, own].swapaxes(1, 2)
        across_seam = (starts[:, None] + 1) % lattice.nx == 0
        angles = sheet.link_phase(0, lattice.x(starts), y, spacing, valley)
        angles = (angles + across_seam * sheet.seam_phase(y)).T
    else:
        spacing, line = lattice.dy, padded[:, own]
        angles = sheet.link_phase(1, lattice.x(rows), lattice.y(starts), spacing, valley)
    links = np.broadcast_to(np.exp(1j * angles), (line.shape[1], len(starts)))
    # Each neighbour is carried to the site, one link at a time.
    ahead, behind = links.conj() * line[..., 1:], links * line[..., :-1]
    near = ahead[..., 2:-1] - behind[..., 1:-2]
    far = links[:, 2:-1].conj() * ahead[..., 3:] - links[:, 1:-2] * behind[..., :-3]
    result = (8 * near - far) * (-1j / (12 * spacing))
    return result.swapaxes(1, 2) if axis == 0 else result
