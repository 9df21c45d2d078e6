"""All mistakes of a deck are reported together, and none twice. Likely slips are asked about."""

import pickle
import re
import warnings

import pytest
from decks import CLEAN, changed, deck
from launch import INPUTS, ROOT
from small_run import command

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.deck import parse_deck
from parqlb.errors import Notice

# Mistakes that have nothing to do with each other, each with its line.
APART = {
    2: ("a0 = 0.5", "a0 = 0.5 nm"),
    6: ("ny = 8", "ny 8"),
    10: ("mass", "gap"),
    12: ("cos(", "coss("),
    14: ("b = 0.01", "b = 0,01"),
    19: ("time = 10", "time ="),
    21: ("probes", "probs"),
}
LDOS = "[lattice]\nlx = 100\n[fields]\nb = 10\n[ldos]\nbroadening = 5\n"


def mistakes(text, *overrides):
    with pytest.raises(InputError) as caught, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        deck(*overrides, text=text)
    return [caught.value, *caught.value.others]


def notices(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make()
    return [str(each.message) for each in caught if each.category is Notice]


def test_each_mistake_has_its_line_and_the_first_is_the_error(tmp_path):
    text = CLEAN
    for old, new in APART.values():
        text = changed(old, new, text)
    found = mistakes(text, "run.courant=-1")
    assert [e.location for e in found] == [*(f"my.ini:{n}" for n in APART), "command line"]
    assert found[0].key == "parameters.a0" and "\n" not in found[0].message
    assert str(pickle.loads(pickle.dumps(found[0]))).count("\n") == len(APART)
    (tmp_path / "my.ini").write_text(text)
    assert "has 7 mistakes" in command(tmp_path / "my.ini", status=2).stderr


def test_rules_are_reported_beside_other_mistakes():
    text = changed("graphene", "curved\nbeta = 2", changed("[fields]", "ripple_rms = 1\n[fields]"))
    keys = [error.key for error in mistakes(changed("time = 10", "tmie = 1/0", text))]
    assert keys == ["model.beta", "run.tmie", "surface.ripple_length"]


@pytest.mark.parametrize(
    "text", [CLEAN, f"[model]\nunits = physical\nfermi_velocity = 9e5\n{LDOS}"]
)
def test_one_slip_is_one_mistake(text):
    lines = text.splitlines()
    for number, line in enumerate(lines):
        name, _, value = line.partition(" = ")
        slips = [f"{name}x = {value}", f"{name} {value}", f"{name} =", f"{line} ?", f"{line} + q"]
        slips += [f"{line} + (\n  2 +\n 3 nm)", f"{line}\n{line}"]
        if line.startswith("["):
            slips = [line[:-1], line[1:], line[1:-1], f"[q{line[1:]}"]
        for slip in slips[line.startswith(("a0", "k0")) :]:  # a parameter may have any name
            found = mistakes("\n".join([*lines[:number], slip, *lines[number + 1 :]]))
            assert len(found) == 1, (slip, str(found[0]))


@pytest.mark.parametrize(
    "text",
    [
        changed("[lattice]\n", "", LDOS),
        changed("[lattice]", "[parameters]", LDOS),
        changed("psi1 = exp(-x**2 / 8)\npsi4 = 1j * exp(-x**2 / 8)", "width = 3\nkx = 1\nx0 = 2"),
        changed("a0 = 0.5\nk0 = 2", "a0 = k0\nk0 = a0"),
        changed("a0 = 0.5\n", "", changed("[fields]", "a0 = 0.5\n[fields]")),
        changed("[ldos]", "[run]", LDOS),
    ],
)
def test_what_follows_from_a_mistake_is_not_reported(text):
    assert len(found := mistakes(text)) == 1, str(found[0])


def test_a_file_full_of_mistakes_fits_on_a_screen():
    first, *_ = mistakes(CLEAN + "".join(f"key{n} = 1\n" for n in range(5000)))
    assert first.location == "my.ini:22" and len(str(first).splitlines()) < 15


@pytest.mark.parametrize(
    "text",
    [
        LDOS,
        changed("b = 10", "b = 0", LDOS),
        "[lattice]\nlx = 200\nnx = 64\nny = 64\n[conductance]\nenergies = 100",
        changed("b = 0.01", "b = 10"),
        changed("b = 0.01", "potential = 200 * (0 < x < 10)"),
    ],
)
def test_lab_numbers_without_units_are_asked_about(text):
    (question,) = notices(lambda: deck(text=text).sheet())
    assert "units = physical" in question
    for answer in ("natural", "physical"):
        assert not notices(lambda: deck(f"model.units={answer}", text=text).sheet())  # noqa: B023


def test_the_question_comes_before_the_refusal_that_it_explains(tmp_path):
    (tmp_path / "my.ini").write_text(f"{LDOS}[surface]\nheight = x\n[model]\nzigzag_angle = 9")
    warning, error = command(tmp_path / "my.ini", status=2).stderr.splitlines()
    assert "looks like a number in lab units" in warning and "zigzag_angle" in error


def test_no_deck_in_natural_units_is_asked():
    paths = [*INPUTS.glob("*.ini"), *(ROOT / "tests/cases").glob("*.ini")]
    texts = [path.read_text(encoding="utf-8") for path in paths]
    natural = [re.sub(r"units = natural", "", t) for t in texts if "units = physical" not in t]
    assert len(natural) > 5
    assert not [n for t in natural for n in notices(lambda t=t: parse_deck(t)) if "lab units" in n]


def test_a_script_is_asked_once():
    def simulate(**keys):
        parqlb.Simulation(Sheet(Lattice(200, 1, 200), **keys), parqlb.Gaussian(9))

    for keys in ({"b": 10}, {"potential": "50 * (x > 0)"}):
        (question,) = notices(lambda: simulate(**keys))  # noqa: B023
        assert 'units="physical"' in question
        assert not notices(lambda: simulate(**keys, units="natural"))  # noqa: B023
    assert not notices(lambda: Sheet(Lattice(999, 999, 30), b=2).on_grid(20, 20))


def test_scalar_potential_is_said_to_be_a_mass_until_the_deck_gives_one():
    text = changed("mass = -0.25\n", "", changed("b = 0.01", "scalar_potential = x / 999"))
    (notice,) = notices(lambda: deck(text=text))
    assert "minus a mass" in notice and "deformation potential" in notice
    assert not notices(lambda: deck("model.mass=0", text=text))


@pytest.mark.parametrize(("value", "noun"), [("-3:3:0.1", "range"), ("-3, 3", "list")])
def test_several_values_for_a_key_that_takes_one_are_pointed_the_right_way(value, noun):
    text = "[lattice]\nlx = 10\n[conductivity]\nbroadening = 0.5\n"
    for key, advice in (
        ("conductivity.density", "energy_range sets"),
        ("fields.b", "parqlb-sweep DECK fields.b="),
        ("parameters.a", "parqlb-sweep DECK parameters.a="),
    ):
        error, *_ = mistakes(text, f"{key}={value}")
        assert f"takes one value, not the {noun}" in str(error) and advice in str(error)
