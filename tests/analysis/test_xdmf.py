"""Snapshots as other programs see them. The packet starts at (6, −2.5)."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray

from parqlb import open_run


def test_xarray_finds_the_packet_by_its_coordinates(sheet_run):
    start = open_run(sheet_run).snapshots[0]
    with xarray.open_dataset(start.path, engine="h5netcdf") as data:
        assert data.density.dims == ("y", "x")
        from_psi = (abs(data.psi) ** 2).sum("component")
        xarray.testing.assert_allclose(from_psi.T, data.density)
        summit = data.density[data.density.argmax(...)]
        assert (float(summit.x), float(summit.y)) == pytest.approx((6, -2.5))


def test_xdmf_lists_every_snapshot_by_a_relative_path(sheet_run):
    frames = ElementTree.parse(sheet_run / "snapshots.xdmf").findall("Domain/Grid/Grid")
    for frame, snapshot in zip(frames, open_run(sheet_run).snapshots, strict=True):
        assert float(frame.find("Time").get("Value")) == pytest.approx(snapshot.time)
        assert frame.findtext("Attribute/DataItem") == f"snapshots/{snapshot.path.name}:/density"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "index"), [("snapshots", 0), ("snapshots", 2), ("final", -1)])
def test_vtk_shows_the_density_the_right_way_up(sheet_run, tmp_path, name, index):
    readers = pytest.importorskip("vtkmodules.vtkIOXdmf2")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    moved = shutil.copytree(sheet_run, tmp_path / "moved & renamed")
    state = open_run(moved).snapshots[index]
    reader = readers.vtkXdmfReader()
    reader.SetFileName(str(moved / f"{name}.xdmf"))
    reader.UpdateTimeStep(state.time)
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid

    x, y, z = np.array([grid.GetPoint(k) for k in range(grid.GetNumberOfPoints())]).T
    assert (x.min(), y.min(), len(x)) == pytest.approx((-15, -10, 40 * 24))
    assert not z.any()
    i, j = np.abs(x[:, None] - state.x).argmin(axis=1), np.abs(y[:, None] - state.y).argmin(axis=1)
    np.testing.assert_allclose((x, y), (state.x[i], state.y[j]), atol=1e-12)
    values = vtk_to_numpy(grid.GetPointData().GetArray("density"))
    np.testing.assert_allclose(values, state.density()[i, j], rtol=1e-12)
