"""A small deck to vary, for the tests of deck reading."""

import pytest

from parqlb.deck import parse_deck
from parqlb.errors import InputError

CLEAN = """\
[parameters]
a0 = 0.5
k0 = 2
[lattice]
nx = 1000
ny = 8
lx = 200
[model]
kind = graphene
mass = -0.25
[surface]
height = a0 * cos(2*pi*k0*x/lx)**2
[fields]
b = 0.01
[initial]
psi1 = exp(-x**2 / 8)
psi4 = 1j * exp(-x**2 / 8)
[run]
time = 10
[output]
probes = (0, 0), (10.5, -0.5)
"""


def changed(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new, 1)


def deck(*overrides, text=CLEAN):
    return parse_deck(text, overrides=overrides, name="my.ini")


def refusal(*overrides, text=CLEAN):
    """The message with which the deck, or the sheet and the state made from it, is refused."""
    with pytest.raises(InputError) as caught:
        read = deck(*overrides, text=text)
        read.sheet(), read.initial_state()
    return str(caught.value)
