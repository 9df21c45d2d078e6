"""A packet that meets a smooth barrier, and its converged solution by neither code's method.

H = σx px + σy py + U in a periodic square, with ħ = v_F = 1. Read in nm, a 66 meV packet meets a
132 meV barrier at 30°: part of it is reflected and part tunnels.
"""

import math
from collections.abc import Callable

import numpy as np

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

BOX, TIME = 400.0, 160.0
_START, _WIDTH, _WAVENUMBER, _ANGLE = (-80.0, -40.0), 20.0, 0.1, math.radians(30)
_HEIGHT, _THICKNESS, _EDGE = 0.2, 60.0, 10.0


def straight_barrier(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    half = _THICKNESS / 2
    return _HEIGHT / 2 * (np.tanh((x + half) / _EDGE) - np.tanh((x - half) / _EDGE))


def round_barrier(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For the site rate alone: parqlb has less to read when U depends only on x."""
    return straight_barrier(np.sqrt(x * x + y * y), y)


def up(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The upper component of the normalised start."""
    along_x = -(((x - _START[0]) / _WIDTH) ** 2) / 2 + 1j * _WAVENUMBER * math.cos(_ANGLE) * x
    along_y = -(((y - _START[1]) / _WIDTH) ** 2) / 2 + 1j * _WAVENUMBER * math.sin(_ANGLE) * y
    return np.exp(along_x) * np.exp(along_y) / (math.sqrt(2 * math.pi) * _WIDTH)


def down(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.exp(1j * _ANGLE) * up(x, y)


def sites(nx: int, ny: int, box: float = BOX) -> tuple[np.ndarray, np.ndarray]:
    return box * (np.arange(nx)[:, None] / nx - 0.5), box * (np.arange(ny)[None, :] / ny - 0.5)


def tiled(field: Field, tiles: int) -> Field:
    """The field on a box of so many copies along each axis, each with its barrier and packet."""
    if tiles == 1:
        return field
    return lambda x, y: field(*((at + tiles * BOX / 2) % BOX - BOX / 2 for at in (x, y)))


def reference(n: int) -> np.ndarray:
    """The final spinor on n × n sites: Fourier collocation, and exp(−iHt) as a Chebyshev series."""
    from scipy.special import jv

    x, y = sites(n, n)
    k = 2 * np.pi * np.fft.fftfreq(n, BOX / n)
    k_plus = k[:, None] + 1j * k
    bound = np.abs(k_plus).max() + _HEIGHT
    kinetic = np.stack([k_plus.conj(), k_plus]) / bound
    potential = straight_barrier(x, y) / bound

    def scaled_hamiltonian(psi: np.ndarray) -> np.ndarray:
        return np.fft.ifft2(kinetic * np.fft.fft2(psi[::-1])) + potential * psi

    phase = bound * TIME
    previous = np.stack([up(x, y), down(x, y)])
    current = scaled_hamiltonian(previous)
    total = jv(0, phase) * previous
    for order in range(1, int(phase + 12 * phase ** (1 / 3))):
        total += 2 * (-1j) ** (order % 4) * jv(order, phase) * current
        previous, current = current, 2 * scaled_hamiltonian(current) - previous
    return total


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """The L2 distance of the Fourier series through two spinors, on any two grids."""
    shape = np.maximum(first.shape, second.shape)
    difference = np.zeros(shape, dtype=complex)
    for sign, psi in ((1, first), (-1, second)):
        modes = (np.rint(np.fft.fftfreq(n) * n).astype(int) for n in psi.shape[1:])
        difference[np.ix_([0, 1], *modes)] += sign * np.fft.fft2(psi, norm="forward")
    return BOX * float(np.linalg.norm(difference))
