"""The tests that test_new_term.py runs in a copy of the package which has the files of new_terms/.

In one valley, each term equals a field that the package had before, or has a closed form. A
calculation that took one valley from the other by a symmetry that the term breaks would fail.
"""

import numpy as np
import pytest
from small_run import command

import parqlb
from parqlb import Lattice, Sheet
from parqlb.model.sector import Sector

VALLEYS = list(enumerate([("K", +1), ("Kp", -1)]))
TORUS = Lattice(nx=12, ny=10, lx=9, ly=8)
COLUMN = Lattice(nx=48, ny=1, lx=24)
BROAD = {"broadening": 0.3, "energy_range": (-0.8, 0.8), "verify": False}


def wave(x, y):
    return 0.2 + 0.3 * np.cos(2 * np.pi * x / 9 + 0.4) * np.sin(2 * np.pi * y / 8 + 0.7)


def barrier(x, y):
    """A field with two sharp steps that lie between the sites."""
    return 0.3 * (np.abs(x - 0.1) < 3.2)


def scaled(factor, field):
    return lambda x, y: factor * field(x, y)


def assert_close(found, expected, digits=1e-9):
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, rtol=0, atol=digits * np.abs(expected).max())


@pytest.mark.parametrize(
    ("term", "is_even"), [("haldane", False), ("drift", False), ("zeeman", False), ("rashba", True)]
)
def test_time_reversal_follows_from_the_matrices(term, is_even):
    assert (Sector(Sheet(TORUS, **{term: wave}), +1).time_reverse is not None) == is_even


@pytest.mark.parametrize(("index", "valley"), VALLEYS)
def test_haldanes_term_is_the_mass_of_each_valley_in_the_static_kinds(index, valley):
    name, sign = valley
    new = Sheet(TORUS, mass=0.1, haldane=wave)
    old = Sheet(TORUS, mass=0.1, scalar_potential=scaled(-sign, wave))

    keys = BROAD | {"vectors": 2, "points": (1.3, -0.6), "map_energies": 0.5}
    both, one = parqlb.spectrum(new, **keys), parqlb.spectrum(old, valley=name, **keys)
    # The valleys share a radius, so the series differ by their truncation.
    assert_close(both.dos[index], one.dos[0], 1e-4)
    assert_close(both.ldos[:, index], one.ldos[:, 0], 1e-4)
    assert_close(np.asarray(both.ldos_map)[:, index], np.asarray(one.ldos_map)[:, 0], 1e-4)

    both = parqlb.eigenstates(new, energy_range=(-1, 1))
    one = parqlb.eigenstates(old, energy_range=(-1, 1), valley=name)
    assert_close(both.energy[both.valley == one.valley[0]], one.energy)

    keys = BROAD | {"vectors": 240}
    both, one = parqlb.conductivity(new, **keys), parqlb.conductivity(old, valley=name, **keys)
    for part in ("sigma_xx", "sigma_xy"):
        assert_close(getattr(both, part)[:, index], getattr(one, part)[:, 0], 1e-4)


@pytest.mark.parametrize(("index", "valley"), VALLEYS)
def test_new_terms_scatter_in_a_transmission(index, valley):
    name, sign = valley
    lattice, keys = Lattice(nx=48, ny=1, lx=24, ly=60), {"energies": [0.55], "tolerance": 1e-7}
    both = parqlb.transmission(Sheet(lattice, haldane=barrier, drift=scaled(0.5, barrier)), **keys)
    old = Sheet(lattice, scalar_potential=scaled(-sign, barrier), ay=scaled(0.5, barrier))
    one = parqlb.transmission(old, valley=name, **keys)
    assert_close(both.transmission[index], one.transmission[0], 2 * keys["tolerance"])


@pytest.mark.parametrize("gate", [None, lambda x, y, t: 0.2 * np.sin(t) * np.cos(np.pi * x / 12)])
@pytest.mark.parametrize(("name", "sign"), [("K", +1), ("Kp", -1)])
def test_new_terms_act_in_an_evolution_and_in_its_energy(name, sign, gate):
    def smooth(x, y):
        return 0.2 * np.cos(np.pi * x / 12)

    def evolve(**fields):
        packet = parqlb.Gaussian(width=2, kx=0.6, valley=name)
        sheet = Sheet(COLUMN, potential=gate, **fields)
        run = parqlb.Simulation(sheet, packet, scheme="chebyshev", observables=["energy"])
        run.advance(time=3)
        return run

    # The packet's spinor and k_y are those of the fields at its centre, where these vanish.
    def odd(x, y):
        return smooth(x - 6, y)

    new = evolve(haldane=odd, drift=odd)
    old = evolve(scalar_potential=scaled(-sign, odd), ay=odd)
    digits = 1e-9 if gate is None else 2 * 3e-5  # the tolerance of each run's steps
    assert_close(new.psi(), old.psi(), digits)
    assert_close(new.series()["energy"][-1], old.series()["energy"][-1], digits)


