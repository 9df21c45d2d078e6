"""Files that several ranks write together, by each of the methods."""

import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from launch import ROOT, python
from stored_state import pattern, read_back, write_files

from parqlb.errors import InputError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World
from parqlb.storage import shared_file
from parqlb.storage.checkpoint import read_header

SCRIPT = ROOT / "tests" / "stored_state.py"
METHODS = ["mpi-io", "posix", *(["mpio"] if h5py.get_config().mpi else [])]

# Makes every lock fail, as on Lustre mounted without flock.
NO_LOCKS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdarg.h>
#include <linux/fcntl.h>
int flock(int file, int operation) { errno = ENOLCK; return -1; }
#define WITHOUT_LOCKS(name) int name(int file, int command, ...) { \\
    va_list rest; va_start(rest, command); void *argument = va_arg(rest, void *); va_end(rest); \\
    if (command == F_SETLK || command == F_SETLKW) { errno = ENOLCK; return -1; } \\
    return ((int (*)(int, int, ...)) dlsym(RTLD_NEXT, #name))(file, command, argument); }
WITHOUT_LOCKS(fcntl)
WITHOUT_LOCKS(fcntl64)
"""


def assert_whole(directory, prefix, shape):
    psi = pattern(4, range(shape[0]), range(shape[1]))
    with h5py.File(directory / f"{prefix}psi.h5") as file:
        assert np.array_equal(file["psi"], psi)
        assert np.array_equal(file["density"], (psi * psi.conj()).real.sum(axis=0).T)
    _, state = read_back(directory / f"{prefix}state.h5", decompose(shape, World()))
    assert np.array_equal(state, psi[:2])


def test_uneven_blocks_empty_slabs_and_split_writes_give_one_ranks_file(tmp_path):
    shape = (5, 11)
    result = python(SCRIPT, tmp_path, *shape, *METHODS, "--split", 100, ranks=4)
    assert "grid (2, 2), ranks with an empty slab: 2" in result.stdout
    write_files(tmp_path, decompose(shape, World()))
    alone = read_header(tmp_path / "state.h5")
    for method in METHODS:
        assert_whole(tmp_path, f"{method}-", shape)
        assert read_header(tmp_path / f"{method}-state.h5").state_checksums == alone.state_checksums
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 1), (1, 7), (8, 5)])
def test_thin_lattices(tmp_path, shape):
    python(SCRIPT, tmp_path, *shape, *METHODS, ranks=3)
    for method in METHODS:
        assert_whole(tmp_path, f"{method}-", shape)


def test_no_single_write_is_much_over_the_limit(tmp_path, monkeypatch):
    sizes, write = [], shared_file.SerialWriter.write

    def noting(self, extent, start, data):
        sizes.append(data.nbytes)
        write(self, extent, start, data)

    monkeypatch.setattr(shared_file.SerialWriter, "write", noting)
    monkeypatch.setattr(shared_file, "MAX_WRITE_BYTES", 4000)
    write_files(tmp_path, decompose((50, 9), World()))
    assert 2000 < max(sizes) < 6000
    assert_whole(tmp_path, "", (50, 9))


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs cc on Linux")
def test_a_file_system_without_locks(tmp_path):
    (tmp_path / "no_locks.c").write_text(NO_LOCKS)
    compile_it = ["cc", "-shared", "-fPIC", "-o", "no_locks.so", "no_locks.c", "-ldl"]
    subprocess.run(compile_it, cwd=tmp_path, check=True)
    env = {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    plain = python("-c", "import h5py; h5py.File('a.h5', 'w')", env=env, cwd=tmp_path, status=1)
    assert "unable to lock" in plain.stderr
    python(SCRIPT, tmp_path, 3, 9, "auto", ranks=2, env=env)
    assert_whole(tmp_path, "auto-", (3, 9))


def test_the_method_is_collective_unless_the_path_or_the_user_rules_it_out(tmp_path, monkeypatch):
    monkeypatch.delenv("PARQLB_IO", raising=False)
    for name in ("plain", "12:30"):
        (tmp_path / name).touch()
    collective = "mpio" if h5py.get_config().mpi else "mpi-io"
    assert shared_file.choose_method(tmp_path / "plain", 2) == collective
    assert shared_file.choose_method(tmp_path / "12:30", 2) == "posix"
    monkeypatch.setenv("PARQLB_IO", "posix")
    assert shared_file.choose_method(tmp_path / "plain", 2) == "posix"
    monkeypatch.setenv("PARQLB_IO", "fast")
    with pytest.raises(InputError, match="PARQLB_IO: must be"):
        shared_file.requested_method()


def test_hints(monkeypatch):
    monkeypatch.setenv("PARQLB_IO_HINTS", "cb_nodes = 8, romio_ds_write=enable,")
    hints = shared_file.io_hints()
    assert (hints["cb_nodes"], hints["romio_ds_write"]) == ("8", "enable")
    monkeypatch.setenv("PARQLB_IO_HINTS", "cb_nodes")
    with pytest.raises(InputError, match="name=value"):
        shared_file.io_hints()


@pytest.mark.parametrize("engine", [None, "h5netcdf"])
def test_xarray_opens_a_snapshot_with_its_coordinates(tmp_path, engine):
    xarray = pytest.importorskip("xarray")
    write_files(tmp_path, decompose((4, 6), World()))
    with xarray.open_dataset(tmp_path / "psi.h5", engine=engine) as snapshot:
        assert snapshot.psi.dims == ("component", "x", "y")
        assert snapshot.x.units == "nm"
        assert (snapshot.attrs["step"], snapshot.attrs["time"]) == (8, 0.25)
        site = snapshot.sel(x=2.0, y=-1.0)  # the site (3, 1)
        assert site.psi.sel(component=2).values.tobytes() == np.complex128(26 + 1.5j).tobytes()
        assert site.density == 25**2 + 26**2 + 27**2 + 28**2 + 4 * 1.5**2


@pytest.mark.skipif(
    not os.environ.get("PARQLB_TEST_LARGE"), reason="set PARQLB_TEST_LARGE=1: needs 12 GB of memory"
)
@pytest.mark.parametrize("method", METHODS)
def test_blocks_over_two_gibibytes(tmp_path, method):
    script = ROOT / "tests" / "storage" / "large_block.py"
    result = python(script, tmp_path, ranks=2, env={"PARQLB_IO": method}, timeout=900)
    assert f"{method}: 2.06 GiB a rank written in one call and read back" in result.stdout
