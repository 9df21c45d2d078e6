"""Every result prints, draws, exports, saves and pickles itself in the same way."""

import functools
import html
import pickle

import h5py
import numpy as np
import pytest

import parqlb
from parqlb.cli import plot
from parqlb.cli.run import main

LAB = {"units": "physical"}


def rippled(**more):
    lattice = parqlb.Lattice(12, 10, 40, 30)
    return parqlb.Sheet(lattice, height=lambda x, y: np.cos(np.pi * x / 20), **LAB | more)


def barrier():
    return parqlb.Sheet(
        parqlb.Lattice(64, 1, 100), potential=lambda x, y: 80 * np.exp(-(x**2) / 50), **LAB
    )


def evolved(start):
    simulation = parqlb.Simulation(parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=10, **LAB), start)
    simulation.advance(time=400)
    return simulation


QUICK = {"verify": False}
MAKERS = {
    "spectrum": lambda: parqlb.spectrum(
        rippled(), broadening=40, vectors=2, points=[(0, 0)], map_energies=[100], **QUICK
    ),
    "eigenstates": lambda: parqlb.eigenstates(rippled(), energy_range=(50, 150), **QUICK),
    "conductivity": lambda: parqlb.conductivity(rippled(), broadening=60, vectors=2, **QUICK),
    "maps": lambda: rippled().maps(),
    "levels": lambda: parqlb.landau_levels(evolved(parqlb.Gaussian(3, kx=0.2))),
    "density of states": lambda: parqlb.density_of_states(evolved(parqlb.PointState())),
    "transmission": lambda: parqlb.transmission(barrier(), energies=[40, 60], tolerance=0.01),
}
each_result = pytest.mark.parametrize("name", MAKERS)


@functools.cache
def made(name):
    return MAKERS[name]()


def assert_same(copy, result):
    assert type(copy) is type(result)
    assert (str(copy), repr(copy)) == (str(result), repr(result))
    assert copy.arrays().keys() == result.arrays().keys()
    for name, array in result.arrays().items():
        np.testing.assert_array_equal(copy.arrays()[name].values, array.values, name)


@each_result
def test_it_is_short_as_text_and_as_html(name):
    result = made(name)
    assert str(result) == result.table() and len(str(result).splitlines()) <= 30
    assert repr(result).startswith(f"<{type(result).__name__}") and len(repr(result)) <= 100
    assert html.escape(result.table().splitlines()[-1]) in result._repr_html_()


@each_result
def test_a_saved_and_a_pickled_copy_are_whole_and_can_draw(name, tmp_path, recwarn):
    result = made(name)
    result.save(tmp_path / "new" / "copy.h5")
    saved = parqlb.open_result(tmp_path / "new" / "copy.h5")
    pickled = pickle.dumps(saved)
    assert_same(saved, result)
    (tmp_path / "new" / "copy.h5").unlink()  # a pickle does not depend on the file
    assert_same(pickle.loads(pickled), result)
    recwarn.clear()
    assert pickle.loads(pickle.dumps(result)).plot().axes
    assert not recwarn.list


@each_result
def test_its_dataset_survives_netcdf(name, tmp_path):
    import xarray

    dataset = made(name).to_xarray()
    dataset.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    with xarray.open_dataset(tmp_path / "copy.nc", engine="h5netcdf") as copy:
        assert copy.equals(dataset) and copy.attrs["units"] == "physical"


def test_a_copy_keeps_the_shape_of_a_sheet_that_was_given_as_a_function():
    sheet = rippled(kind="curved")
    copy = pickle.loads(pickle.dumps(parqlb.eigenstates(sheet, energy_range=(50, 150), **QUICK)))
    x, y = copy.x[:, None], copy.y[None, :]
    slope = np.pi / 20 * np.sin(np.pi * x / 20)
    assert copy.surface().height(x, y)[:, :1] == pytest.approx(np.cos(np.pi * x / 20), abs=1e-12)
    area = copy.area_element(slice(None), slice(0, 1))
    assert area == pytest.approx(np.sqrt(1 + slope**2), abs=1e-8)
    with pytest.raises(parqlb.InputError, match="does not hold the sheet"):
        copy.sheet()


def test_the_commands_read_a_directory_that_a_script_has_saved(tmp_path):
    made("spectrum").save(tmp_path / "mine")
    assert plot.main([str(tmp_path / "mine"), "dos"]) == 0
    assert (tmp_path / "mine" / "plots" / "dos.png").is_file()


def test_saving_spoils_no_run_and_writes_no_file_under_a_misleading_name(tmp_path):
    deck = "[lattice]\nnx = 8\nny = 8\nlx = 8\n[run]\nkind = eigenstates\nverify = no\n"
    (tmp_path / "a.ini").write_text(deck + "[eigenstates]\nenergy_range = 0.5, 1\n")
    assert main([str(tmp_path / "a.ini"), "-o", str(tmp_path / "run"), "-q"]) == 0
    for place in ("run", "run/results.h5"):
        with pytest.raises(parqlb.InputError, match="holds a run"):
            made("spectrum").save(tmp_path / place)
    assert parqlb.open_result(tmp_path / "run").calculation == "eigenstates"
    with pytest.raises(parqlb.InputError, match="use to_csv"):
        made("spectrum").save(tmp_path / "dos.csv")


def test_a_saved_result_that_is_no_run_names_the_function_that_reads_it(tmp_path):
    made("maps").save(tmp_path / "maps.h5")
    with pytest.raises(parqlb.InputError, match=r"saved SheetMaps: .*open_result"):
        parqlb.open_run(tmp_path / "maps.h5")


def test_damage_to_a_saved_copy_is_noticed(tmp_path):
    made("eigenstates").save(path := tmp_path / "copy.h5")
    with h5py.File(path, "r+") as file:
        file["psi"][0, 0, 0, 0] += 1
    with pytest.raises(parqlb.InputError, match="damaged"):
        parqlb.open_result(path).psi[0]
