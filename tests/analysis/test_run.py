import shutil

import h5py
import numpy as np
import pytest
from launch import python

from parqlb import open_run, read_deck
from parqlb.analysis.saved_states import strided_densities
from parqlb.errors import InputError
from parqlb.states.densities import densities


def test_a_run_gives_its_series_and_states(sheet_run):
    run = open_run(sheet_run)
    assert run.finished
    assert run.valleys == ["K", "Kp"]
    assert [snapshot.step for snapshot in run.snapshots] == [0, 10, 20, 30, 40]
    assert [state.energy for state in run.maps] == [0, 300]
    assert run.final.time == pytest.approx(run.series["time"][-1])
    start = run.snapshots[0]
    i, j = np.unravel_index(start.density().argmax(), (40, 24))
    assert (start.x[i], start.y[j]) == pytest.approx((6, -2.5))
    np.testing.assert_array_equal(start.psi((3, 5)), start.psi()[:, ::3, ::5])
    np.testing.assert_array_equal(run.maps[1].psi(2), run.maps[1].psi()[:, ::2, ::2])


@pytest.mark.parametrize("stride", [(1, 1), (3, 2), (7, 5)])
def test_strided_densities_take_derivatives_on_the_whole_lattice(sheet_run, stride, monkeypatch):
    monkeypatch.setattr("parqlb.analysis.saved_states.SITES_PER_SLAB", 300)
    sheet, state = read_deck(sheet_run / "deck.ini").sheet(), open_run(sheet_run).final
    thinned = strided_densities(sheet, state, stride)
    for part, whole in zip(thinned, densities(sheet, state.psi()), strict=True):
        np.testing.assert_allclose(part, whole[..., :: stride[0], :: stride[1]], atol=1e-13)


def test_a_run_that_goes_on_can_be_opened(sheet_run, tmp_path):
    shutil.copy(sheet_run / "series.h5", tmp_path)
    with h5py.File(tmp_path / "series.h5", "r+") as file:
        file.attrs["finished"] = False
    run = open_run(tmp_path)
    assert (run.finished, run.final, run.snapshots, run.maps) == (False, None, [], [])


def test_what_is_not_a_run_is_refused(sheet_run, tmp_path):
    with pytest.raises(InputError, match="not a directory"):
        open_run(tmp_path / "nowhere")
    with pytest.raises(InputError, match=r"holds no series\.h5"):
        open_run(tmp_path)
    (tmp_path / "series.h5").write_bytes((sheet_run / "series.h5").read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot read"):
        open_run(tmp_path)


def test_the_level_finder_needs_no_heavy_library(sheet_run):
    script = (
        "import sys; from parqlb.cli.levels import main; assert main(sys.argv[1:]) == 0; "
        "print({'numba', 'mpi4py', 'scipy', 'matplotlib', 'parqlb.deck'} & set(sys.modules))"
    )
    assert python("-c", script, sheet_run).stdout.endswith("set()\n")
