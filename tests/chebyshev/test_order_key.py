"""`model.order` belongs to `chebyshev` alone."""

import pytest
from decks import changed, deck, refusal
from sheets import STATE, sheet

from parqlb import InputError, Simulation

WITH_ORDER = changed("kind = graphene", "scheme = chebyshev\norder = 8")


@pytest.mark.parametrize("order", [2, 7, 18, 8.5])
def test_a_bad_order_is_refused(order):
    assert "model.order" in refusal(f"model.order={order}", text=WITH_ORDER)
    with pytest.raises(InputError, match="must be even, from 4 to 16"):
        Simulation(sheet("column"), STATE, scheme="chebyshev", order=order)


def test_another_scheme_has_none():
    assert "chebyshev" in refusal("model.order=8")
    assert "chebyshev" in refusal(text=WITH_ORDER.replace("chebyshev", "paper"))


def test_an_override_of_the_scheme_drops_it():
    assert deck(text=WITH_ORDER).physics()["model.order"] == "8"
    assert deck("model.scheme=unitary", text=WITH_ORDER).physics() == deck().physics()
