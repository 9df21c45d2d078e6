"""Print σ_xy of a flat flake at 10 T in e²/h, as JSON, from pybinding's Kubo-Bastin.

The arguments are the side in nm, the broadening in meV, the number of random vectors, and chemical
potentials in meV.
"""

import json
import sys

import numpy as np
import pybinding as pb
from pybinding.repository import graphene

from benchmarks.peers.pybinding_ldos import FIELD, HOPPING


def main() -> None:
    side, broadening, vectors, *gaps = map(float, sys.argv[1:])
    shape, field = pb.rectangle(side, side), graphene.constant_magnetic_field(FIELD)
    bounds = 3.01 * HOPPING, -3.01 * HOPPING
    solver = pb.kpm(
        pb.Model(graphene.monolayer(), shape, field),
        energy_range=bounds,
        num_threads=2,
        silent=True,
    )
    found = solver.calc_conductivity(
        np.array(gaps) / 1000, broadening / 1000, 0, "xy", side**2, num_random=int(vectors)
    )
    print(json.dumps((2 * found.data.astype(float)).tolist()))  # doubled, it is e²/h for one spin


if __name__ == "__main__":
    main()
