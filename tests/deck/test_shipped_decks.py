"""Every deck in inputs/ runs, and can be had with --example.

tests/manual/test_figures.py runs each to its end.
"""

import h5py
import numpy as np
import pytest
from launch import INPUTS
from small_run import command

from parqlb.deck import read_deck
from parqlb.deck.examples import example_names, write_example
from parqlb.errors import InputError

NAMES = sorted(path.stem for path in INPUTS.glob("*.ini"))
QUICK = {"curved_wave", "dot", "flat", "ripple", "superlattice"}  # other tests need their kernels


def test_the_examples_are_the_shipped_decks():
    assert example_names() == NAMES
    assert {"ripple", "flat", "eggbox"} <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_of_each_deck_reads_and_says_how_to_run_it(name, tmp_path):
    path = write_example(name, tmp_path)
    opening = path.read_text(encoding="utf-8").partition("\n[")[0]
    assert "Cost:" in opening and f"{name}.ini" in opening.partition("Run:")[2]
    assert read_deck(path).physics() == read_deck(INPUTS / f"{name}.ini").physics()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in NAMES]
)
def test_a_copy_of_each_deck_runs(name, tmp_path):
    path = write_example(name, tmp_path / "decks")
    assert not command(path, "run.steps=4", "-o", tmp_path / "run").stderr
    resolved = read_deck(tmp_path / "run/deck.ini")
    assert resolved.physics() == read_deck(INPUTS / f"{name}.ini", ["run.steps=4"]).physics()
    sheet = resolved.sheet()
    with h5py.File(tmp_path / "run/final.h5") as final:
        assert final.attrs["step"] == 4
        assert final["psi"].shape == (4, *sheet.lattice.shape)
        weight = sheet.amplitude_weight(final["x"][...][:, None], final["y"][...][None])
        probability = np.sum(np.abs(weight * final["psi"]) ** 2) * sheet.lattice.cell_area
    # Absorbing edges and the paper's scheme lose a little.
    assert probability == pytest.approx(1, abs=1e-2)


def test_an_example_never_replaces_a_users_file(tmp_path):
    path = write_example("Ripple.ini", tmp_path)
    assert write_example("ripple", tmp_path) == path
    path.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        write_example("ripple", tmp_path)
    assert path.read_text() == "mine"


def test_a_misspelt_example():
    with pytest.raises(InputError, match=r"did you mean eggbox\?"):
        write_example("egbox")
