"""A scan or a frame of atoms gives its own box, if the user gives none."""

import math
from collections.abc import Sequence

import numpy as np

from parqlb.model.lattice import Lattice, with_open_side
from parqlb.surfaces.options import SET_SIZE, SurfaceFile
from parqlb.surfaces.samples import HeightSamples, Points

# A reader stretches a matrix over the box along each side of which it knows no length. This side
# is one that no file states, and so it shows where that has happened.
_NO_LENGTH = 1e3 * math.pi
_DIGITS = 12  # of a side; the rest is the round-off of a file's units and steps


def stand_in(is_column: bool) -> Lattice:
    """Return the lattice with which a file is read before its box is known."""
    return Lattice(2, 1 if is_column else 2, _NO_LENGTH, _NO_LENGTH)


def own_lattice(samples: HeightSamples, source: SurfaceFile, open_sides: Sequence[str]) -> Lattice:
    """Return the box of samples that were read with the `stand_in`, without a grid.

    A field may shorten a side of a scan, or lengthen one if there is a taper to fill the rest. It
    may not change a side along which a frame of atoms repeats, since that would tear the sheet.
    """
    extent = np.array(samples.size or np.diff(samples.data.bounds).ravel())
    is_unknown = np.isclose(extent, _NO_LENGTH, rtol=1e-12)
    if (is_unknown & ~samples.endless).any():
        raise source.error(f"it does not state its size; {SET_SIZE}, or give lattice.lx")
    is_known = np.array([True, True]) if isinstance(samples.data, Points) else ~samples.endless
    if source.crop is not None:
        extent, is_known[:] = np.diff(np.reshape(source.crop, (2, 2))).ravel(), True
    lx, ly = (float(f"{side:.{_DIGITS}g}") for side in np.where(is_known, extent, extent[::-1]))
    lattice, repeats = Lattice(lx=lx, ly=ly), _repeats(samples, source)
    for axis, side in ((1, "ly"), (0, "lx")):
        if side in open_sides and not is_known[axis]:  # a profile, which is the same all along it
            return with_open_side(lattice, side, round)
    for axis, side in ((1, "ly"), (0, "lx")):
        if side in open_sides and not repeats[axis]:
            return with_open_side(lattice, side, math.ceil if source.taper else math.floor)
    return with_open_side(lattice, open_sides[-1], None)


def _repeats(samples: HeightSamples, source: SurfaceFile) -> np.ndarray:
    """Tell along which axes the file's own box closes its surface without a seam."""
    if not isinstance(samples.data, Points) or source.crop is not None or source.taper:
        return np.array([False, False])
    return samples.endless & (samples.size is not None or len(samples.data.periods) == 1)
