"""Run on several ranks, of which the last passes something else."""

import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

import parqlb
from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, Spinor

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
odd = int(world.rank == world.size - 1)
warnings.simplefilter("ignore")
line, square = Lattice(32, 1, 20, 12), Lattice(12, 12, 12)
flat, packet = Sheet(line), Gaussian(2)
barrier = Sheet(line, potential=lambda x, y: (1 + odd) * np.exp(-(x**2)))
spike = np.zeros((12, 12))
spike[3, 7] = 1e-3 * odd
np.save(folder / f"{world.rank}.npy", np.outer(*[np.hanning(9)] * 2))
scan = parqlb.load_height(folder / f"{world.rank}.npy", square, "natural", smoothing=odd)
light = Sheet(line, ay=lambda x, y, t: 0.01 * (1 + odd) * np.sin(t))
RANGE = {"energy_range": (0.1, 0.5)}

CALLS = [
    ("fields.potential", lambda: parqlb.transmission(barrier, energies=[0.5, 1])),
    ("fields.potential", lambda: parqlb.eigenstates(barrier, **RANGE)),
    ("fields.potential", lambda: parqlb.spectrum(Sheet(square, potential=spike), broadening=1)),
    ("fields.potential", lambda: Simulation(barrier, packet)),
    ("model.mass", lambda: parqlb.conductivity(Sheet(square, mass=odd), broadening=1)),
    ("lattice.nx", lambda: parqlb.eigenstates(Sheet(Lattice(32 + odd, 1, 20)), **RANGE)),
    ("surface.height", lambda: parqlb.eigenstates(Sheet(square, height=scan), **RANGE)),
    ("sheet", lambda: parqlb.eigenstates(None if odd else flat, **RANGE)),
    ("run.valley", lambda: parqlb.eigenstates(flat, valley=["K", "Kp"][odd], **RANGE)),
    ("spectrum.seed", lambda: parqlb.spectrum(flat, broadening=1, seed=10**15 + odd)),
    ("transmission.energies", lambda: parqlb.transmission(flat, energies=[0.5] * (1 - odd))),
    ("initial.x0", lambda: Simulation(flat, Gaussian(2, x0=odd))),
    ("initial.psi1", lambda: Simulation(flat, Spinor(lambda x, y: np.exp(1j * odd * x)))),
    ("model.scheme", lambda: Simulation(flat, packet, scheme=["unitary", "paper"][odd])),
    ("output.probes", lambda: Simulation(flat, packet, probes=[(odd, 0)])),
    ("run.steps", lambda: Simulation(flat, packet).advance(2 + 2 * odd)),
    ("fields.ay", lambda: Simulation(light, packet, scheme="chebyshev").advance(time=3)),
]
for key, call in CALLS:
    try:
        call()
    except InputError as error:
        assert error.key == key and f"on rank {world.size - 1} " in error.message, error
    else:
        raise AssertionError(key)

# Round-off, another spelling, a copy of a file and a calculation of one's own are no difference.
rounded = Sheet(line, potential=lambda x, y: (1 + 4e-16 * odd) * np.exp(-(x**2)))
parqlb.transmission(rounded, energies=np.array([1.0]) if odd else [1])
parqlb.transmission(barrier, energies=[0.5], comm=MPI.COMM_SELF)
copy = parqlb.load_height(folder / f"{world.rank}.npy", square, "natural")
parqlb.eigenstates(Sheet(square, height=copy), **RANGE)
