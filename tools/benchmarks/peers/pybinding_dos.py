"""Print energies in meV and the rippled sheet's DOS per meV, as JSON, from pybinding's KPM.

The arguments are the side of the sheet in nm, and the number of random vectors.
"""

import json
import sys

import numpy as np

from benchmarks.peers.pybinding_ldos import BROADENING, solver


def main() -> None:
    energy = np.linspace(-0.26, 0.26, 651)
    dos = solver(float(sys.argv[1])).calc_dos(energy, BROADENING, num_random=int(sys.argv[2])).data
    print(json.dumps([(1000 * energy).tolist(), (dos.astype(float) / 1000).tolist()]))


if __name__ == "__main__":
    main()
