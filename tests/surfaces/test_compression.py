"""Compressed files of every kind of content, and the containers that are refused."""

import bz2
import gzip
import io
import lzma
import tarfile
import tempfile
import zipfile

import numpy as np
import pytest
from atom_writers import poscar, read, sheet
from surface_files import as_text

from parqlb.errors import InputError

MATRIX = np.random.default_rng(0).normal(size=(6, 7))
TEXT = as_text(MATRIX).encode()


def saved(save):
    file = io.BytesIO()
    save(file, MATRIX)
    return file.getvalue()


def zipped(file, _):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("scan.txt", TEXT)


def tarred(file, _):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("scan.txt"))


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
@pytest.mark.parametrize(
    "content",
    [TEXT, as_text(MATRIX).encode("utf-16"), saved(np.save), poscar(sheet()).encode()],
    ids=["matrix", "utf-16", "npy", "atoms"],
)
def test_compression_changes_nothing_and_leaves_nothing(tmp_path, monkeypatch, codec, content):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    plain = read(tmp_path, content, file_z_unit="nm")
    packed = read(tmp_path, codec.compress(content), file_z_unit="nm")
    assert (packed.digest, packed.description) == (plain.digest, plain.description)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(("codec", "name"), [(gzip, "gzip"), (bz2, "bzip2"), (lzma, "xz")])
def test_truncated_or_damaged(tmp_path, codec, name):
    packed = codec.compress(TEXT)
    with pytest.raises(InputError, match=f"{name} data are cut short"):
        read(tmp_path, packed[:-20])
    with pytest.raises(InputError, match=f"{name} data are damaged"):
        read(tmp_path, packed[:100] + bytes(20) + packed[120:] + packed)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(zipped), "a zip archive.*extract"),
        (saved(np.savez), r"\.npz archive.*numpy\.save"),
        (saved(tarred), "a tar archive.*extract"),
        (gzip.compress(saved(tarred)), "a tar archive.*extract"),
        (b"\x28\xb5\x2f\xfd\x04\x58", "zstd.*gzip"),
        (b"LammpS RestartT\0", "a LAMMPS restart file.*data file"),
    ],
    ids=["zip", "npz", "tar", "tar.gz", "zstd", "restart"],
)
def test_containers_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_errors_name_the_users_file_and_not_the_temporary_one(tmp_path):
    with pytest.raises(InputError, match="file") as caught:
        read(tmp_path, gzip.compress(bytes(range(256))))
    assert "parqlb-" not in str(caught.value)


def test_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="set TMPDIR"):
        read(tmp_path, gzip.compress(TEXT))
