"""The section [transmission] of a deck."""

from parqlb.keys.section import Role, key
from parqlb.keys.values import Numbers, Positive
from parqlb.kinds.section import KindSection
from parqlb.kinds.transmission import TOLERANCE


class Keys(KindSection):
    required = ("energies",)
    uses_stencil = False

    energies: Numbers = key("Those of the electrons that come in from the left. Required", ())
    tolerance: Positive = key(
        "The error of a mode's transmission that is aimed at", TOLERANCE, role=Role.RESOLUTION
    )
