"""A run's deck records the stencil that was chosen with its grid."""

import json

import pytest

from parqlb import InputError
from parqlb.deck import parse_deck
from parqlb.deck.choices import request_of
from parqlb.operators.stencil import Stencil
from parqlb.runner.checks import check_same_physics

TEXT = "[lattice]\nlx = 20\n[run]\nkind = spectrum\n[spectrum]\nbroadening = 0.1\n"
FITTED = Stencil(12, (1.25, 0.75), 1.1, "single")


def deck(*overrides, text=TEXT):
    return parse_deck(text, overrides=overrides)


def stencil(of):
    return request_of(of.settings).stencil(12)


def attributes(of):
    return {"deck": of.text(), "physics": json.dumps(of.physics())}


def test_a_rerun_and_a_resume_have_the_chosen_stencil():
    run = deck().choosing((20, 20), stencil=FITTED)
    for again in (deck(text=run.text()), deck().continuing(attributes(run))):
        assert stencil(again) == FITTED and again.physics() == run.physics()
    check_same_physics(deck().run_plan(), attributes(run))
    with pytest.raises(InputError, match=r"this is 2, but was 1\.1"):
        check_same_physics(deck("model.wilson=2").run_plan(), attributes(run))


def test_a_chosen_grid_with_no_record_of_a_stencil_resumes_with_taylors():
    chosen = "lattice.nx=20 lattice.ny=20 run.k_grid=1,1 run.accuracy=0.01 run.chosen=nx,ny,k_grid"
    earlier = attributes(deck(*chosen.split()))
    resumed = deck().continuing(earlier)
    assert stencil(resumed) == Stencil() and "to be chosen" not in resumed.physics().values()
    check_same_physics(resumed.run_plan(), earlier)


def test_another_grid_drops_what_was_chosen_and_keeps_what_was_given():
    text = deck("model.wilson=1.1").choosing((20, 20), stencil=FITTED).text()
    for grid in (["lattice.nx=30", "lattice.ny=30"], ["lattice.nx=", "lattice.ny="]):
        assert stencil(deck(*grid, text=text)) == Stencil(wilson=1.1)


def test_a_given_grid_records_only_a_precision_that_was_left_open():
    given = "lattice.nx=20", "lattice.ny=20"
    assert deck(*given).choosing((20, 20), stencil=FITTED).text() == deck(*given).text()
    run = deck(*given, "run.precision=auto").choosing((20, 20), stencil=FITTED)
    assert stencil(run) == Stencil(precision="single") and run.settings.run.accuracy is None
