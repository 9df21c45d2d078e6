import pytest
from small_run import command

# Oblong, with oblong cells, and with no symmetry that could hide a flip or a transposition.
SHEET_DECK = """\
[lattice]
nx = 40
ny = 24
lx = 30
ly = 20
[model]
units = physical
[surface]
height = 0.5 * exp(-((x + 3)**2 + (y - 1)**2) / 18)
[initial]
kind = gaussian
x0 = 6
y0 = -2.5
width = 1.5
kx = 0.5
valley = both
[run]
steps = 40
[output]
snapshot_every = 10
observables = sublattice, position, spread, energy, momentum
map_energies = 0, 300
"""


@pytest.fixture(scope="session")
def sheet_run(tmp_path_factory):
    """A small 2D run with every kind of output, in a directory whose name needs quoting."""
    home = tmp_path_factory.mktemp("sheet")
    (home / "sheet.ini").write_text(SHEET_DECK)
    command(home / "sheet.ini", "-o", home / "R&D <1>")
    return home / "R&D <1>"
