"""Small sheets that between them need every kind of table, on a lattice that nothing divides."""

import numpy as np

from parqlb import Lattice, Sheet, Spinor

LX, LY = 20.0, 14.0


def wave(x, y):
    return np.cos(2 * np.pi * x / LX + 0.3) * np.sin(2 * np.pi * y / LY + 0.5)


def ripple(x, y):
    return 0.8 * np.cos(4 * np.pi * x / LX)


EVERY_FIELD = {
    "height": lambda x, y: 1.2 * wave(x, y),
    "mass": 0.2,
    "b": 0.05,
    "ax": lambda x, y: 0.3 * wave(x + 1, y),
    "ay": lambda x, y: 0.2 * wave(x, y + 2),
    "potential": lambda x, y: 0.4 * wave(x - 3, y),
    "scalar_potential": lambda x, y: 0.1 * wave(x, y - 3),
}


def sheet(name, nx=37, ny=29):
    box = nx, ny, LX, LY
    match name:
        case "ripple":
            return Sheet(Lattice(nx, ny, LX), height=ripple, b=0.05)
        case "column":
            return Sheet(Lattice(nx, 1, LX), height=ripple, b=0.05)
        case "eggbox":
            return Sheet(Lattice(*box), height=wave, b=0.05)
        case "general":
            return Sheet(Lattice(*box), bond_length=0.7, zigzag_angle=20, **EVERY_FIELD)
        case "curved":
            return Sheet(Lattice(*box), kind="curved", **EVERY_FIELD)
        case "magnetic":
            fields = EVERY_FIELD | {"b": 2 * np.pi * 3 / (LX * LY)}
            return Sheet(Lattice(*box, "magnetic", "magnetic"), **fields)
        case "absorbing":
            return Sheet(Lattice(*box, "absorbing", "absorbing", 3.0), **EVERY_FIELD)


def _blob(x, y):
    return np.exp(-((x - 2) ** 2 + (y + 1) ** 2) / 30)


# Wide enough to lie across every seam, and different in all four components.
STATE = Spinor(
    psi1=_blob,
    psi2=lambda x, y: 0.5j * _blob(y, x),
    psi3=lambda x, y: 0.1 * x * _blob(x, y),
    psi4=lambda x, y: _blob(-x, y) * np.exp(0.7j * x),
)
