"""Run on several ranks, of which only the first may open a deck or a surface, or relax it.

python only_root_reads.py DIRECTORY
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parqlb import InputError, Simulation, read_deck
from parqlb.cli.run import main
from parqlb.model.strain import relaxation
from parqlb.parallel import world as collectives

DECK = """\
[lattice]
nx = 160
ny = 128
lx = 120
ly = 100
[model]
kind = graphene
bond_length = 1
[surface]
height_file = heights.npy
[initial]
kind = gaussian
width = 3
x0 = -30
y0 = 20
[run]
steps = 2
[output]
probes = (40, -30), (-60, 0)
observables = energy
"""
CASES = [
    ["run.halo_steps=30", "surface.taper=10", "surface.ripple_rms=0.1", "surface.ripple_length=9"],
    ["initial.kind=point", "initial.x0=4", "initial.y0=4"],
    ["initial.kind=plane_wave", "surface.height_file={folder}/ridges.npy", "lattice.ny=8"],
    ["initial.kind=random", "model.scheme=paper"],
    ["model.scheme=chebyshev", "model.kind=curved"],
    ["surface.relax=elastic", "surface.ripple_rms=0.1", "surface.ripple_length=9"],
    ["surface.relax=elastic", "model.strain=bonds", "surface.height=cos(2*pi*(x/lx + y/ly))**3"],
    ["model.strain=bonds", "surface.ux=sin(x/9 + y/7)/9", "surface.uy=x*y/5000"],
    [
        "model.strain=bonds",
        f"surface.height_file={Path(__file__).parents[2] / 'inputs/atoms_frame.dump.gz'}",
        "surface.file_xy_unit=0.7",
        "surface.crop=-40, 40, -30, 30",
        "surface.taper=5",
    ],
]

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
path = folder / "surface.ini"
collectives.MESSAGE_BYTES = 8000
warnings.simplefilter("ignore")
is_blind = False


def refuse_to_open(event, arguments):
    if is_blind and event == "open" and str(arguments[0]).endswith((".ini", ".npy", ".gz")):
        raise FileNotFoundError(f"rank {world.rank} opened {arguments[0]}")


def grid_unless_blind(*arguments, choose=relaxation._resolving_grid):
    assert not is_blind, f"rank {world.rank} relaxed the sheet"
    return choose(*arguments)


def psi_after_two_steps(simulation):
    simulation.advance(2)
    simulation.series()
    return simulation.psi().tobytes()


sys.addaudithook(refuse_to_open)
relaxation._resolving_grid = grid_unless_blind
if world.rank == 0:
    x, y = np.ix_(*(2 * np.pi * np.arange(n) / n for n in (300, 250)))
    np.save(folder / "heights.npy", (np.cos(2 * x) * np.sin(3 * y) + np.sin(x + y)).T)
    np.save(folder / "ridges.npy", (np.cos(2 * x) + 0 * y).T)
    path.write_text(DECK)
world.Barrier()

for case in CASES:
    changes = [change.format(folder=folder) for change in case]
    is_blind = False
    deck = read_deck(path, changes)  # as a program of release 0.1 does, on every rank
    is_blind = world.rank > 0
    found = psi_after_two_steps(deck.simulation())
    if world.rank == 0:  # a program that reads on one rank only
        assert found == psi_after_two_steps(read_deck(path, changes).simulation(MPI.COMM_SELF))

deck = read_deck(path, comm=world)
sheet = deck.sheet()
assert world.rank == 0 or sheet.height.nbytes == 0
Simulation(sheet, deck.initial_state())
assert sheet.height.nbytes < 0.7 * 8 * 300 * 250
assert main([str(path), "--check", "-q"]) == 0
assert main([str(path), "-q", "-o", str(folder / "run"), "--resume"]) == 0
for change in ("lattice.nx=0", "surface.height_file=none.npy"):
    try:
        read_deck(path, [change], comm=world)
    except InputError as error:
        assert error.key == change.partition("=")[0]
    else:
        raise AssertionError(change)

# A script may still look anywhere on the sheet, on any rank that can see the file.
is_blind = False
sites = sheet.lattice.x(range(160)), sheet.lattice.y(range(128))
assert np.array_equal(sheet.height(*sites), read_deck(path).sheet().height(*sites))
