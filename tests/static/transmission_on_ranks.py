"""All ranks give one rank's transmission, whether they share whole energies or their parts."""

from collections import Counter

import numpy as np

from parqlb import Lattice, Sheet, transmission
from parqlb.kinds.transmission import plan
from parqlb.methods.slicing import landauer, widths
from parqlb.parallel import world as worlds

world, calls = worlds.get_world(), Counter()
worlds.MESSAGE_BYTES, widths._MODE_SLICES_OF_A_PART, plan._WORTH_SPLITTING = 1000, 50, 0


def counted(owner, name, key=lambda *_: ()):
    real = getattr(owner, name)

    def call(*arguments):
        calls[(name, *key(*arguments))] += 1
        return real(*arguments)

    setattr(owner, name, call)


counted(landauer, "slice_moments", lambda sheet, survey, level, band: (level,))
counted(landauer.Conductor, "_scatter")
counted(landauer.Conductor, "transmissions")


def compare(sheet, shared, **keys):
    """Compare with one rank. Each rank must have made some of the `shared` calls."""
    calls.clear()
    found = transmission(sheet, tolerance=1e-2, verify=False, **keys)
    of_all = world.gather(calls.copy())
    assert all(each[shared,] for each in of_all), "a rank has had no work"
    if world.is_root:
        calls.clear()
        alone = transmission(sheet, tolerance=1e-2, verify=False, comm=worlds.World(), **keys)
        for name in ("transmission", "angle", "conductance", "conductance_error", "fano"):
            np.testing.assert_allclose(getattr(found, name), getattr(alone, name), 0, 1e-13)
        np.testing.assert_array_equal(found.flat_conductance, alone.flat_conductance)
        assert sum(of_all, Counter()) == calls, "the ranks together have done more than one"


def hill(x, y):
    return np.exp(-4 * x**2) * (1 + 0.3 * np.cos(2 * y))


barrier = Sheet(Lattice(2, 1, 8, 20), potential=lambda x, y: 2.0 * (abs(x) < 2))
compare(barrier, "_scatter", energies=np.linspace(0.1, 3, 41))
compare(barrier, "transmissions", energies=[0.7], k_grid="auto")
coupled = Sheet(Lattice(16, 16, 5, np.pi), potential=hill)
compare(coupled, "_scatter", energies=[1.3], k_grid=(1, 5))
compare(coupled, "_scatter", energies=[0.8], k_grid="auto", accuracy=0.1)