def test_zeemans_term_splits_each_landau_level():
    sheet = Sheet(Lattice(nx=96, ny=1, lx=40), b=0.3, zeeman=0.05)
    found = parqlb.eigenstates(sheet, energy_range=(0.5, 1.2), valley="K")
    inner = np.abs(found.position[:, 0]) < 1  # the seam binds states of its own
    levels = np.add.outer(np.sqrt(2 * 0.3 * np.array([1, 2])), [-0.05, 0.05]).ravel()
    assert np.all(np.abs(found.energy[inner] - levels) <= found.error[inner])
    assert found.error[inner].max() < 1e-4 and found.psi.shape[1] == 4


def test_rashbas_term_gives_its_four_bands():
    found = parqlb.eigenstates(Sheet(COLUMN, rashba=0.07), energy_range=(-0.6, 0.6), ky=[0.1])
    root = np.sqrt(0.07**2 + 0.1**2 + (2 * np.pi / 24 * np.arange(-3, 4)) ** 2)
    bands = np.sort([a * 0.07 + b * root for a in (1, -1) for b in (1, -1)], axis=None)
    for valley in np.unique(found.valley):
        own = found.valley == valley
        assert np.all(np.abs(found.energy[own] - bands[np.abs(bands) < 0.6]) <= found.error[own])


def test_time_reversal_turns_the_spin_over_in_an_eigenstate():
    sheet = Sheet(TORUS, rashba=wave, potential=scaled(0.5, wave), height=scaled(2, wave))
    keys = {"energy_range": (-0.5, 0.5), "verify": False}
    both, one = parqlb.eigenstates(sheet, **keys), parqlb.eigenstates(sheet, valley="Kp", **keys)
    np.testing.assert_allclose(both.error[both.valley < 0], one.error, 0, 1e-10)
    assert_close(both.psi[both.valley < 0], one.psi, 1e-8)


def test_time_reversal_turns_the_spin_over_in_an_ldos():
    sheet = Sheet(TORUS, rashba=wave, potential=scaled(0.5, wave), height=scaled(2, wave))
    keys = BROAD | {"vectors": 0, "points": (1.3, -0.6)}
    both, one = parqlb.spectrum(sheet, **keys), parqlb.spectrum(sheet, valley="Kp", **keys)
    assert np.abs(both.ldos[0, 1, 0] - both.ldos[0, 1, 2]).max() > 1e-5  # the spins do differ
    assert_close(both.ldos[:, 1], one.ldos[:, 0], 1e-6)


def test_two_spins_conduct_as_two_sheets_with_shifted_potentials():
    lattice = Lattice(nx=8, ny=8, lx=6, ly=6, boundary_x="magnetic")
    b, keys = 2 * np.pi / 36, BROAD | {"vectors": 256, "valley": "K"}
    found = parqlb.conductivity(Sheet(lattice, b=b, zeeman=0.1), **keys)
    spins = [parqlb.conductivity(Sheet(lattice, b=b, potential=u), **keys) for u in (0.1, -0.1)]
    for part in ("sigma_xx", "sigma_xy"):
        assert_close(getattr(found, part), sum(getattr(each, part) for each in spins), 1e-4)
    assert_close(found.density, sum(each.density for each in spins), 1e-4)


DECK = """\
[lattice]
nx = 12
ny = 10
lx = 9
ly = 8
[fields]
zeeman = 0.1 + 0.05 * cos(2*pi*x/lx)
[run]
kind = spectrum
verify = no
[spectrum]
broadening = 0.3
energy_range = -0.8, 0.8
vectors = 2
points = 1, 1
map_energies = 0.5
"""


def test_a_deck_takes_the_key_and_its_run_is_drawn_and_resumed(tmp_path):
    from parqlb.cli.plot import main as plot

    (deck := tmp_path / "spin.ini").write_text(DECK)
    command(deck, "-o", tmp_path / "run")
    stored = parqlb.open_run(tmp_path / "run").results
    sheet = Sheet(TORUS, zeeman=lambda x, y: 0.1 + 0.05 * np.cos(2 * np.pi * x / 9))
    assert_close(stored.ldos, parqlb.spectrum(sheet, vectors=0, points=(1, 1), **BROAD).ldos)
    assert plot([str(tmp_path / "run"), "-o", str(tmp_path / "spin.png")]) == 0
    resume = deck, "-o", tmp_path / "run", "--resume"
    assert "resuming from" in command(*resume, "spectrum.vectors=3").stdout
    assert "fields.zeeman: cannot resume" in command(*resume, "fields.zeeman=1", status=2).stderr


@pytest.mark.parametrize(
    ("scheme", "term", "cure"),
    [
        ("unitary", "haldane", "model.scheme = chebyshev"),
        ("paper", "drift", "model.scheme = chebyshev"),
        ("chebyshev", "zeeman", "run.kind = spectrum"),
    ],
)
def test_what_cannot_take_a_term_refuses_it_by_name(scheme, term, cure):
    with pytest.raises(parqlb.InputError, match=f"fields.{term}: .*{cure}"):
        parqlb.Simulation(Sheet(TORUS, **{term: 0.1}), parqlb.RandomState(), scheme=scheme)


def test_a_term_that_moves_is_refused_by_name():
    with pytest.raises(parqlb.InputError, match=r"fields\.haldane"):
        parqlb.spectrum(Sheet(TORUS, haldane=lambda x, y, t: 0.1 * t), **BROAD)
