"""A massive packet in a flat column: its deck, and its evolution in closed form."""

import warnings

import h5py
import numpy as np
from small_run import command

from parqlb import Gaussian, Lattice, Sheet, Simulation

PACKET = """
[lattice]
ny = 1
lx = 80
[model]
mass = 0.5
[initial]
kind = gaussian
width = 2
kx = 1
[run]
time = 20
"""


def free_evolution(psi, length, mass, time):
    """Ψ of valley K in a flat column: exp(−iHt) = cos Et − i H sin Et / E for each wave."""
    k, (a, b) = 2 * np.pi * np.fft.fftfreq(psi.shape[1], length / psi.shape[1]), np.fft.fft(psi)
    energy = np.hypot(k, mass)
    of_h = np.array([mass * a + k * b, k * a - mass * b])
    waves = np.cos(energy * time) * np.array([a, b]) - 1j * np.sin(energy * time) / energy * of_h
    return np.fft.ifft(waves)


def distance(psi, other):
    return np.linalg.norm(psi - other) / np.linalg.norm(other)


def run_deck(tmp_path, *words, text=PACKET, name="run", status=0):
    """Return what the command prints, its warnings, and the run's directory."""
    (deck := tmp_path / "packet.ini").write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        printed = command(deck, "-o", tmp_path / name, *words, status=status)
    return printed.stdout, printed.stderr, tmp_path / name


def true_error(directory):
    """The error of a run of PACKET, by the closed form."""
    with h5py.File(directory / "final.h5") as file:
        psi, time = file["psi"][...][[0, 3], :, 0], file.attrs["time"]
    sheet = Sheet(Lattice(psi.shape[1], 1, 80), mass=0.5)
    start = Simulation(sheet, Gaussian(2, kx=1), verify=False).psi()[[0, 3], :, 0]
    return distance(psi, free_evolution(start, 80, 0.5, time))
