"""The words that people try are understood, or are answered with the right name."""

import pytest
from decks import changed, deck, refusal

from parqlb.cli.sweep.cases import plan_cases
from parqlb.deck.examples import example_list, example_names
from parqlb.deck.schema import KEYS, READERS, SECTIONS
from parqlb.words import _MEANINGS

SHEET = "[model]\nunits = physical\n[lattice]\nlx = 100\n"
KEYS_OF = {
    "dos": ("spectrum", "broadening = 5"),
    "kpm": ("spectrum", "broadening = 5"),
    "bands": ("eigenstates", "energy_range = 0, 9\nk = (0, 0), (1, 0), (1, 1)"),
    "Hall": ("conductivity", "broadening = 5"),
    "conductance": ("transmission", "energies = 50"),
}


@pytest.mark.parametrize("word", KEYS_OF)
def test_a_word_for_a_kind_gives_the_deck_of_its_own_name(word):
    kind, keys = KEYS_OF[word]
    own = deck(text=f"{SHEET}[run]\nkind = {kind}\n[{kind}]\n{keys}").text()
    assert deck(text=f"{SHEET}[run]\nkind = {word}\n[{kind}]\n{keys}").text() == own
    assert deck(text=f"{SHEET}[{word}]\n{keys}").text() == own
    overrides = [f"{word}.{line.replace(' = ', '=')}" for line in keys.splitlines()]
    assert deck(f"run.kind={word}", *overrides, text=SHEET).text() == own


def test_ldos_is_at_the_centre_unless_the_deck_says_where():
    text = f"{SHEET}[ldos]\nbroadening = 5"
    again = deck(text=deck(text=text).text()).settings.spectrum
    assert (again.points, again.vectors) == (((0, 0),), 0)
    assert deck("ldos.points=3,4", text=text).settings.spectrum.points == ((3, 4),)
    mapped = deck("ldos.map_energies=50", text=text).settings.spectrum
    assert mapped.vectors and not mapped.points
    assert deck("run.kind=dos", text=text).settings.spectrum.vectors
    assert "needs random vectors" in refusal("run.kind=dos", "dos.vectors=0", text=text)


def test_bands_follow_a_path_or_ask_for_one():
    text = f"{SHEET}[bands]\nenergy_range = 0, 9"
    assert deck("bands.k=Gamma,X", text=text).settings.eigenstates.k_points > 20
    assert "k = Gamma, X, M, Gamma" in refusal(text=text)
    assert "such as ky =" in refusal("lattice.ny=1", text=text)


def test_a_section_gives_the_kind_only_where_nothing_else_does():
    assert deck(text=changed("[run]", "[spectrum]\n[run]")).settings.run.kind == "evolution"
    assert "spectrum.broadening: is missing" in refusal(text=f"{SHEET}[dos]")
    both = f"{SHEET}[dos]\nbroadening = 5\n[conductance]\nenergies = 50"
    assert "[dos] and [conductance]" in refusal(text=both)
    assert deck("run.kind=conductance", text=both).settings.run.kind == "transmission"


def test_a_sweep_takes_the_words(tmp_path):
    (tmp_path / "my.ini").write_text(SHEET)
    values = ["run.kind=dos,conductance", "dos.broadening=5", "conductance.energies=50"]
    cases, _ = plan_cases(tmp_path / "my.ini", values)
    assert [case.plan["physics"]["run.kind"] for case in cases] == ["spectrum", "transmission"]


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("fields.magnetic_field=1", "did you mean b?"),
        ("model.gap=1", "did you mean mass? The mass is half the gap"),
        ("fields.gap=1", "did you mean model.mass?"),
        ("dos.eta=1", "did you mean broadening?"),
        ("dos.width=1", "did you mean broadening?"),
        ("dos.energies=1", "did you mean energy_range?"),
        ("conductance.energy_range=0,1", "did you mean energies?"),
        ("conductance.broadening=1", "The kind transmission has no such key"),
        ("hall.T=4", "did you mean temperature?"),
        ("run.T=4", "did you mean time?"),
        ("model.units=SI", "did you mean physical?"),
        ("fields.b=10 T", "without its unit"),
        ("run.kind=landau_levels", "did you mean spectrum or eigenstates?"),
        ("grid.nx=8", "did you mean lattice?"),
        ("magnetic_field=8", "did you mean fields.b"),
    ],
)
def test_other_words_point_the_right_way(override, advice):
    assert advice in refusal(override)


def test_every_word_leads_to_a_name_that_exists():
    choices = " ".join(reader.label for reader in READERS.values())
    names = {*SECTIONS, *(key.partition(".")[2] for key in KEYS), *choices.split("`")}
    assert {name for meaning in _MEANINGS for name in meaning.names.split()} <= names


def test_the_examples_say_what_they_are_for_on_one_screen():
    lines = example_list().splitlines()
    assert [line.split()[0] for line in lines] == example_names() and len(lines) <= 40
    assert all(len(line.split()) > 2 and len(line) <= 100 for line in lines)
