"""Print the LDOS peaks of the rippled sheet in meV, as JSON, from pybinding's KPM."""

import json

import numpy as np
import pybinding as pb
from pybinding.repository import graphene

HOPPING, BETA, BOND = -2.8, 3.37, 0.142  # eV, 1, nm
SIZE, FIELD, BROADENING = 200, 10, 0.004  # nm, T, eV


@pb.site_position_modifier
def ripple(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return x, y, 0.4 * np.cos(2 * np.pi * x / 10)


@pb.hopping_energy_modifier
def stretched_bonds(
    x1: np.ndarray, y1: np.ndarray, z1: np.ndarray, x2: np.ndarray, y2: np.ndarray, z2: np.ndarray
) -> np.ndarray:
    length = np.sqrt((x1 - x2) ** 2 + (y1 - y2) ** 2 + (z1 - z2) ** 2)
    return HOPPING * np.exp(-BETA * (length / BOND - 1))


def peaks(energy: np.ndarray, ldos: np.ndarray) -> np.ndarray:
    """The clear maxima, each refined by a parabola."""
    left, middle, right = ldos[:-2], ldos[1:-1], ldos[2:]
    at = np.flatnonzero((middle > left) & (middle >= right) & (middle > 0.1 * ldos.max()))
    offset = (left[at] - right[at]) / (2 * (left[at] - 2 * middle[at] + right[at]))
    return energy[at + 1] + offset * (energy[1] - energy[0])


def solver(size: float) -> "pb.chebyshev.KPM":
    model = pb.Model(
        graphene.monolayer(),
        pb.rectangle(size, size),
        ripple,
        stretched_bonds,
        graphene.constant_magnetic_field(FIELD),
    )
    # Known bounds spare pybinding its search for them.
    return pb.kpm(model, energy_range=(3.01 * HOPPING, -3.01 * HOPPING), num_threads=1, silent=True)


def main() -> None:
    energy = np.linspace(0.05, 0.28, 461)
    ldos = solver(SIZE).calc_ldos(energy, BROADENING, position=[0, 0]).data
    found = 1000 * peaks(energy, ldos.astype(float))
    print(json.dumps(found.tolist()))


if __name__ == "__main__":
    main()
