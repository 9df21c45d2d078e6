"""Units of length as files and decks spell them, and the scale from a file to the deck."""

import math
import unicodedata

from parqlb.errors import InputError
from parqlb.surfaces.options import SurfaceFile

ANGSTROM = "Å"
# The size of each unit in nm, with its names in lower case. Bruker writes ~m for µm.
_SPELLINGS = {
    1e9: ("m", "meter", "metre"),
    1e7: ("cm",),
    1e6: ("mm",),
    1e3: ("um", "μm", "~m", "micron", "micrometer", "micrometre"),
    1.0: ("nm", "nanometer", "nanometre"),
    0.1: ("å", "ang", "angstrom", "ångström", "ångstrom"),
    1e-3: ("pm", "picometer", "picometre"),
}
_NANOMETRES = {name: size for size, names in _SPELLINGS.items() for name in names}
_CHOICES = "m, mm, um, nm, angstrom, pm, or a factor for the file's numbers"


def nanometres(unit: str) -> float | None:
    """Return a unit's size in nm, or None if it is no length. A plain "A" means amperes."""
    name = unicodedata.normalize("NFKC", unit).strip().casefold()
    return _NANOMETRES.get(name.removesuffix("s") if len(name) > 4 else name)


def scale(source: SurfaceFile, key: str, stated: str | None, line: int | None = None) -> float:
    """Return the deck lengths per unit of the file, from the option `key` or else `stated`."""
    given = getattr(source, key)
    if given is not None:
        return _given_scale(str(given), source.physical, key)
    what = "heights" if key == "file_z_unit" else "x and y"
    if stated is None:
        if not source.physical:
            return 1.0
        raise source.error(f"it gives no unit for its {what}; set {key} to {_CHOICES}", key)
    size = nanometres(stated)
    if size is None:
        problem = f"{stated!r}, which is not a known length"
        cure = f"if it holds a surface all the same, set {key} to {_CHOICES}"
    elif not source.physical:
        problem = f"{stated}, but the deck is in natural units"
        cure = f"set model.units = physical, or {key} to 1 {stated} in the unit of lattice.lx"
    else:
        return size
    raise source.error(f"it gives its {what} in {problem}; {cure}", key, line)


def _given_scale(given: str, physical: bool, key: str) -> float:
    """Return the deck lengths in the unit, or the number, that the user gave for a key."""
    size = nanometres(ANGSTROM if given.strip() in ("A", "a") else given)
    if size is not None:
        if not physical:
            raise InputError(
                f"{given} means nothing in natural units; set model.units = physical, or give "
                "the factor that turns the file's numbers into the unit of lattice.lx",
                f"surface.{key}",
            )
        return size
    try:
        size = float(given)
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise InputError(f"must be {_CHOICES}, not {given!r}", f"surface.{key}")
    return size
