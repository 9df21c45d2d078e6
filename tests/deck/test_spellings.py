"""Decks as people really save them give the clean deck's result."""

import codecs

import pytest
from decks import CLEAN, changed, deck, refusal

from parqlb.deck import read_deck
from parqlb.errors import InputError
from parqlb.textfile import read_text

ACCENTED = "; Größe in µm\n" + CLEAN


@pytest.mark.parametrize(
    "data",
    [
        ACCENTED.encode("utf-8-sig"),
        ACCENTED.encode("utf-16"),
        codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
        ACCENTED.encode("utf-16-le"),
        ACCENTED.encode("utf-16-be"),
        ACCENTED.encode("utf-32"),
        ACCENTED.encode("cp1252"),
        ACCENTED.encode().replace("ö".encode(), b"\xf6"),
        ACCENTED.replace("\n", "\r\n").encode(),
        ACCENTED.replace("\n", "\r\r\n").encode(),
        ACCENTED.replace("\n", "\r").encode(),
        ACCENTED.encode() + b"\x1a",
    ],
    ids=range(12),
)
def test_encodings_and_line_ends(tmp_path, data):
    (tmp_path / "my.ini").write_bytes(data)
    assert read_text(tmp_path / "my.ini") == ACCENTED
    assert read_deck(tmp_path / "my.ini").physics() == deck().physics()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "No such file"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08", "not a text file"),
        (CLEAN.encode() + bytes(20), "zero bytes"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"", "is not a deck"),
    ],
    ids=range(5),
)
def test_files_that_are_no_decks(tmp_path, data, cause):
    if data is not None:
        (tmp_path / "my.ini").write_bytes(data)
    with pytest.raises(InputError, match=cause) as caught:
        read_deck(tmp_path / "my.ini")
    assert "my.ini" in str(caught.value)


SPELLINGS = {
    "capitals": CLEAN.upper(),
    "all indented": CLEAN.replace("\n", "\n\t "),
    "one indent": changed("ny =", "    ny ="),
    "empty rows": CLEAN.replace("\n", "\n \n;;;\n,,\n"),
    "title": "Ripple: a first try\nwith B = 0.01\n=====\n" + CLEAN,
    "comments": CLEAN.replace("\n", '  ; 50% of b = [x], it\'s "so"\n'),
    "tight comments": CLEAN.replace("\n", ";note\n"),
    "hash comments": CLEAN.replace("\n", "# note\n% note\n// note\n"),
    "colons": CLEAN.replace(" =", ":"),
    "spaced header": changed("[model]", "[ Model ]"),
    "section twice": changed("ny = 8\n", "") + "[lattice]\nny = 8",
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "quotes": changed("graphene", "'graphene' ; x", changed("0.01", '"0.01"')),
    "curly quotes": changed("exp(-x**2 / 8)", "“exp(−x² / 8)”"),
    "count with exponent": changed("1000", "1e3"),
    "count as quotient": changed("1000", "lx * 1.1 / 0.22"),
    "fortran exponent": changed("0.01", "1.0d-2"),
    "caret": CLEAN.replace("**", "^"),
    "unicode minus": CLEAN.replace("-", "−"),
    "remainder": changed("k0 = 2", "k0 = 7 % 5"),
    "break in brackets": changed("2*pi*", "2\n*pi*"),
    "break after operator": changed("a0 * ", "a0 *  ; amplitude\n"),
    "break before operator": changed("a0 * ", "a0\n   * "),
    "backslash": changed("a0 * ", "a0 \\\n* "),
    "points by semicolon": changed("(0, 0), (10.5, -0.5)", "0,0; 10.5,-0.5 ; two"),
    "points by space": changed("(0, 0), (10.5, -0.5)", "0 0, 10.5 -0.5"),
    "points in a list": changed("(0, 0), (10.5, -0.5)", "[[0, 0], [10 + a0, -(a0)],]"),
    "points on lines": changed("(0, 0), (10.5, -0.5)", "\n  (0, 0)\n  (10.5, -0.5)"),
    "defaults written out": changed(
        "[model]", "ly = 1.6\nboundary-x = periodic\n[model]\nbeta = 1"
    ),
    "zeros written out": changed("[run]", "psi2 = 0\n[run]"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_clean_result(name):
    variant = deck(text=SPELLINGS[name])
    assert variant.physics() == deck().physics()
    assert variant.settings.run.time == 10


def test_the_clean_deck_is_read_as_written():
    settings = deck().settings
    assert (settings.lattice.nx, settings.model.mass, settings.fields.b) == (1000, -0.25, 0.01)
    assert settings.output.probes == ((0, 0), (10.5, -0.5))


@pytest.mark.parametrize("text", ["10, 20, 30", "10,20,30", "10 20 30", "[10; 20; 60*a0]"])
def test_lists_of_numbers(text):
    assert deck(text=f"{CLEAN}map_energies = {text}").settings.output.map_energies == (10, 20, 30)


@pytest.mark.parametrize("text", ["1,2", "(1, 2)", "1 2", "max(0, 1), k0", "(3 - 2)*1, (2)"])
def test_one_probe(text):
    assert deck(f"output.probes={text}").settings.output.probes == ((1, 2),)


def test_choices():
    read = deck("initial.kind=Plane Wave", "initial.valley=k'", "output.observables=Energy spread")
    assert (read.initial_state().valley, read.settings.initial.kind) == ("Kp", "plane_wave")
    assert read.settings.output.observables == ("spread", "energy")


@pytest.mark.parametrize(
    ("old", "new", "place", "cause"),
    [
        ("0.01", "0,01", "14: fields.b", "decimal comma"),
        ("1000", "1,000", "5: lattice.nx", "thousands separator"),
        ("1000", "1.024", "5: lattice.nx", "whole number"),
        ("ny = 8", "NX = 8", "6: lattice.nx", "given twice, first at my.ini:5"),
        ("k0 = 2", "A0 = 2", "3: parameters.a0", "letter case"),
        ("[parameters]", "b = 1\n[parameters]", "1: b", "[fields]"),
        ("[parameters]", "b: 1\n[parameters]", "1: b", "[fields]"),
        ("ny = 8", "  ny 8", "6: lattice", "key = value"),
        ("b = 0.01", "b =", "14: fields.b", "no value"),
        ("(0, 0), (10.5, -0.5)", "0, 0 ; 5, 5", "21: output.probes", "starts a comment"),
        ("(0, 0), (10.5, -0.5)", "1,5 2,5", "21: output.probes", "decimal points"),
        ("probes = (0, 0), (10.5, -0.5)", "map_energies = 0,15", "21: output.map_e", "ambiguous"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(old, new, place, cause):
    message = refusal(text=changed(old, new))
    assert message.startswith(f"my.ini:{place}") and cause in message


@pytest.mark.parametrize(
    ("value", "name"),
    [
        ("out/100% a#1 ; note", "out/100% a#1"),
        ('"out ; 1" # note', "out ; 1"),
        ("out\\run", "out/run"),
        ("../out", "../out"),
    ],
)
def test_paths_in_a_deck_are_relative_to_the_deck(tmp_path, value, name):
    (tmp_path / "my.ini").write_text(f"{CLEAN}directory = {value}")
    assert read_deck(tmp_path / "my.ini").directory == (tmp_path / name).resolve()


def test_other_paths_are_relative_to_the_current_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decks").mkdir()
    (tmp_path / "decks/my.ini").write_text(CLEAN)
    assert read_deck("decks/my.ini").directory.resolve() == tmp_path / "runs/my"
    assert read_deck("decks/my.ini", ["output.directory=out"]).directory == tmp_path / "out"
