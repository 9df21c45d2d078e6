"""Each of the tutorial's lab tasks is a short deck, and a short script that asks the same."""

import ast

import numpy as np
import pytest
from doc_samples import blocks

from parqlb.deck import parse_deck
from parqlb.deck.examples import write_example

PAGE = blocks("docs/tutorial.md")
DECKS = [code for language, code in PAGE if language == "ini"]
SCRIPTS = [code for language, code in PAGE if language == "python"]
NUMERICAL = {"nx", "ny", "order", "vectors", "seed", "tolerance", "k_grid", "line_points"}


def test_there_are_three_tasks():
    assert len(DECKS) == len(SCRIPTS) == 3


@pytest.mark.parametrize(("deck", "script"), [*zip(DECKS, SCRIPTS, strict=True)], ids="123")
def test_a_task_is_short_and_physical_and_its_two_forms_agree(deck, script, tmp_path, monkeypatch):
    assert len(deck.splitlines()) <= 12 and len(script.splitlines()) <= 6
    keys = {line.partition("=")[0].strip() for line in deck.splitlines()}
    arguments = {node.arg for node in ast.walk(ast.parse(script)) if isinstance(node, ast.keyword)}
    assert not NUMERICAL & (keys | arguments)

    monkeypatch.chdir(write_example("measured", tmp_path).parent)
    names = {}
    exec("\n".join(script.splitlines()[:4]), names)  # up to the sheet
    of_script, of_deck = names["sheet"].maps(), parse_deck(deck, tmp_path).sheet().maps()
    assert np.ptp(of_deck.pseudo_field) > 1
    np.testing.assert_allclose(of_script.pseudo_field, of_deck.pseudo_field, atol=1e-6)
