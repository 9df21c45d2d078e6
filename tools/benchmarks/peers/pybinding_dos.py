"""Print energies in meV and the rippled sheet's DOS per meV, as JSON, from pybinding's KPM.

The arguments are the side of the sheet in nm, the scale of the lattice, and the random vectors.
"""

import json
import sys

import numpy as np

from benchmarks.peers.pybinding_ldos import BROADENING, solver


def main() -> None:
    energy = np.linspace(-0.26, 0.26, 651)
    side, scale, vectors = map(int, sys.argv[1:])
    dos = solver(side, scale).calc_dos(energy, BROADENING, num_random=vectors).data
    print(json.dumps([(1000 * energy).tolist(), (dos.astype(float) / 1000).tolist()]))


if __name__ == "__main__":
    main()
