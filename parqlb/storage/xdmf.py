"""XDMF descriptions of snapshots, which let ParaView and VisIt read the HDF5 files in place."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree as xml

from parqlb.physics.lattice import Lattice
from parqlb.storage.atomic import write_bytes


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
