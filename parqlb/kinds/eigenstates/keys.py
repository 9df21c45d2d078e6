"""The section [eigenstates] of a deck."""

import re
from typing import Annotated, Any

from parqlb.errors import InputError
from parqlb.keys.section import Rule, key
from parqlb.keys.values import Count, Interval, Numbers, Parse, Reader, Switch, points
from parqlb.kinds.eigenstates.path import NAMES
from parqlb.kinds.section import KindSection

# A word between commas, semicolons, dashes or spaces, but not within a point's brackets.
_WORD = re.compile(r"(?<![^\s,;–-])([^\W\d]\w*['′’]?)(?![^\s,;–-])(?![^(]*\))")


def _momenta(text: str, parse: Parse) -> tuple[Any, ...]:
    """Return the names and the points in a text such as "Gamma, M, (0.1, 0)"."""
    parts = _WORD.split(text)
    if not any(word.lower() in NAMES for word in parts[1::2]):
        try:
            return points(text, parse)
        except InputError:
            if any(part.strip(" ,;–-") for part in parts[::2]):
                raise
    found: list[Any] = []
    for number, part in enumerate(parts):
        if number % 2:
            found.append(NAMES.get(part.lower(), part))
        elif part.strip(" ,;–-"):
            found += points(part.strip(" ,;"), parse)
    return tuple(found)


Momenta = Annotated[tuple[Any, ...], Reader("points", _momenta)]


class Keys(KindSection):
    required = ("energy_range",)
    rules = (
        Rule(("eigenstates.ky",), "with ny = 1", lambda settings: settings.lattice.ny == 1),
        Rule(
            ("eigenstates.k_points",),
            "with k",
            lambda settings: len(settings.eigenstates.k) > 1,
            ("eigenstates.k",),
        ),
        Rule(
            ("eigenstates.berry_points",),
            "with chern = yes",
            lambda settings: settings.eigenstates.chern,
            ("eigenstates.chern",),
        ),
    )

    energy_range: Interval | None = key("All states between these two energies. Required")
    ky: Numbers = key("With ny = 1, the wave numbers along y at which the bands are wanted", ())
    k: Momenta = key(
        "Bloch momenta, from the valley's Dirac point: points (kx, ky), or the names `Gamma`, `X`, "
        "`Y`, `M` of a rectangular zone and `Gamma`, `M`, `K`, `Kp` of a hexagonal one",
        (),
    )
    k_points: Count | None = key("The momenta on the path through `k`; by default only those")
    chern: Switch = key(
        "Whether to find the Berry curvature and the Chern number of each group of bands", False
    )
    berry_points: Count = key("The momenta along each side of the zone, for the curvature", 12)
