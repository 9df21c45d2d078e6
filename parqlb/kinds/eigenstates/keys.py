"""The section [eigenstates] of a deck."""

from parqlb.keys.section import Rule, key
from parqlb.keys.values import Interval, Numbers
from parqlb.kinds.section import KindSection


class Keys(KindSection):
    required = ("energy_range",)
    rules = (Rule(("eigenstates.ky",), "with ny = 1", lambda settings: settings.lattice.ny == 1),)

    energy_range: Interval | None = key("All states between these two energies. Required")
    ky: Numbers = key("With ny = 1, the wave numbers along y at which the bands are wanted", ())
