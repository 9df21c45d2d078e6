"""A packet that crosses a bump with A, M and U all varying: as a Sheet, and solved spectrally.

Every field is smooth, periodic and without symmetry, so that no wrong sign can hide. The graphene
sheet is also stretched, and has a pseudo-field.
"""

import functools

import numpy as np
import spectral

from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.states.initial import Spinor

LX, LY = 40.0, 32.0
KX, KY = 2 * np.pi / LX, 2 * np.pi / LY
CROSSING_TIME = 10.0
SPECTRAL_SHAPE = 128, 96
COMPONENTS = {+1: [0, 3], -1: [1, 2]}


def height(x, y):
    return 3.5 * np.exp(np.cos(KX * x) + np.cos(KY * y) + np.cos(KX * x - KY * y - 0.5) / 2 - 2.5)


def slope(x, y):
    skew = np.sin(KX * x - KY * y - 0.5) / 2
    h = height(x, y)
    return -h * KX * (np.sin(KX * x) + skew), -h * KY * (np.sin(KY * y) - skew)


def stretch(x, y):
    wave = 0.2 * np.cos(KX * x + KY * y)
    return KX * wave, (KY * wave - 0.3 * KX * np.sin(KX * x)) / 2, 0.0


DISPLACEMENTS = {
    "ux": lambda x, y: 0.2 * np.sin(KX * x + KY * y),
    "uy": lambda x, y: 0.3 * np.cos(KX * x),
}
FIELDS = {
    "mass": 0.2,
    "ax": lambda x, y: 0.15 * np.sin(KY * y + 0.4) + 0.1 * np.cos(KX * x),
    "ay": lambda x, y: 0.2 * np.sin(KX * x - 0.3) * (1 + np.cos(KY * y) / 2),
    "potential": lambda x, y: 0.15 * np.cos(KX * x + 1) * np.cos(KY * y - 0.5),
    "scalar_potential": lambda x, y: 0.12 * np.sin(KX * x + KY * y),
}
CRYSTAL = {"beta": 1.5, "bond_length": 0.7, "zigzag_angle": 17.0}


def upper(x, y):
    envelope = np.exp(7 * (np.cos(KX * (x + 5)) - 1) + 5 * (np.cos(KY * (y - 1)) - 1))
    return envelope * np.exp(1j * (4 * KX * x - KY * y))


def lower(x, y):
    return (0.7 + 0.2j) * upper(x, y)


#: The same packet in both valleys.
PACKET = Spinor(psi1=upper, psi2=upper, psi3=lower, psi4=lower)


def sheet(kind, shape, **changes):
    """The bump on a lattice of `shape`; `changes` replace arguments of Sheet."""
    strained = {**DISPLACEMENTS, **CRYSTAL} if kind == "graphene" else {}
    arguments = {"height": height, **FIELDS, **strained, **changes}
    return Sheet(Lattice(*shape, LX, LY), kind=kind, **arguments)


def solver(kind, valley, shape=SPECTRAL_SHAPE):
    strained = {"stretch": stretch, **CRYSTAL} if kind == "graphene" else {}
    problem = spectral.Problem(LX, LY, kind, slope, **FIELDS, **strained)
    return spectral.Solver(problem, shape, valley)


@functools.cache
def _crossed(kind, valley):
    exact = solver(kind, valley)
    start = np.stack([upper(exact.x, exact.y), lower(exact.x, exact.y)])
    return exact, exact.evolve(exact.normalise(start) / np.sqrt(2), CROSSING_TIME)


def errors(simulation):
    """Take a Simulation of PACKET across the bump; the relative L2 errors in K and K′."""
    simulation.advance(time=CROSSING_TIME)
    psi, found = simulation.psi(), []
    for valley, components in COMPONENTS.items():
        exact, crossed = _crossed(simulation.sheet.kind, valley)
        arrived = exact.evolve(crossed, max(0.0, simulation.time - CROSSING_TIME))
        expected = spectral.interpolate(arrived, psi.shape[1:])
        found.append(np.linalg.norm(psi[components] - expected) / np.linalg.norm(expected))
    return np.array(found)
