"""Bands along a path against plane waves, and Chern numbers against what theory fixes."""

import csv
import json
import math

import launch
import numpy as np
import pytest
from plane_waves import plane_wave_levels
from small_run import command

import parqlb
from parqlb import InputError, Lattice, Sheet, open_run
from parqlb.deck import parse_deck
from parqlb.kinds.eigenstates import chern
from parqlb.kinds.eigenstates import plan as search_plan
from parqlb.kinds.eigenstates.calculation import EigenstateSearch
from parqlb.methods.berry import Bands, ZoneMesh

SIDE = 2 * math.pi
HEXAGONAL_CELL = Lattice(lx=SIDE, angle=60)
STAR = 2 / math.sqrt(3) * np.array([[0, 1], [3**0.5 / 2, -0.5], [-(3**0.5) / 2, -0.5]])
DECK = """\
[lattice]
lx = 2 * pi
angle = 60
[model]
mass = 0.05
[fields]
scalar_potential = -0.1 * (cos(2*y/sqrt(3)) + cos(x - y/sqrt(3)) + cos(x + y/sqrt(3)))
[run]
kind = eigenstates
accuracy = 0.01
[eigenstates]
energy_range = -0.7, 0.7
k = Gamma, M, (2/3, 0), G
k_points = 7
chern = yes
berry_points = 3
"""


def pattern(size, phase=0.0):
    return lambda x, y: size * sum(np.cos(gx * x + gy * y + phase) for gx, gy in STAR)


def hexagonal(angle=60, **keys):
    return Sheet(Lattice(lx=SIDE, angle=angle), **keys)


def torus(quanta, periods=1, potential=0.0, sign=1, sites=None, angle=90):
    """An egg box of the period 1, with so many flux quanta through a row of its periods."""
    grid = {"nx": sites[0], "ny": sites[1]} if sites else {}
    edges = {"boundary_x": "magnetic", "boundary_y": "magnetic"}
    lattice = Lattice(lx=periods, ly=1, angle=angle, **grid, **edges)
    return Sheet(
        lattice,
        flux_quanta=sign * quanta,
        potential=lambda x, y: potential * (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y)),
    )


@pytest.mark.parametrize(
    ("angle", "valley", "accuracy"),
    [(60, "K", 1e-3), pytest.param(120, "Kp", 1e-5, marks=pytest.mark.slow)],
)
def test_the_bands_of_a_hexagonal_superlattice_are_those_of_plane_waves(angle, valley, accuracy):
    potential, mass = pattern(0.15, 0.4), pattern(0.1, 1.3)
    sheet = hexagonal(angle, potential=potential, scalar_potential=pattern(-0.1, 1.3))
    keys = {"k": ["Gamma", "M", "K"], "k_points": 4, "valley": valley, "accuracy": accuracy}
    found = parqlb.eigenstates(sheet, energy_range=(-1, 1), **keys)
    expected = [(0, 0), (0.25, 0.25 / 3**0.5), (0.5, 0.5 / 3**0.5), (2 / 3, 0)]
    np.testing.assert_allclose(found.k_path, expected, atol=1e-14)
    for at, k in enumerate(expected):
        exact = plane_wave_levels(HEXAGONAL_CELL, k, found.valley[0], potential, mass, reach=6)
        own = found.k_index == at
        assert np.allclose(found.kx[own], k[0]) and np.allclose(found.ky[own], k[1])
        assert np.all(np.abs(found.energy[own] - exact[np.abs(exact) < 1]) < found.error[own])
    assert found.error.max() < accuracy and not found.warnings


def test_a_line_has_bands_along_both_axes():
    found = parqlb.eigenstates(
        Sheet(Lattice(lx=SIDE, ny=1)), energy_range=(0.1, 0.8), k=["X", (0.3, 0.4)], valley="K"
    )
    assert found.energy == pytest.approx([0.5, 0.5, 0.5], abs=8e-4)
    assert found.k_index.tolist() == [0, 0, 1]


@pytest.mark.parametrize(("sign", "valley", "angle"), [(1, "K", 90), (-1, "Kp", 70)])
def test_each_landau_level_has_the_chern_number_of_its_hall_step(sign, valley, angle):
    """Electrons in a field along +z have σ_xy = −ν e²/h. A level's curvature is even."""
    sheet = torus(2, sign=sign, sites=(9, 9), angle=angle)
    keys = {"chern": True, "berry_points": 4, "valley": valley, "verify": False}
    found = parqlb.eigenstates(sheet, energy_range=(0, 6), **keys)
    assert found.chern.tolist() == [sign] * 2 and found.group_bands.tolist() == [2, 2]
    even = sign * sheet.lattice.area / (2 * math.pi)
    np.testing.assert_allclose(found.berry_curvature, even, rtol=1e-2)


