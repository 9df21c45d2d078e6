"""Small decks of the kinds without a time, and the comparison of two of their runs."""

import h5py
import numpy as np

SHEET = """\
[lattice]
nx = 31
ny = 29
lx = 20
ly = 14
boundary = magnetic

[model]
mass = 0.2

[surface]
height = 1.2 * cos(2*pi*x/lx + 0.3) * sin(2*pi*y/ly + 0.5)

[fields]
b = 2 * pi * 3 / (lx * ly)
ax = 0.3 * sin(2*pi*y/ly)
potential = 0.2 * cos(2*pi*(x/lx + y/ly))
"""
DECKS = {
    "spectrum": SHEET
    + """
[run]
kind = spectrum
verify = no

[spectrum]
energy_range = -0.5, 0.5
broadening = 0.1
vectors = 3
points = (0.1, -6.9), (3, 2)
map_energies = -0.3, 0.4
""",
    "eigenstates": SHEET
    + "[run]\nkind = eigenstates\nverify = no\n[eigenstates]\nenergy_range = -0.5, 0.45\n",
}
DECKS["conductivity"] = f"""{SHEET}
[run]
kind = conductivity
verify = no
[conductivity]
energy_range = -0.4, 0.5
broadening = 0.3
temperature = 0, 0.02
vectors = 5
"""
DECKS["bands"] = """\
[lattice]
nx = 48
ny = 1
lx = 40
[fields]
potential = 0.3 * cos(2*pi*x/lx)
[run]
kind = eigenstates
verify = no
[eigenstates]
energy_range = -0.4, 0.4
ky = -0.1:0.3:0.1
"""


def assert_same_results(directory, reference):
    with h5py.File(directory / "results.h5") as file, h5py.File(reference / "results.h5") as other:
        assert file.attrs["finished"] and file.keys() == other.keys()
        for name, expected in other.items():
            # A state is known to its residual over the gap to the next, and σ_xy is a small sum.
            digits = 1e-12 if file.attrs["calculation"] == "spectrum" else 1e-9
            scale = np.abs(expected[...]).max(initial=0) if name not in ("error", "ky") else 1
            atol = (1e-13 if name == "energy" else digits) * scale
            np.testing.assert_allclose(file[name], expected, rtol=0, atol=atol, err_msg=name)
