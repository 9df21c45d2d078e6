"""Load a surface from a file, and serve its heights as a field."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.findings import NOISY_SCAN, Finding
from parqlb.model.gridded import GriddedField, Interval, Outline, must_be_remade
from parqlb.model.lattice import Lattice, box_of, refuse_oblique
from parqlb.model.units import Units, as_units
from parqlb.notices import warn_once
from parqlb.surfaces.levelling import level_of_edges
from parqlb.surfaces.limits import (
    naming_lack_of_memory,
)
from parqlb.surfaces.noise import Quality
from parqlb.surfaces.options import FILE_KEY, SurfaceFile
from parqlb.surfaces.own_box import own_lattice, stand_in
from parqlb.surfaces.placing import gentle_smoothing, place_in_box
from parqlb.surfaces.samples import HeightSamples

_NOTABLE_RIM = 0.01  # of the range of the heights, like the default accuracy of a map


class HeightMap(GriddedField):
    """The height h(x, y) of a file's surface, placed in the box. Its outline holds the warnings.

    `digest` is a hash of the numbers in the file, and `quality` tells the noise of a scan. A rank
    keeps only its own part of the field, and reads the file again if it is asked for another part.
    """

    def __init__(self, source: SurfaceFile, lattice: Lattice) -> None:
        refuse_oblique(lattice, "a surface from a file")
        with naming_lack_of_memory(source):
            samples = _read_samples(source, lattice)
            super().__init__(partial(_heights_again, source, lattice, samples.digest))
            heights, outline, self.quality = _heights(samples, source, lattice)
            self._hold(heights, outline)
        self.digest, self.has_atoms = samples.digest, samples.is_atoms
        self.source, self.lattice = source, lattice
        self._atoms = samples if samples.is_atoms else None  # saves `bonds` a second reading

    @property
    def identity(self) -> str:
        """A text that is equal only for equal surfaces, wherever their files lie."""
        return f"{self.digest} {replace(self.source, path=Path())} {self.lattice}"

    def on_lattice(self, old: Lattice, new: Lattice) -> "HeightMap":
        """Serve any grid of the same box, and read the file again for another box."""
        return HeightMap(self.source, new) if must_be_remade(self.lattice, old, new) else self

    def emptied(self) -> "HeightMap":
        empty = super().emptied()
        empty._atoms = None
        return empty

    def hold_all(self) -> None:
        with naming_lack_of_memory(self.source):
            super().hold_all()

    def restrict(self, x_range: Interval, y_range: Interval) -> None:
        super().restrict(x_range, y_range)
        self._atoms = None

    def advice_if_too_steep(self) -> str:
        """Return what to do if this surface is refused as too steep, or nothing for atoms."""
        if noisy := [each.text for each in self.outline.warnings if each.code == NOISY_SCAN]:
            return noisy[0]
        if self.has_atoms:
            return ""
        try:
            width = self.gentle_smoothing()
        except InputError:  # a rank that holds only a part may not see the file
            width = None
        rounding = f", or round it off with surface.smoothing = {width:g}" if width else ""
        return (
            f"If that is a step or dirt, leave it out with surface.crop{rounding}. Check the unit "
            "of the heights too"
        )

    def pixels(self, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and the y of the samples, shifted by a share of their spacing."""
        x, y = (axis.start + axis.step * (np.arange(axis.count) + offset) for axis in self.axes)
        return x[:, None], y[None, :]

    def gentle_smoothing(self) -> float | None:
        """Return a smoothing after which graphene could follow the surface, if there is one."""
        more = gentle_smoothing(self(*self.pixels()), np.array([axis.step for axis in self.axes]))
        # Two digits may round it down by 5%.
        return more and float(f"{1.05 * math.hypot(more, self.source.smoothing):.2g}")

    def bonds(self, lattice: Lattice, *model: float) -> GriddedField:
        """Return the field that `bond_maps` describes, with the waves that a sheet's grid holds."""
        has_same_box = np.array_equal(box_of(lattice), box_of(self.lattice))
        return GriddedField(
            partial(self._bond_maps, lattice if has_same_box else self.lattice, *model)
        )

    def _bond_maps(self, lattice: Lattice, *model: float) -> tuple[np.ndarray, Outline]:
        from parqlb.surfaces.atoms.hoppings import bond_maps  # late, as it imports scipy

        with naming_lack_of_memory(self.source):
            samples = self._atoms or _reread(self.source, self.lattice, self.digest)
            self._atoms = None
            return bond_maps(samples, self.source, lattice, *model)


