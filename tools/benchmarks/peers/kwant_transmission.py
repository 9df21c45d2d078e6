"""Print the conductance of a bubble from Kwant, and the seconds that it took, as JSON.

It runs in Kwant's own Python, which need not have parqlb. The arguments are the length, the width,
the bubble's height and its standard deviation in nm, and then the energies in meV. The sheet is
periodic along y, with zigzag along x, and its width must be a multiple of three bonds.
"""

import json
import sys
import time

import kwant
import numpy as np
from kwant.solvers import mumps

BOND, HOPPING, BETA = 0.142, 2800.0, 3.37  # nm, meV


def system(length: float, width: float, height: float, sigma: float) -> kwant.system.FiniteSystem:
    period, cells = np.sqrt(3) * BOND, round(width / (3 * BOND))
    basis = [(0, 0), (0, BOND), (period / 2, 1.5 * BOND), (period / 2, 2.5 * BOND)]
    a, b, c, d = kwant.lattice.general([(period, 0), (0, 3 * BOND)], basis, norbs=1).sublattices

    def lifted(site: kwant.builder.Site) -> float:
        x, y = site.pos
        return height * np.exp(-(x**2 + (y - width / 2) ** 2) / (2 * sigma**2))

    def fill(builder: kwant.Builder, rows: range, is_flat: bool) -> None:
        builder[(family(i, j) for i in rows for j in range(cells) for family in (a, b, c, d))] = 0
        for i in rows:
            for j in range(cells):
                above = (j + 1) % cells
                bonds = [(a(i, j), b(i, j)), (c(i, j), d(i, j))]
                bonds += [(b(i, j), c(i - k, j)) for k in (0, 1)]
                bonds += [(a(i, above), d(i - k, j)) for k in (0, 1)]
                for one, other in bonds:
                    if other in builder:
                        rise = 0 if is_flat else lifted(one) - lifted(other)
                        stretch = np.hypot(1, rise / BOND) - 1
                        builder[one, other] = -HOPPING * np.exp(-BETA * stretch)

    sheet, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-period, 0)))
    half = round(length / 2 / period)
    fill(sheet, range(-half, half), is_flat=False)
    fill(lead, range(1), is_flat=True)
    sheet.attach_lead(lead)
    sheet.attach_lead(lead.reversed())
    return sheet.finalized()


def main() -> None:
    numbers = [float(word) for word in sys.argv[1:]]
    started = time.perf_counter()
    finalized = system(*numbers[:4])
    found = {"version": kwant.__version__, "atoms": len(finalized.sites)}
    found |= {"building": time.perf_counter() - started, "seconds": [], "conductance": []}
    for energy in numbers[4:]:
        started = time.perf_counter()
        matrix = mumps.smatrix(finalized, energy, in_leads=[0], out_leads=[1])
        found["conductance"].append(matrix.transmission(1, 0))
        found["seconds"].append(time.perf_counter() - started)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
