"""The shipped scan through the whole program."""

import shutil

import h5py
import pytest
from launch import INPUTS, parqlb
from surface_files import ATOM_BOX, honeycomb, xyz_frame

from parqlb import read_deck

SMALL = ["lattice.nx=61", "lattice.ny=47", "lattice.ly=200", "surface.ripple_rms=0.1"]
SMALL += ["surface.ripple_length=20", "fields.disorder_rms=5", "fields.disorder_length=15"]


@pytest.fixture
def deck(tmp_path):
    for name in ("measured.ini", "measured_scan.txt"):
        shutil.copy(INPUTS / name, tmp_path)
    return tmp_path / "measured.ini"


def change_one_height(deck):
    scan = deck.with_name("measured_scan.txt")
    scan.write_text(scan.read_text().rstrip() + "1\n")


def test_what_a_resume_compares_follows_the_numbers_in_the_file(deck):
    original = read_deck(deck).physics()
    scan = deck.with_name("measured_scan.txt")
    text = scan.read_text()
    scan.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read_deck(deck).physics() == original
    scan.write_text(text)
    change_one_height(deck)
    assert read_deck(deck).physics() != original


@pytest.mark.slow
@pytest.mark.parametrize("relax", ["none", "elastic"])
def test_ranks_and_resumes_keep_the_bits_and_a_changed_file_is_refused(deck, tmp_path, relax):
    def run(name, steps, *flags, **options):
        keys = *SMALL, f"surface.relax={relax}", f"run.steps={steps}"
        return parqlb(deck, *keys, "-o", tmp_path / name, *flags, **options)

    run("whole", 8)
    run("split", 4, ranks=4)
    run("split", 8, "--resume", ranks=3)
    with (
        h5py.File(tmp_path / "whole/final.h5") as one,
        h5py.File(tmp_path / "split/final.h5") as many,
    ):
        assert one["psi"][:].tobytes() == many["psi"][:].tobytes()
    change_one_height(deck)
    assert "surface.height_file" in run("split", 12, "--resume", status=2).stderr


def test_atoms_are_read_on_two_ranks_without_a_word_from_ase(tmp_path):
    (tmp_path / "sheet.xyz").write_text(xyz_frame(honeycomb()))
    (tmp_path / "atoms.ini").write_text(
        "[model]\nunits = physical\n[surface]\nheight_file = sheet.xyz\n"
        f"[lattice]\nnx = 32\nny = 32\nlx = {ATOM_BOX.lx}\nly = {ATOM_BOX.ly}\n"
        "[initial]\nkind = gaussian\nwidth = 0.3\n[run]\nsteps = 2\n"
    )
    done = parqlb(tmp_path / "atoms.ini", "--check", ranks=2)
    assert "an XYZ file" in done.stdout
    assert "ase." not in done.stderr