def load_height(
    path: str | os.PathLike[str],
    lattice: Lattice | None = None,
    units: Units | str | None = None,
    **options: Any,
) -> HeightMap:
    """Read a surface from a file, and place it in a lattice's box or in its own.

    Parameters
    ----------
    path : str or path
        A microscope's file, a matrix, an x y z table or a frame of atoms.
    lattice : Lattice, optional
        The grid of the sheet. The surface is centred on its box. By default the box is the file's
        own, or the crop's, and the grid is left to be chosen.
    units : {"natural", "physical"} or Units
        The units of the sheet. In physical units the surface comes in nm.
    options : keywords, optional
        The deck's keys for a file, with lengths in those units: ``file_format``, ``file_xy_unit``,
        ``file_z_unit``, ``file_size``, ``file_orientation``, ``channel``, ``frame``, ``layer``,
        ``crop``, ``level`` ("plane" or "lines"), ``smoothing``, ``taper`` and ``taper_to``.

    Returns
    -------
    callable
        The height as a function of (x, y), for ``Sheet(height=...)``. Its ``summary`` says what
        was read, and its ``lattice`` is the one to give to the sheet. A sheet with
        ``strain="bonds"`` also takes the bonds of a file's atoms from it.

    Raises
    ------
    InputError
        If the file cannot be used. It names the cause, and the option that settles it, if any.

    Warns
    -----
    ResolutionWarning
        If the file may have been misread, or if a scan is so noisy that it needs ``smoothing``, for
        which the warning gives a value. Under mpirun only rank 0 issues it.

    Examples
    --------
    >>> import numpy as np, parqlb
    >>> np.savetxt("scan.txt", np.outer(np.hanning(32), np.hanning(32)))
    >>> lattice = parqlb.Lattice(nx=64, ny=64, lx=100)
    >>> height = parqlb.load_height("scan.txt", lattice, "physical", file_z_unit="nm")
    >>> sheet = parqlb.Sheet(lattice, units="physical", height=height, relax="elastic")
    >>> height.summary.partition(" stretched")[0]
    'scan.txt: a matrix of 32 × 32 heights'

    A file that states its size, or is given one, needs no lattice.

    >>> options = {"file_z_unit": "nm", "file_size": (80, 60)}
    >>> height = parqlb.load_height("scan.txt", units="physical", **options)
    >>> sheet = parqlb.Sheet(height.lattice, units="physical", height=height)
    >>> sheet.lattice.lx, sheet.lattice.ly
    (80.0, 60.0)
    """
    require_type(path, str | os.PathLike, "the path of a file", "path")
    if lattice is not None:
        require_type(lattice, Lattice, "a parqlb.Lattice", "lattice")
    source = SurfaceFile(Path(path).absolute(), as_units(units).name == "physical", **options)
    if source.taper_to != "mean" and not source.taper:
        raise InputError("has an effect only with taper", "surface.taper_to")
    height = HeightMap(source, lattice or lattice_of_file(source))
    warn_once(height.outline.warnings)
    return height


def lattice_of_file(
    source: SurfaceFile, is_column: bool = False, open_sides: Sequence[str] = ("lx", "ly")
) -> Lattice:
    """Return the box that a file's surface fills, of whose `open_sides` a field may change one."""
    with naming_lack_of_memory(source):
        return own_lattice(_read_samples(source, stand_in(is_column)), source, open_sides)


def _heights(
    samples: HeightSamples, source: SurfaceFile, lattice: Lattice
) -> tuple[np.ndarray, Outline, Quality | None]:
    """Return the samples' heights in the box, with an outline of them and a scan's quality."""
    heights, axes, quality = place_in_box(samples, source, lattice)
    width, height = samples.size or np.diff(samples.data.bounds).ravel()
    unit = source.unit_suffix
    low, high = heights.min(), heights.max()
    low, high = (0 if abs(end) < 1e-4 * (high - low) else end for end in (low, high))  # 4 digits
    summary = (
        f"{source.path.name}: {samples.description}, {width:.8g} × {height:.8g}{unit}; in the box, "
        f"heights from {low:.4g} to {high:.4g}{unit}"
    )
    if source.taper and source.taper_to == "mean":
        rim = abs(level_of_edges(heights, source.taper / np.array([a.step for a in axes])).item())
        if rim > _NOTABLE_RIM * (high - low):
            summary += f"; the taper makes a rim of {rim:.2g}{unit}, which taper_to = edges avoids"
    warnings = [Finding("surface_file", text, {FILE_KEY: None}) for text in samples.warnings]
    if quality is not None:
        warnings += quality.findings(source)
    return heights, Outline(axes, "; ".join([summary, *samples.notes]), tuple(warnings)), quality


def _heights_again(
    source: SurfaceFile, lattice: Lattice, digest: str
) -> tuple[np.ndarray, Outline]:
    return _heights(_reread(source, lattice, digest), source, lattice)[:2]


def _reread(source: SurfaceFile, lattice: Lattice, digest: str) -> HeightSamples:
    samples = _read_samples(source, lattice)
    if samples.digest != digest:
        raise source.error("it has changed since it was first read")
    return samples


def _read_samples(source: SurfaceFile, lattice: Lattice) -> HeightSamples:
    from parqlb.surfaces.formats import read_samples  # late, as most runs need no reader

    return read_samples(source, lattice)
