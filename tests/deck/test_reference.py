"""docs/deck.md says what the code does."""

import re

import pytest
from deck_reference import PAGE, regenerated

from parqlb.deck import parse_deck
from parqlb.keys.formula import MAX_TERMS
from parqlb.keys.parser import MAX_LENGTH, MAX_NESTING

TEXT = PAGE.read_text(encoding="utf-8")


def test_the_tables_are_those_of_the_schema():
    assert regenerated(TEXT) == TEXT, "run PYTHONPATH=. python tests/deck_reference.py"


def test_the_limits_are_those_of_the_parser():
    for limit in (f"{MAX_LENGTH} characters", f"{MAX_NESTING} deep", f"{MAX_TERMS} terms"):
        assert f"| {limit} |" in TEXT


def test_the_sample_is_a_deck():
    sample = re.search("```ini\n(.*?)```", TEXT, re.DOTALL)[1]
    assert parse_deck(sample).sheet().b == pytest.approx(10)