def diophantine(quanta, periods):
    """The gap above r subbands has r = p t + q s with |s| ≤ p/2, and t adds up their numbers."""
    choices = range(-(quanta // 2), quanta // 2 + 1)
    sums = [
        next((r - periods * s) // quanta for s in choices if (r - periods * s) % quanta == 0)
        for r in range(quanta + 1)
    ]
    return np.diff(sums).tolist()


@pytest.mark.parametrize(
    ("quanta", "periods"),
    [
        (3, 1),
        pytest.param(3, 2, marks=pytest.mark.slow),
        pytest.param(5, 2, marks=pytest.mark.slow),
    ],
)
def test_hofstadters_subbands_solve_the_diophantine_equation(quanta, periods):
    sheet = torus(quanta, periods, potential=0.4, sites=(8 * periods + 2, 10))
    keys = {"chern": True, "berry_points": 4, "valley": "K", "verify": False}
    found = parqlb.eigenstates(sheet, energy_range=(-1, 1), **keys)
    assert found.chern.tolist() == diophantine(quanta, periods) and not found.warnings


@pytest.mark.slow
def test_the_filter_finds_the_chern_numbers_too(monkeypatch):
    monkeypatch.setattr(search_plan, "_DENSE_ZONE", 0)
    monkeypatch.setattr(search_plan, "_KERNEL_SECONDS", -1e9)
    keys = {"chern": True, "berry_points": 4, "valley": "K", "verify": False}
    found = parqlb.eigenstates(torus(3, 1, 0.4, sites=(12, 10)), energy_range=(-1, 1), **keys)
    assert found.chern.tolist() == [0, 1, 0]


def test_a_gap_that_only_the_grid_opens_parts_no_bands_and_the_range_cuts_others_off():
    """Wilson's term gives the Dirac point a mass, which would show as two Chern numbers."""
    sheet = Sheet(Lattice(7, 7, SIDE, angle=60), potential=pattern(0.05, 0.4))
    keys = {"chern": True, "berry_points": 3, "valley": "K", "verify": False}
    found = parqlb.eigenstates(sheet, energy_range=(-0.3, 0.3), **keys)
    assert np.isnan(found.chern).tolist() == [True] and found.group_bands.tolist() == [0]
    assert "cut off by the range" in found.table() and not found.warnings


def two_bands(mass, most=2000, shift=(0.37, 0.11)):
    """Qi, Wu and Zhang's model, whose gap is narrowest between the momenta of the mesh."""
    mesh = ZoneMesh(4, (-9, 9), (-10, 10), 1e-3, most)

    def bands(shares):
        kx, ky = 2 * np.pi * np.array(shares) + shift
        z, lower = mass - np.cos(kx) - np.cos(ky), np.sin(kx) + 1j * np.sin(ky)
        energies, columns = np.linalg.eigh([[z, lower.conjugate()], [lower, -z]])
        return Bands(energies, columns.T.reshape(2, 2, 1, 1), 0)

    while wanted := mesh.wanted():
        mesh.add({node: bands(shares) for node, shares in wanted.items()})
    return [np.round(group.flux.sum() / (2 * np.pi), 9) for group in mesh.groups()]


@pytest.mark.parametrize(
    ("mass", "numbers"), [(2.01, [0, 0]), (1.99, [-1, 1]), (2, [0]), (-0.01, [1, -1]), (0, [0])]
)
def test_a_narrow_gap_between_the_momenta_is_resolved_and_a_closed_one_is_found(mass, numbers):
    """A cone of the mass M gives its lower band the flux π sign M, times its chirality."""
    assert two_bands(mass) == numbers


def test_a_mesh_that_may_not_refine_gives_no_number(monkeypatch):
    assert np.isnan(two_bands(1.99, most=16)).all()
    monkeypatch.setattr(chern, "_MOST_ADDED", 0)
    monkeypatch.setattr(chern, "_TIMES_THE_FIRST", 0)
    keys = {"chern": True, "berry_points": 3, "valley": "K", "verify": False}
    found = parqlb.eigenstates(torus(1, sites=(8, 8)), energy_range=(3, 4), **keys)
    assert np.isnan(found.chern).all() and "berry_points = 12" in found.warnings[0]
    assert "unresolved" in found.table()


@pytest.mark.slow
def test_the_other_valley_has_the_curvature_that_time_reversal_gives():
    sheet = hexagonal(mass=0.1, scalar_potential=pattern(-0.15, 0.3)).on_grid(8, 8)
    keys = {"energy_range": (0, 0.8), "chern": True, "berry_points": 4, "verify": False}
    both, alone = (parqlb.eigenstates(sheet, valley=name, **keys) for name in ("both", "Kp"))
    assert np.isfinite(alone.chern).any()
    own = both.berry_curvature[both.group_valley < 0]
    # The two meshes are refined in another order, which moves a little flux between cells.
    np.testing.assert_allclose(own, alone.berry_curvature, rtol=0.05)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    directory = tmp_path_factory.mktemp("bands")
    (directory / "deck.ini").write_text(DECK)
    return directory, command(directory / "deck.ini", "-o", directory / "run").stdout


def test_a_deck_gives_a_table_files_and_pictures(run, tmp_path):
    found = open_run(run[0] / "run").results
    assert "at 7 momenta along Gamma - M - (0.6667, 0) - Gamma" in run[1] and "Chern" in run[1]
    report = json.loads(json.dumps(found.report(), allow_nan=False))
    numbers = [group["chern"] for group in report["valleys"]["K"]["groups"]]
    assert numbers == [None if np.isnan(c) else c for c in found.chern[found.group_valley > 0]]
    assert {peak["kx"] for peak in report["peaks"]} == set(found.kx)
    for what, column, values in (
        ("states", "kx", found.kx),
        ("chern", "chern", found.chern),
        ("berry", "ky", found.berry_k[..., 1].ravel()),
    ):
        found.to_csv(tmp_path / "table.csv", what)
        with open(tmp_path / "table.csv", encoding="ascii") as file:
            np.testing.assert_allclose([float(row[column]) for row in csv.DictReader(file)], values)
    ticks = found.plot().axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["Γ", "M", "(0.6667, 0)", "Γ"]
    assert "$C$ =" in found.plot(what="berry", valley="K").axes[0].get_title()


def assert_same_results(*directories):
    one, other = (open_run(directory).results for directory in directories)
    assert one.finished and np.isfinite(one.chern).any()
    for name in ("energy", "error", "k_index", "chern", "group_energies", "berry_curvature"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_rerun_on_two_ranks_and_a_resume_between_the_valleys_give_the_same(
    run, tmp_path, monkeypatch
):
    launch.parqlb(run[0] / "run/deck.ini", "-o", tmp_path / "ranks", ranks=2)
    assert_same_results(tmp_path / "ranks", run[0] / "run")
    survey = EigenstateSearch._survey_valley

    def only_the_first(self, zones):
        if zones.done:
            raise KeyboardInterrupt
        survey(self, zones)

    arguments = run[0] / "deck.ini", "output.checkpoint_every=1", "-o", tmp_path / "resumed"
    with monkeypatch.context() as patch:
        patch.setattr(EigenstateSearch, "_survey_valley", only_the_first)
        command(*arguments, status=130)
    command(*arguments, "--resume")
    assert_same_results(tmp_path / "resumed", run[0] / "run")


@pytest.mark.parametrize(
    ("text", "listed"),
    [
        ("Γ-M-K'", ("Gamma", "M", "Kp")),
        ("g (0.5, lx) x", ("Gamma", (0.5, 2 * math.pi), "X")),
        ("0.1, -0.2", ((0.1, -0.2),)),
        ("pi, lx", ((math.pi, 2 * math.pi),)),
        ("0 0; 1 - 1/2, 0; M", ((0, 0), (0.5, 0), "M")),
    ],
)
def test_a_path_is_read_as_people_write_it(text, listed):
    deck = parse_deck(DECK.replace("k_points = 7", ""), overrides=[f"eigenstates.k={text}"])
    assert deck.settings.eigenstates.k == listed


@pytest.mark.parametrize(
    ("lattice", "keys", "key", "words"),
    [
        ({}, {"k": "K"}, "k", "rectangular"),
        ({"angle": 60}, {"k": "X"}, "k", "hexagonal, and has only Gamma, M, K, Kp"),
        ({"angle": 60, "ly": 2}, {"k": ["M"]}, "k", "neither"),
        ({}, {"k": ["Gama"]}, "k", "did you mean Gamma"),
        ({}, {"k": [(1, 2, 3)]}, "k", "points"),
        ({}, {"k": 0.3}, "k", "points"),
        ({"ny": 1}, {"k": "X", "ky": [0.1]}, "k", "leave one"),
        ({}, {"k": "X", "k_points": 5}, "k_points", "two or more"),
        ({}, {"k": "X, M, Y", "k_points": 2}, "k_points", "from 3"),
        ({}, {"k": "X, X", "k_points": 4}, "k_points", "differ"),
        ({"ny": 1}, {"chern": True}, "chern", "two directions"),
        ({"boundary_x": "absorbing"}, {"chern": True}, "chern", "absorbing"),
        ({}, {"chern": "no"}, "chern", "True or False"),
        ({}, {"chern": True, "berry_points": 2}, "berry_points", "from 3"),
    ],
)
def test_a_bad_key_is_named(lattice, keys, key, words):
    with pytest.raises(InputError, match=words) as caught:
        parqlb.eigenstates(Sheet(Lattice(lx=1, **lattice)), energy_range=(0, 1), **keys)
    assert caught.value.key == f"eigenstates.{key}"


@pytest.mark.parametrize(("mass", "has_colour_bar"), [(0, False), (0.2, True)])
def test_bands_are_coloured_only_if_a_sublattice_is_preferred(mass, has_colour_bar):
    sheet = parqlb.Sheet(parqlb.Lattice(nx=24, ny=1, lx=12), mass=mass)
    bands = parqlb.eigenstates(sheet, energy_range=(-0.7, 0.7), k=["Gamma", "X"], k_points=3)
    assert len(bands.plot().axes) == 2 + has_colour_bar
