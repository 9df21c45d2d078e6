"""Print the LDOS peaks of the rippled sheet in meV, as JSON, from pybinding's KPM."""

import json

import numpy as np
import pybinding as pb
from pybinding.repository import graphene

Array = np.ndarray

HOPPING, BETA, BOND = -2.8, 3.37, 0.142  # eV, 1, nm
SIZE, FIELD, BROADENING = 200, 10, 0.004  # nm, T, eV


@pb.site_position_modifier
def ripple(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return x, y, 0.4 * np.cos(2 * np.pi * x / 10)


def stretched_bonds(scale: float) -> object:
    @pb.hopping_energy_modifier
    def hopping(x1: Array, y1: Array, z1: Array, x2: Array, y2: Array, z2: Array) -> Array:
        length = np.sqrt((x1 - x2) ** 2 + (y1 - y2) ** 2 + (z1 - z2) ** 2)
        return HOPPING / scale * np.exp(-BETA * (length / (scale * BOND) - 1))

    return hopping


def honeycomb(scale: float) -> "pb.Lattice":
    """pybinding's graphene, with bonds that are so many times as long and as weak."""
    bond = scale * BOND
    lattice = pb.Lattice([3**0.5 * bond, 0], [3**0.5 / 2 * bond, 1.5 * bond])
    lattice.add_sublattices(("A", [0, -bond / 2]), ("B", [0, bond / 2]))
    lattice.add_hoppings(
        *((cell, "A", "B", HOPPING / scale) for cell in ([0, 0], [1, -1], [0, -1]))
    )
    lattice.min_neighbors = 2
    return lattice


def peaks(energy: np.ndarray, ldos: np.ndarray) -> np.ndarray:
    """The clear maxima, each refined by a parabola."""
    left, middle, right = ldos[:-2], ldos[1:-1], ldos[2:]
    at = np.flatnonzero((middle > left) & (middle >= right) & (middle > 0.1 * ldos.max()))
    offset = (left[at] - right[at]) / (2 * (left[at] - 2 * middle[at] + right[at]))
    return energy[at + 1] + offset * (energy[1] - energy[0])


def solver(size: float, scale: float = 1) -> "pb.chebyshev.KPM":
    model = pb.Model(
        honeycomb(scale),
        pb.rectangle(size, size),
        ripple,
        stretched_bonds(scale),
        graphene.constant_magnetic_field(FIELD),
    )
    # Known bounds spare pybinding its search for them.
    edge = -3.01 * HOPPING / scale
    return pb.kpm(model, energy_range=(-edge, edge), num_threads=1, silent=True)


def main() -> None:
    energy = np.linspace(0.05, 0.28, 461)
    ldos = solver(SIZE).calc_ldos(energy, BROADENING, position=[0, 0]).data
    found = 1000 * peaks(energy, ldos.astype(float))
    print(json.dumps(found.tolist()))


if __name__ == "__main__":
    main()
