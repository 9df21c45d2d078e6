"""Print the DOS of a disordered torus per meV, as JSON, from pybinding on a scaled lattice.

A lattice that is s times as coarse, with a hopping s times as weak, has the same Dirac cones. The
arguments are s, the flux quanta and the number of random vectors. The disorder needs no pybinding.
"""

import json
import sys

import numpy as np

SIDE = 400  # nm
ENERGIES = np.linspace(-200, 200, 501)  # meV
_HOPPING, _BOND, _BROADENING = -2800, 0.142, 4  # meV, nm, meV
_AMPLITUDE = 6  # meV, of each of the disorder's waves
# Their periods in the box along x and y, and their phases. The shortest is 30 nm long.
_WAVES = (
    *((1, 2, 0.3), (3, -1, 4.1), (2, 5, 2.2), (-4, 4, 5.6), (7, 1, 1.4), (0, 8, 3.3)),
    *((6, -7, 0.9), (9, 4, 5.0), (-3, 10, 2.7), (11, -2, 3.9), (8, 9, 1.8), (-12, 5, 6.0)),
)
DISORDER = " + ".join(
    f"{_AMPLITUDE} * cos(2*pi*({m}*x + {n}*y)/{SIDE} + {phase})" for m, n, phase in _WAVES
)


def density_of_states(scale: float, quanta: int, vectors: int) -> np.ndarray:
    import pybinding as pb

    # A multiple of 3 along zigzag puts the Dirac points at the torus's momentum 0.
    nx, ny = 3 * round(SIDE / (3 * 3**0.5 * _BOND * scale)), round(SIDE / (3 * _BOND * scale))
    hopping = _HOPPING * (nx * ny * 3**1.5 * _BOND**2) ** 0.5 / SIDE
    a, b = SIDE / nx, SIDE / ny
    lattice = pb.Lattice([a, 0], [0, b])
    places = (0, 0), (0, b / 3), (a / 2, b / 2), (a / 2, 5 * b / 6)
    lattice.add_sublattices(*zip("ABCD", places, strict=True))
    bonds = [(0, 0, "AB"), (0, 0, "BC"), (-1, 0, "BC"), (0, 0, "CD"), (0, 1, "DA"), (1, 1, "DA")]
    lattice.add_hoppings(*(([i, j], *ends, hopping) for i, j, ends in bonds))

    @pb.onsite_energy_modifier
    def disorder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        waves = (np.cos(2 * np.pi / SIDE * (m * x + n * y) + phase) for m, n, phase in _WAVES)
        return _AMPLITUDE * sum(waves, np.zeros_like(x))

    box = pb.rectangle(1.01 * SIDE + 2 * b), pb.translational_symmetry(SIDE + a / 4, SIDE + b / 4)
    parts = [lattice, *box, disorder]
    if quanta:
        parts.append(_torus_field(quanta, pb.Model(lattice, *box).system.x, a))
    edge = 3.01 * abs(hopping) + _AMPLITUDE * len(_WAVES)
    solver = pb.kpm(pb.Model(*parts), energy_range=(-edge, edge), num_threads=1, silent=True)
    assert solver.system.num_sites == 4 * nx * ny
    return solver.calc_dos(ENERGIES, _BROADENING, num_random=vectors).data.astype(float)


def _torus_field(quanta: int, x: np.ndarray, cell: float) -> object:
    """Return Peierls's phases of A = (0, B x), with the twist of a bond that leaves the box."""
    import pybinding as pb

    left, field = x.min() - cell / 4, 2 * np.pi * quanta / SIDE**2

    @pb.hopping_energy_modifier(is_complex=True)
    def phases(
        energy: np.ndarray, x1: np.ndarray, y1: np.ndarray, x2: np.ndarray, y2: np.ndarray
    ) -> np.ndarray:
        x1, y1, x2, y2 = (each.astype(float) for each in (x1, y1, x2, y2))
        twist = SIDE * (y1 * ((x1 - left) // SIDE) - y2 * ((x2 - left) // SIDE))
        return energy * np.exp(1j * field * ((x1 + x2) / 2 * (y2 - y1) + twist))

    return phases


if __name__ == "__main__":
    print(json.dumps(density_of_states(float(sys.argv[1]), *map(int, sys.argv[2:])).tolist()))
