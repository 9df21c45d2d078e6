"""A reader's warnings reach its caller, and a format that is not read is named."""

import gzip
import warnings

import numpy as np
import pytest
from launch import parqlb as command
from launch import python
from microscope_files import nanonis
from surface_files import as_text, load

import parqlb
from parqlb.cli.run import main
from parqlb.errors import InputError

BOX = parqlb.Lattice(16, 16, 16)
BUMP = np.outer(np.hanning(16), np.hanning(16))
DOUBT = "look like an image"


@pytest.fixture
def deck(tmp_path):
    (tmp_path / "line.txt").write_text(as_text([BUMP.ravel() / 100]))
    (tmp_path / "line.ini").write_text(
        "[lattice]\nnx = 256\nny = 1\nlx = 256\n[surface]\nheight_file = line.txt\n"
        "[initial]\nkind = gaussian\nwidth = 8\n[run]\nsteps = 2\n"
    )
    return tmp_path / "line.ini"


def heard(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [w for w in caught if w.category is parqlb.ResolutionWarning]


@pytest.mark.parametrize(
    "call",
    [
        lambda deck: parqlb.load_height(deck.with_name("line.txt"), BOX, "natural"),
        lambda deck: parqlb.read_deck(deck).sheet(),
        lambda deck: parqlb.read_deck(deck).simulation(),
    ],
    ids=["load_height", "sheet", "simulation"],
)
def test_a_script_is_warned_once_on_its_own_line(deck, call):
    assert [w.filename for w in heard(call, deck) if DOUBT in str(w.message)] == [__file__]


def test_the_command_warns_once(deck, capsys):
    assert main([str(deck), "--check"]) == 0
    assert capsys.readouterr().err.count(DOUBT) == 1


@pytest.mark.slow
def test_ranks_warn_once_between_them(deck):
    script = (
        "import parqlb; from mpi4py import MPI\n"
        "parqlb.load_height('line.txt', parqlb.Lattice(16, 16, 16), 'natural')\n"
        "parqlb.read_deck('line.ini').sheet()\n"
        "parqlb.read_deck('line.ini', comm=MPI.COMM_WORLD).sheet()\n"
    )
    assert python("-c", script, ranks=2, cwd=deck.parent).stderr.count(DOUBT) == 3
    assert command(deck, "--check", ranks=2).stderr.count(DOUBT) == 1


def scan(picture, feedback=1):
    controller = f":Z-CONTROLLER:\n\tName\ton\tSetpoint\n\tlog Current\t{feedback}\t4.5E-10 A\n"
    content = nanonis(("Z", "m", {"forward": picture}), ("Current", "A", {"forward": BUMP}))
    return content.replace(b":BIAS:", controller.encode() + b":BIAS:")


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (scan(np.full((16, 16), -115.6)), 1),
        (scan(-115.6 + 0.01 * np.indices((16, 16)).sum(axis=0)), 1),
        (scan(BUMP, feedback=0), 1),
        (as_text(np.full((16, 16), 3.0)), 1),
        (as_text([(x, y, 3.0) for x in range(17) for y in range(17)]), 1),
        (scan(-115.6 + 0.002 * BUMP), 0),
    ],
    ids=["constant", "tilted", "feedback off", "matrix", "table", "a bump of 2 pm"],
)
def test_a_scan_at_constant_height_is_warned_of(tmp_path, content, count):
    is_text = isinstance(content, str)
    found = heard(load, tmp_path, content, BOX, "natural" if is_text else "physical")
    assert ["constant height" in str(w.message) for w in found] == [True] * count


NOISE = np.random.default_rng(0).bytes(2000)


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("scan", b"\x01\xb0\x93\xff" + NOISE, "an NT-MDT file"),
        ("scan", b"DIGITAL SURF" + NOISE, "a Digital Surf file"),
        ("scan.jpk", b"II*\0" + NOISE, "a JPK scan"),
        ("scan.X3P", b"PK\x03\x04" + NOISE, "an ISO 25178 surface file"),
        ("scan.sm4.gz", gzip.compress(NOISE), "an RHK file"),
        ("scan", b"BM\x10\x20\0\0\0\0\0\0" + NOISE, r"a picture \(BMP\)"),
        ("scan", b"%PDF-1.4\n1 0 obj\n", "a PDF"),
        ("scan", b'<?xml version="1.0"?>\n<svg width="3">\n', "a drawing"),
        ("scan.docx", b"PK\x03\x04" + NOISE, "a document of a word processor"),
        ("scan.xls", b"\xd0\xcf\x11\xe0" + NOISE, "a spreadsheet"),
        ("scan", b"7z\xbc\xaf\x27\x1c" + NOISE, "a 7z archive"),
        ("scan", NOISE, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_gwyddion_as_the_way_in(tmp_path, name, content, what):
    with pytest.raises(InputError, match=f"{name}: it is {what}.*Gwyddion"):
        load(tmp_path, content, BOX, name=name)


def test_a_text_may_have_any_suffix_and_keeps_its_own_errors(tmp_path):
    assert "16 × 16" in load(tmp_path, as_text(BUMP), BOX, "natural", name="scan.xls").summary
    with pytest.raises(InputError, match="line 17: 2 values"):
        load(tmp_path, f"{as_text(BUMP)}1 2\n".encode("utf-16-le"), BOX, "natural", name="a.mdt")
