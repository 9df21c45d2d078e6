"""Files of Ψ on the lattice: snapshots, final.h5 and maps.h5, and their XDMF for ParaView."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import h5py
import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.parallel.decomposition import Block
from parqlb.storage.atomic import write_bytes
from parqlb.storage.hdf5 import stamped
from parqlb.storage.shared_file import SharedFile, SlabReader


def write_snapshot(
    path: Path, lattice: Lattice, block: Block, psi: SlabReader, attributes: Mapping[str, Any]
) -> None:
    """Collectively write /psi (4, nx, ny) and /density = Ψ†Ψ, as (ny, nx) since XDMF needs that."""

    def describe(file: h5py.File) -> None:
        _describe(file, lattice, attributes)
        _attach(file, "psi", "component", "x", "y")
        _attach(file, "density", "y", "x")

    def read(rows: slice) -> np.ndarray:
        slab = psi(rows)
        density[:, rows] = np.transpose(sum(part.real**2 + part.imag**2 for part in slab))
        return slab

    datasets = {"psi": ((4, *lattice.shape), complex), "density": (lattice.shape[::-1], float)}
    density = np.empty((len(block.columns), len(block.rows)))
    with SharedFile(path, block.world, datasets, describe) as shared:
        shared.write_block("psi", block, read)
        shared.write("density", (block.columns.start, block.rows.start), density)
        shared.finish()


def write_maps(
    path: Path,
    lattice: Lattice,
    block: Block,
    maps: SlabReader,
    energies: np.ndarray,
    attributes: Mapping[str, Any],
) -> None:
    """Collectively write /psi (energies, 4, nx, ny), the part of the state at each energy."""

    def describe(file: h5py.File) -> None:
        _describe(file, lattice, attributes)
        _scale(file, "energy", energies, attributes.get("energy_unit"))
        _attach(file, "psi", "energy", "component", "x", "y")

    datasets = {"psi": ((len(energies), 4, *lattice.shape), complex)}
    with SharedFile(path, block.world, datasets, describe) as shared:
        shared.write_block("psi", block, maps)
        shared.finish()


def _describe(file: h5py.File, lattice: Lattice, attributes: Mapping[str, Any]) -> None:
    for name, value in stamped(attributes).items():
        # netCDF, which xarray may read through, has no truth values and only 1-D attributes.
        if isinstance(value, bool | np.bool_):
            value = np.int8(value)
        file.attrs[name] = np.ravel(value) if np.ndim(value) > 1 else value
    _scale(file, "component", np.arange(1, 5), None)
    _scale(file, "x", lattice.x(np.arange(lattice.nx)).ravel(), attributes.get("length_unit"))
    _scale(file, "y", lattice.y(np.arange(lattice.ny)).ravel(), attributes.get("length_unit"))


def _scale(file: h5py.File, name: str, values: np.ndarray, unit: str | None) -> None:
    file[name] = values
    file[name].make_scale(name)
    if unit:
        file[name].attrs["units"] = unit


def _attach(file: h5py.File, name: str, *scales: str) -> None:
    for dimension, scale in zip(file[name].dims, scales, strict=True):
        dimension.attach_scale(file[scale])
        dimension.label = scale


def write_xdmf(path: Path, frames: Sequence[tuple[Path, float]], lattice: Lattice) -> None:
    """Describe the /density of each (HDF5 file, time) as one time series, replacing `path`.

    XDMF lists axes slowest first and takes the fastest as x, so /density has the shape (ny, nx).
    The grid is 3D and one point thick, because readers disagree on the plane of a 2D grid.
    Files are named relative to `path`, so that a run's directory can be moved.
    """
    root = xml.Element("Xdmf", Version="2.0")
    domain = xml.SubElement(root, "Domain")
    series = xml.SubElement(
        domain, "Grid", Name=path.stem, GridType="Collection", CollectionType="Temporal"
    )
    for file, time in frames:
        series.append(_frame(Path(os.path.relpath(file, path.parent)), time, lattice))
    xml.indent(root)
    write_bytes(path, xml.tostring(root, encoding="utf-8", xml_declaration=True))


def _frame(file: Path, time: float, lattice: Lattice) -> xml.Element:
    shape = f"1 {lattice.ny} {lattice.nx}"
    grid = xml.Element("Grid", Name=file.stem, GridType="Uniform")
    xml.SubElement(grid, "Time", Value=repr(float(time)))
    xml.SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=shape)
    geometry = xml.SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    origin = (0.0, lattice.y(0).item(), lattice.x(0).item())
    for zyx in (origin, (lattice.dx, lattice.dy, lattice.dx)):
        _data_item(geometry, "XML", "3", " ".join(repr(float(value)) for value in zyx))
    density = xml.SubElement(
        grid, "Attribute", Name="density", AttributeType="Scalar", Center="Node"
    )
    _data_item(density, "HDF", shape, f"{file.as_posix()}:/density")
    return grid


def _data_item(parent: xml.Element, storage: str, shape: str, text: str) -> None:
    item = xml.SubElement(
        parent, "DataItem", Format=storage, Dimensions=shape, NumberType="Float", Precision="8"
    )
    item.text = text
