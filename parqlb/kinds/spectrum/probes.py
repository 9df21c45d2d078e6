"""Probes are a few points whose exact LDOS stands for a whole map, or for the DOS."""

import math

import numpy as np

from parqlb.accuracy.coefficients import coefficients
from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.fields import off_grid

# An echo from the distance d has the weight exp(−σ²d²/2), which is 0.2% at so many ħv/σ. In a
# field it is as weak at so many magnetic lengths beyond the diameter of the orbit.
_ECHO, _BEYOND_ORBIT = 3.5, 4.0
# The points j (1, g) / N with g² = −1 modulo N make a square lattice. Their mean cancels every
# wave in the box but those with √N periods or more.
_LATTICE_RULES = (5, 2), (13, 5), (17, 4), (29, 12), (37, 6), (53, 23), (101, 10)
_OFFSET = np.array([0.382, 0.271])  # of the box; it keeps the probes off any line of symmetry
_SAMPLES = 96  # along each axis, in the search for the roughest places


def echo_length(setup: StaticSetup, energies: np.ndarray, broadening: float) -> float:
    """Return the distance beyond which two points share no broadened state. It is collective.

    Energies are in internal units. The strain's field is left out, so this is an estimate.
    """
    sheet = setup.sheet
    field = abs(sheet.charge * sheet.b) / sheet.units.field_scale
    if not field:
        return _ECHO / broadening

    def typical_potential() -> float:
        return float(np.median(sheet.energy_term(*_samples(setup), checked=False)))

    kinetic = np.abs(energies - setup.world.on_root(typical_potential)).max() + 2 * broadening
    return min(_ECHO / broadening, 2 * kinetic / field + _BEYOND_ORBIT / math.sqrt(field))


def even_probes(setup: StaticSetup, echo: float = 0.0) -> np.ndarray:
    """Return points spread over the interior, whose mean has the box's error that the DOS has.

    On a magnetic torus, an `echo` that goes round the box modulates the LDOS with one period for
    each flux quantum, and leaves no trace in the DOS. There must be enough probes to cancel that.
    """
    sheet, lattice = setup.sheet, setup.sheet.lattice
    count, step = _LATTICE_RULES[0]
    if sheet.b and lattice.boundary_x == "magnetic" and lattice.ny > 1:
        flux = sheet.charge * sheet.b * lattice.area / sheet.units.field_scale
        quanta, least = round(flux / (2 * math.pi)), (echo / min(lattice.lx, lattice.ly)) ** 2
        rules = [rule for rule in _LATTICE_RULES if quanta % rule[0]] or [_LATTICE_RULES[0]]
        count, step = next((rule for rule in rules if rule[0] > least), rules[-1])
    low, high = np.transpose(setup.interior)
    shares = (np.outer(range(count), (1, step)) / count + _OFFSET) % 1
    along_sides = (low + shares * (high - low)) * (1, lattice.ny > 1)
    return np.column_stack(lattice.cartesian(*along_sides.T))


def rough_probes(setup: StaticSetup, momentum: float) -> np.ndarray:
    """Return where each field bends most, which is where a grid errs most. It is for one rank."""
    x, y = _samples(setup)
    found = []
    for field in coefficients(setup.sheet, momentum):
        values = field.values(x, y)
        padded = np.pad(values, [(0, 0), (1, 1), (1, 1)], "reflect", reflect_type="odd")
        around = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:]
        bend = np.nan_to_num(np.abs(around + padded[:, 1:-1, :-2] - 4 * values)).sum(axis=0)
        row, column = np.unravel_index(bend.argmax(), bend.shape)
        found.append(setup.sheet.lattice.cartesian(x[row, 0], y[0, column]))
    return np.unique(np.reshape(found, (-1, 2)), axis=0)


def _samples(setup: StaticSetup) -> tuple[np.ndarray, np.ndarray]:
    """Return the box coordinates of some points in the interior, which are the same on any grid."""
    width, height = np.ptp(setup.interior, axis=1)
    if setup.sheet.lattice.ny == 1:
        return off_grid(width, _SAMPLES**2 // 4)[:, None], np.zeros((1, 1))
    return off_grid(width, _SAMPLES)[:, None], off_grid(height, _SAMPLES)[None, :]
