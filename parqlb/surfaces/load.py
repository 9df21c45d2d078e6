"""The way from `height_file` to a field."""

import os
import stat
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.model.lattice import Lattice
from parqlb.model.units import Units, as_units
from parqlb.notices import warn_once
from parqlb.surfaces.atoms import holds_atoms, read_atoms
from parqlb.surfaces.compression import is_compressed, unpacked
from parqlb.surfaces.heightmap import HeightMap
from parqlb.surfaces.layers import layer_of
from parqlb.surfaces.limits import ATOMS, SCAN, SizeLimit, refuse_endless_words
from parqlb.surfaces.microscopes import microscope_format, read_scan
from parqlb.surfaces.options import ATOM_FORMATS, FILE_KEY, SurfaceFile
from parqlb.surfaces.samples import Samples
from parqlb.surfaces.text.channels import read_numbers
from parqlb.surfaces.text.header import Header
from parqlb.surfaces.text.tables import matrix_or_table, read_npy
from parqlb.surfaces.unread import naming_other_formats
from parqlb.textfile import read_text

_HEAD_BYTES = 2**14  # enough to tell a trajectory
_DEEPEST = 3  # a download may compress a compressed file again


def load_height(
    path: str | os.PathLike[str], lattice: Lattice, units: Units | str, **options: Any
) -> HeightMap:
    """Read a surface from a file, and place it in a lattice's box.

    Parameters
    ----------
    path : str or path
        A microscope's file, a matrix, an x y z table or a frame of atoms.
    lattice : Lattice
        That of the sheet. The surface is centred on its box.
    units : {"natural", "physical"} or Units
        Those of the sheet. In physical units the surface comes in nm.
    options : keywords, optional
        The deck's keys for a file, with lengths in those units: ``file_format``, ``file_xy_unit``,
        ``file_z_unit``, ``file_size``, ``file_orientation``, ``channel``, ``frame``, ``layer``,
        ``crop``, ``level``, ``smoothing`` and ``taper``.

    Returns
    -------
    callable
        The height as a function of (x, y), for ``Sheet(height=...)``. Its ``summary`` says what
        was read. A sheet with ``strain="bonds"`` also takes the bonds of a file's atoms from it.

    Raises
    ------
    InputError
        With the cause, and the option that settles it if there is one.

    Warns
    -----
    ResolutionWarning
        If the file may have been misread. Under mpirun only rank 0 issues it.

    Examples
    --------
    >>> import numpy as np, parqlb
    >>> np.savetxt("scan.txt", np.outer(np.hanning(32), np.hanning(32)))
    >>> lattice = parqlb.Lattice(nx=64, ny=64, lx=100)
    >>> height = parqlb.load_height("scan.txt", lattice, "physical", file_z_unit="nm")
    >>> sheet = parqlb.Sheet(lattice, units="physical", height=height, relax="elastic")
    >>> height.summary.partition(" stretched")[0]
    'scan.txt: a matrix of 32 × 32 heights'
    """
    require_type(path, str | os.PathLike, "the path of a file", "path")
    require_type(lattice, Lattice, "a parqlb.Lattice", "lattice")
    source = SurfaceFile(Path(path).absolute(), as_units(units).name == "physical", **options)
    height = height_map_of(source, lattice)
    warn_once(height.outline.warnings)
    return height


def height_map_of(source: SurfaceFile, lattice: Lattice) -> HeightMap:
    """Read a surface as `load_height` does, but leave its warnings to the caller."""
    return HeightMap(partial(read_samples, source, lattice), source, lattice)


def read_samples(source: SurfaceFile, lattice: Lattice, depth: int = 0) -> Samples:
    """Read a file's heights in deck lengths. Its content decides the format, not its name.

    `depth` counts the compressions that have been undone.
    """
    size = _size_of(source)
    if is_compressed(source):
        ATOMS.check(size, source)
        if depth == _DEEPEST:
            raise source.error(f"it is compressed more than {depth} times over; unpack it")
        with unpacked(source, _limit_for) as content:
            return read_samples(content, lattice, depth + 1)
    limit = _limit_for(source.head(_HEAD_BYTES))
    limit.check(size, source)
    if source.head(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
        if source.file_format in ATOM_FORMATS:
            raise source.error("a .npy file holds a matrix or a table", "file_format")
        return matrix_or_table(read_npy(source), Header(), source, lattice)
    if instrument := microscope_format(source):
        return read_scan(instrument, source)
    with naming_other_formats(source):
        text = read_text(source.path, FILE_KEY, limit.most_bytes)
        refuse_endless_words(text, source)
    if (frame := read_atoms(text, source)) is not None:
        del text  # a trajectory may fill half of the memory
        return layer_of(frame, source, lattice)
    with naming_other_formats(source):
        return read_numbers(text, source, lattice)


def _size_of(source: SurfaceFile) -> int:
    """Return the bytes of a file, which must be one that ends and can be read more than once."""
    try:
        status = source.path.stat()
    except (OSError, ValueError):
        return 0  # the reader says why
    if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        raise source.error("it is a pipe or a device; save what it gives to a file, and name that")
    return status.st_size


def _limit_for(head: bytes) -> SizeLimit:
    return ATOMS if holds_atoms(head[:_HEAD_BYTES].replace(b"\r", b"").decode("latin-1")) else SCAN
