"""The synthetic frame of inputs/atoms.ini. Run this file to write it again."""

import gzip

import numpy as np
import tight_binding as tb
from launch import INPUTS

AT_REST = tb.rectangle(48, 28)
KX, KY = 2 * np.pi / np.diag(AT_REST.periods)
SURFACE = {
    "height": lambda x, y: 0.15 * np.cos(KX * x) * np.cos(KY * y),
    "ux": lambda x, y: 0.01 * np.sin(KX * x - KY * y),
    "uy": lambda x, y: 0.012 * np.cos(KY * y) + 0.006 * np.sin(KX * x + KY * y),
}

if __name__ == "__main__":
    positions = 10 * AT_REST.moved(**SURFACE).positions
    halves = [*(5 * np.diag(AT_REST.periods)), 20]
    lines = ["ITEM: TIMESTEP", "0", "ITEM: NUMBER OF ATOMS", str(len(positions))]
    lines += ["ITEM: BOX BOUNDS pp pp ff", *(f"{-half:.6f} {half:.6f}" for half in halves)]
    lines += ["ITEM: ATOMS type x y z", *("1 {:.5f} {:.5f} {:.5f}".format(*at) for at in positions)]
    text = "\n".join(lines) + "\n"
    (INPUTS / "atoms_frame.dump.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
