"""Five ranks give one rank's eigenstates however they are divided, in messages of any length."""

import numpy as np
import sheets

from parqlb import Lattice, Sheet, eigenstates
from parqlb.kinds.eigenstates import plan
from parqlb.kinds.eigenstates.division import Crews
from parqlb.methods import ritz, subspace
from parqlb.parallel import crew
from parqlb.parallel import world as worlds

world, largest, handed_out = worlds.get_world(), [0], []
worlds.MESSAGE_BYTES, ritz._WIDEST_PANEL, subspace.SITE_PRODUCTS = 2000, 4, 12000
crew._NUMBERS_AT_ONCE, plan._BETWEEN_MEETINGS = 600, 1e9  # two or three vectors for a group


def noting(real):
    def call(self, item, *root):
        found = real(self, item, *root)
        for each in (item, found):
            if isinstance(each, np.ndarray) and each.ndim == 2:
                largest[0] = max(largest[0], min(each.shape))
        return found

    return call


def compare(sheet, crews, **keys):
    plan.choices = lambda *_: [crews]
    found = eigenstates(sheet, verify=False, **keys)
    if world.is_root:
        alone = eigenstates(sheet, verify=False, comm=worlds.World(), **keys)
        assert len(alone.energy) > 2
        for name in ("energy", "error", "valley", "kx", "ky", "position", "psi"):
            np.testing.assert_allclose(getattr(found, name), getattr(alone, name), 0, 1e-8)


column = Sheet(Lattice(24, 1, 20), potential=lambda x, y: 0.3 * np.cos(np.pi * x / 10))
compare(column, None, energy_range=(-0.4, 0.4), ky=np.linspace(-0.2, 0.4, 7))

for name in ("sum", "sum_on_root", "broadcast"):
    setattr(worlds.World, name, noting(getattr(worlds.World, name)))
hand_out = crew.Crew.hand_out
crew.Crew.hand_out = lambda self, some: handed_out.append(len(some)) or hand_out(self, some)
plan._ALWAYS_DENSE = plan._DENSE_WORK = plan._LARGEST_DENSE = 0
for crews, valley in ((Crews(1, 5, 1), "K"), (Crews(1, 2, 2), "K"), (Crews(2, 2, 1), "both")):
    compare(sheets.sheet("magnetic", 13, 11), crews, energy_range=(-0.4, 0.4), valley=valley)
assert max(handed_out) == 10, "each of five groups should be handed two vectors at a time"
assert largest[0] == ritz._WIDEST_PANEL, "a whole matrix has been sent"
