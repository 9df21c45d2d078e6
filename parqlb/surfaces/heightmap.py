"""The height of a file's surface as a field, from which the bonds of its atoms can be had too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from parqlb.findings import Finding
from parqlb.model.gridded import GriddedField, Interval, Outline
from parqlb.model.lattice import Lattice
from parqlb.surfaces.limits import naming_lack_of_memory
from parqlb.surfaces.options import FILE_KEY, SurfaceFile
from parqlb.surfaces.placing import place_in_box
from parqlb.surfaces.samples import HeightSamples


class HeightMap(GriddedField):
    """The height h(x, y) of the samples that `read` returns, placed in the box.

    `digest` is a hash of the numbers in the file. A rank keeps only its own part of the field, and
    reads the file again if it is asked for another part.
    """

    def __init__(
        self, read: Callable[[], HeightSamples], source: SurfaceFile, lattice: Lattice
    ) -> None:
        with naming_lack_of_memory(source):
            samples = read()
        self.digest, self.has_atoms = samples.digest, samples.is_atoms
        self._source, self._lattice = source, lattice
        self._reread = partial(_reread, read, source, samples.digest)
        super().__init__(partial(_heights, self._reread, source, lattice))
        with naming_lack_of_memory(source):
            self._hold(*_heights(lambda: samples, source, lattice))
        self._atoms = samples if samples.is_atoms else None  # saves `bonds` a second reading

    @property
    def identity(self) -> str:
        """A text that is equal only for equal surfaces, wherever their files lie."""
        return f"{self.digest} {replace(self._source, path=Path())} {self._lattice}"

    def emptied(self) -> HeightMap:
        empty = super().emptied()
        empty._atoms = None
        return empty

    def hold_all(self) -> None:
        with naming_lack_of_memory(self._source):
            super().hold_all()

    def restrict(self, x_range: Interval, y_range: Interval) -> None:
        super().restrict(x_range, y_range)
        self._atoms = None

    def bonds(self, beta: float, bond_length: float, zigzag_angle: float) -> GriddedField:
        """Return the field of hoppings and deformation gradients that `bond_maps` describes."""
        return GriddedField(partial(self._bond_maps, beta, bond_length, zigzag_angle))

    def _bond_maps(self, *model: float) -> tuple[np.ndarray, Outline]:
        from parqlb.surfaces.atoms.hoppings import bond_maps

        with naming_lack_of_memory(self._source):
            samples, self._atoms = self._atoms or self._reread(), None
            return bond_maps(samples, self._source, self._lattice, *model)


def _heights(
    read: Callable[[], HeightSamples], source: SurfaceFile, lattice: Lattice
) -> tuple[np.ndarray, Outline]:
    """Read the samples, and return their heights in the box with an outline of them."""
    samples = read()
    heights, axes = place_in_box(samples, source, lattice)
    width, height = samples.size or np.diff(samples.data.bounds).ravel()
    unit = source.unit_suffix
    summary = (
        f"{source.path.name}: {samples.description}, {width:.8g} × {height:.8g}{unit}; in the box, "
        f"heights from {heights.min():.4g} to {heights.max():.4g}{unit}"
    )
    warnings = tuple(Finding("surface_file", text, {FILE_KEY: None}) for text in samples.warnings)
    return heights, Outline(axes, "; ".join([summary, *samples.notes]), warnings)


def _reread(read: Callable[[], HeightSamples], source: SurfaceFile, digest: str) -> HeightSamples:
    """Read the file again, and refuse it if its numbers have changed."""
    samples = read()
    if samples.digest != digest:
        raise source.error("it has changed since it was first read")
    return samples
