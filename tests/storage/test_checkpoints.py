"""A checkpoint reads back exactly, or says that it is damaged."""

import h5py
import numpy as np
import pytest
from launch import python
from stored_state import ATTRIBUTES, HISTORY, Array, pattern, read_back, write_files

from parqlb.errors import InputError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World
from parqlb.storage.checkpoint import (
    DamagedCheckpointError,
    write_checkpoint,
)
from parqlb.storage.hdf5 import (
    DamagedFileError,
    NewerFormatError,
    combine,
    open_file,
    partial_checksum,
)
from parqlb.storage.results import read_datasets, verify_datasets, write_results
from parqlb.storage.series import read_series, write_series

BLOCK = decompose((6, 5), World())


@pytest.fixture
def path(tmp_path):
    write_files(tmp_path, BLOCK)
    return tmp_path / "state.h5"


def assert_unchanged(path):
    header, state = read_back(path, BLOCK)
    assert np.array_equal(state, pattern(2, range(6), range(5)))
    assert header.history.keys() == HISTORY.keys()
    assert all(np.array_equal(header.history[name], HISTORY[name]) for name in HISTORY)
    assert all(np.array_equal(header.attributes[name], ATTRIBUTES[name]) for name in ATTRIBUTES)


def test_round_trip(path):
    assert_unchanged(path)


def test_a_flipped_bit_anywhere_is_noticed_or_changes_nothing(path):
    original, rng = path.read_bytes(), np.random.default_rng(4)
    noticed = 0
    for offset in rng.choice(len(original), 200, replace=False):
        damaged = bytearray(original)
        damaged[offset] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert_unchanged(path)  # the bit was in padding
        except DamagedCheckpointError:
            noticed += 1
    assert noticed > 80


@pytest.mark.parametrize("fraction", [0, 0.01, 0.5, 0.999])
def test_truncation_is_noticed(path, fraction):
    data = path.read_bytes()
    path.write_bytes(data[: int(fraction * len(data))])
    with pytest.raises(DamagedCheckpointError, match="cannot be read"):
        read_back(path, BLOCK)


@pytest.mark.parametrize("name", ["state/K", "series/autocorrelation", None])
def test_the_checksum_covers_state_series_and_attributes(path, name):
    with h5py.File(path, "r+") as file:
        if name is None:
            file.attrs["step"] = 10
        else:
            file[name][1] = 0
    with pytest.raises(DamagedCheckpointError, match="checksum"):
        read_back(path, BLOCK)


def test_the_checksum_adds_over_any_split_and_sees_what_a_plain_sum_misses():
    data = np.random.default_rng(1).normal(size=(2, 6, 10)).view(complex)
    whole = partial_checksum(data, 0, 0)
    corners = [(i, j) for i in (0, 4) for j in (0, 3)]
    assert whole == combine(
        [partial_checksum(data[:, i : i + 4, j : j + 3], i, j) for i, j in corners]
    )
    for wrong in (data[::-1], data[:, ::-1], data[:, :, ::-1], -data, data.conj()):
        assert partial_checksum(wrong, 0, 0) != whole


def test_a_failure_halfway_leaves_the_old_file_and_nothing_else(path):
    class Failing(Array):
        def read(self, rows):
            raise MemoryError

    before = sorted(path.parent.iterdir())
    with pytest.raises(MemoryError):
        write_checkpoint(
            path, BLOCK.world, {"K": Failing(np.zeros((2, 6, 5)), BLOCK)}, HISTORY, ATTRIBUTES
        )
    assert sorted(path.parent.iterdir()) == before
    assert_unchanged(path)


def test_newer_and_foreign_files_are_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(NewerFormatError, match=r"format_version 4.*upgrade"):
        read_back(path, BLOCK)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not a file of a parqlb run"):
        open_file(path)


def test_a_reader_keeps_its_series_while_the_run_replaces_it(tmp_path):
    path = tmp_path / "series.h5"
    write_series(path, {"norm": np.ones(3)}, {"finished": False})
    with h5py.File(path) as held:
        write_series(path, {"norm": np.zeros(5)}, {"finished": True})
        assert list(held["norm"]) == [1, 1, 1]
    series, attributes = read_series(path)
    assert (len(series["norm"]), attributes["finished"]) == (5, True)


def test_labels_of_text_are_stored_and_checked_like_numbers(tmp_path):
    path, labels = tmp_path / "results.h5", np.array(["A up", "B up", "A down", "B down"], "S")
    write_results(path, World(), {"component": labels}, {}, {})
    with open_file(path) as file:
        verify_datasets(path, file)
        assert read_datasets(path, file, ())["component"].tolist() == labels.tolist()
    path.write_bytes(path.read_bytes().replace(b"B down", b"A down"))
    with open_file(path) as file:
        with pytest.raises(DamagedFileError, match="dataset component"):
            read_datasets(path, file, ())
        with pytest.raises(DamagedFileError, match="dataset component"):
            verify_datasets(path, file)


def test_reading_needs_neither_mpi_nor_numba():
    modules = ", ".join(f"parqlb.storage.{name}" for name in ("series", "directory", "checkpoint"))
    loaded = python("-c", f"import sys, {modules}; print(*sys.modules)").stdout.split()
    assert "numba" not in loaded
    assert "mpi4py.MPI" not in loaded or h5py.get_config().mpi  # a parallel h5py imports it itself
