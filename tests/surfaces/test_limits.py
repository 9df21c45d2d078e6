"""Files and grids that are too large are refused with their key, before they fill the memory."""

import bz2
import gzip
import io
import lzma
import os

import numpy as np
import pytest
from atom_writers import dump, read, sheet, xyz
from launch import INPUTS, python
from surface_files import as_text, load

import parqlb
from parqlb.errors import InputError
from parqlb.surfaces import limits, placing

MIB = 2**20
ROW = b"0.125 0.25 " * 500 + b"\n"
BOX = parqlb.Lattice(8, 8, 8)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 4 * MIB)


def refusal(call, *arguments, key="height_file", **options):
    with pytest.raises(InputError) as caught:
        call(*arguments, **options)
    assert caught.value.key == f"surface.{key}"
    return caught.value.message


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_unpacking_stops_at_the_limit(tmp_path, little_memory, codec):
    # Had it all been unpacked, the cut at its end would be the fault.
    content = (codec.compress(ROW * 50) * 1000)[:-9]
    assert refusal(read, tmp_path, content).startswith("file: it expands to over 1 MiB, and the 4")


def test_a_trajectory_may_be_longer_than_a_scan(tmp_path, little_memory):
    frame = dump(sheet())
    text = frame * (3 * MIB // 2 // len(frame))
    assert len(read(tmp_path, gzip.compress(text.encode(), 1), frame=7).data.positions) == 72


@pytest.mark.parametrize(
    ("start", "size", "limit"),
    [(ROW, 2**31 + 1, "table is 2 GiB"), (dump(sheet()).encode(), 2**34 + 1, "atoms is 16 GiB")],
    ids=["matrix", "atoms"],
)
def test_the_stated_limits(tmp_path, start, size, limit):
    path = tmp_path / "sparse"
    path.write_bytes(start)
    os.truncate(path, size)
    assert limit in refusal(parqlb.load_height, path, BOX, "natural")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs pipes and devices with names")
def test_files_without_an_end(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", "/dev/zero"):
        assert "a pipe or a device" in refusal(parqlb.load_height, path, BOX, "natural")
    with pytest.raises(InputError, match="/dev/zero is longer than the limit of 1 MiB"):
        parqlb.read_deck("/dev/zero")


def test_a_huge_deck(tmp_path):
    (tmp_path / "huge.ini").write_text("; words\n" * (MIB // 8 + 1))
    with pytest.raises(InputError, match=r"huge\.ini is longer than the limit of 1 MiB"):
        parqlb.read_deck(tmp_path / "huge.ini")


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


OVERSIZED = {
    "10000000000 numbers, and the limit is 134217728": npy_header((10**5, 10**5)),
    "line 2: it has over 65536 characters in a row": b"1 2\n" + b"7" * 2**17,
    "which is the limit of a header": b"some words " * 200_000,
    "gzip data are cut short": gzip.compress(ROW) + bytes(MIB),
    "compressed more than 3 times": gzip.compress(gzip.compress(bz2.compress(lzma.compress(ROW)))),
    "over 20000 of its lines are no rows of numbers": b"a\n" * 20_001 + ROW,
    "holds 72 of its 1000000000000 atoms": xyz(sheet()).replace("72", "1000000000000", 1),
    "far thinner than a bond": dump(sheet(), np.diag([1e-6, 12, 30])),
    "on top of each other": xyz(np.zeros((100, 3))),
}


@pytest.mark.parametrize("cause", OVERSIZED)
def test_what_would_take_without_end(tmp_path, cause):
    key = "frame" if cause.startswith("holds") else "height_file"
    assert cause in refusal(read, tmp_path, OVERSIZED[cause], key=key)


def test_what_the_memory_cannot_hold_is_foreseen(tmp_path, little_memory):
    holes = np.full((60, 60), np.nan)
    holes[0] = np.sin(range(60))
    for work, content in {
        "reading its 100001 lines": "1\n" * 100_000,
        "a frame of 7200 atoms": dump(sheet(cells=60)),
        "filling in its 3540 missing heights": as_text(holes),
    }.items():
        assert f"file: {work} needs about" in refusal(read, tmp_path, content, file_z_unit="nm")


@pytest.mark.parametrize("step", ["formats.read_numbers", "load.place_in_box"])
def test_memory_that_runs_out_all_the_same_is_blamed_on_the_file(tmp_path, monkeypatch, step):
    monkeypatch.setattr(f"parqlb.surfaces.{step}", lambda *_: np.empty(2**60, np.uint8))
    message = refusal(load, tmp_path, as_text(np.eye(8)), BOX, "natural")
    assert message.startswith("surface.txt: the ") and "of memory here are too few" in message


@pytest.mark.parametrize("side", [1e4, 1e300])
def test_a_box_with_too_many_copies_of_a_cell(tmp_path, side, monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 2**40)  # or the machine sets the limit
    box = parqlb.Lattice(8, 8, side)
    assert "the limit is 1.34e+08" in refusal(load, tmp_path, dump(sheet()), box, key="crop")


def test_a_blur_that_is_too_much_work(tmp_path, monkeypatch):
    monkeypatch.setattr(placing, "_MOST_PRODUCTS", 64 * 24)  # 64 heights, 12 σ along each axis
    message = refusal(
        load, tmp_path, as_text(np.eye(8)), BOX, "natural", key="smoothing", smoothing=2
    )
    assert "the limit for its 64 heights is 1;" in message


@pytest.mark.slow
def test_a_matrix_of_gigabytes_in_a_small_archive_under_a_cap(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(ROW * 2000) * 290)  # 3.2 GB
    capped = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (3_072_000_000,) * 2); "
        "from parqlb.cli.run import main; sys.exit(main())"
    )
    arguments = INPUTS / "measured.ini", f"surface.height_file={tmp_path / 'bomb.gz'}", "--check"
    done = python("-c", capped, *arguments, status=2)
    assert "surface.height_file: bomb.gz: at its rate so far it expands to about 2.9" in done.stderr
