"""The way from `height_file` to a field."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.physics.lattice import Lattice
from parqlb.physics.units import Units
from parqlb.surfaces.atoms import atom_format, read_extxyz, read_lammps
from parqlb.surfaces.header import Header, parse_header, without_other_columns
from parqlb.surfaces.heightmap import HeightMap
from parqlb.surfaces.layers import layer_of
from parqlb.surfaces.numbers import parse_block
from parqlb.surfaces.options import FILE_KEY, SurfaceFile
from parqlb.surfaces.prepare import prepare
from parqlb.surfaces.samples import Samples
from parqlb.surfaces.tables import matrix_or_table, read_npy
from parqlb.textfile import read_text

_ATOM_READERS = {"lammps": read_lammps, "extxyz": read_extxyz}


def load_height(
    path: str | os.PathLike[str], lattice: Lattice, units: Units, **options: Any
) -> HeightMap:
    """The surface in a file, placed in the lattice's box, for `Sheet(height=...)`.

    The options are the deck's keys: file_format, file_xy_unit, file_z_unit, file_size,
    file_orientation, frame, layer, crop, level, smoothing and taper; see docs/surfaces.md.
    """
    source = SurfaceFile(Path(path).absolute(), units.name == "physical", **options)
    samples = read_samples(source, lattice)
    heights, axes = prepare(samples, source, lattice)
    reread = partial(_reread, source, lattice, samples.digest)
    width, height = samples.size or np.diff(samples.data.bounds).ravel()
    unit = " nm" if source.physical else ""
    summary = (
        f"{source.path.name}: {samples.description}, {width:.8g} × {height:.8g}{unit}; in the box, "
        f"heights from {heights.min():.4g} to {heights.max():.4g}{unit}"
    )
    summary = "; ".join([summary, *samples.notes])
    return HeightMap(heights, axes, reread, samples.digest, summary, samples.warnings)


def read_samples(source: SurfaceFile, lattice: Lattice) -> Samples:
    """The file's heights in deck lengths. Its content decides the format, not its name."""
    if _is_npy(source.path):
        if source.file_format in _ATOM_READERS:
            raise source.error("a .npy file holds a matrix or a table", "file_format")
        return matrix_or_table(read_npy(source), Header(), source, lattice)
    text = read_text(source.path, FILE_KEY)
    file_format = atom_format(text) if source.file_format == "auto" else source.file_format
    if file_format in _ATOM_READERS:
        source.refuse_keys_not_for(file_format)
        return layer_of(_ATOM_READERS[file_format](text, source), source)
    block = parse_block(without_other_columns(text), source)
    header = parse_header(block.header, block.values.shape[1])
    return matrix_or_table(block.values, header, source, lattice)


def _reread(source: SurfaceFile, lattice: Lattice, digest: str) -> np.ndarray:
    samples = read_samples(source, lattice)
    if samples.digest != digest:
        raise source.error("it has changed since it was first read")
    return prepare(samples, source, lattice)[0]


def _is_npy(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    except OSError:
        return False  # `read_text` says why
