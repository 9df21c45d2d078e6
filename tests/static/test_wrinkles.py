"""The conductance of a wrinkle: the flat sheet beside it, its table, and transparent directions."""

import pickle
import re

import numpy as np
import pytest
from figure_checks import faults
from numpy import exp, pi, tanh
from small_run import command

from parqlb import Lattice, Sheet, transmission

HBAR_VF = 658.2119569  # meV nm


def wrinkle(x, y):
    return exp(-((x / 5) ** 2))


def conductance(energies=(60, 150), lattice=None, options=None, **keys):
    keys = {"units": "physical", "strain": "bonds", "height": wrinkle} | keys
    sheet = Sheet(lattice or Lattice(lx=60, ly=1000), **keys)
    return transmission(sheet, energies=energies, **(options or {}))


def best_angle(found):
    (remark,) = found.remarks
    return int(re.search(r"most at zigzag_angle = (\d+)", remark)[1])


@pytest.mark.parametrize("k_grid", ["auto", (1, 1), (1, 3)])
def test_a_flat_sheet_has_the_flat_conductance(k_grid):
    found = conductance([-40, 0, 100], options={"k_grid": k_grid}, height=None, mass=10)
    assert found.conductance == pytest.approx(found.flat_conductance, abs=1e-6)
    modes = 1000 * np.sqrt([40**2 - 100, 0, 100**2 - 100]) / (pi * HBAR_VF)
    assert found.flat_conductance[0] == pytest.approx(modes, abs=1e-6 if k_grid == "auto" else 1)
    assert not found.remarks


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({}, 30),
        ({"zigzag_angle": -120, "strain": "linear", "potential": 20}, 30),
        ({"height": None, "ux": lambda x, y: 0.05 * tanh(x / 3), "zigzag_angle": 60}, 30),
        ({"height": wrinkle(np.linspace(-30, 30, 120)[:, None], 0) * np.ones(8)}, 30),
        ({"height": None, "uy": lambda x, y: 0.03 * tanh(x / 3), "zigzag_angle": 30}, 0),
    ],
    ids=["height", "turned and doped", "stretch", "scan", "shear"],
)
def test_a_transparent_fold_is_told_the_angle_that_scatters_most(keys, best):
    found = conductance(**keys)
    assert found.conductance == pytest.approx(found.flat_conductance, rel=1e-3)
    assert best_angle(found) == best and "transparent" in found.table()
    assert not any("transparent" in text for text in found.warnings)
    turned = [conductance([60], **keys | {"zigzag_angle": best + d}) for d in (0, -8, 8)]
    assert np.argmin([each.conductance.sum() for each in turned]) == 0
    assert not turned[0].remarks


def test_a_stretch_with_a_shear_is_transparent_at_an_angle_of_its_own():
    """ε_xx − ε_yy + 2i ε_xy has the phase 45°, which 3θ undoes at 15°."""
    keys = dict.fromkeys(["ux", "uy"], lambda x, y: 0.03 * tanh(x / 3)) | {"height": None}
    assert best_angle(conductance(zigzag_angle=15, **keys)) == 45
    assert not conductance(**keys).remarks


def test_a_direction_close_to_armchair_is_nearly_transparent():
    found = conductance(zigzag_angle=57)
    share = float(re.search(r"nearly transparent.* only (\d+)%", found.remarks[0])[1])
    assert share == pytest.approx(100 * np.sin(np.radians(9)), abs=2) and best_angle(found) == 30
    assert pickle.loads(pickle.dumps(found)).remarks == found.remarks == found.report()["remarks"]


def test_a_fold_that_has_ends_is_nearly_transparent():
    keys = {"height": lambda x, y: wrinkle(x, y) * (1 - np.sin(pi * y / 120) ** 4)}
    asked = [60], Lattice(lx=60, ly=120), {"k_grid": (1, 1), "tolerance": 1e-2}
    found, turned = (conductance(*asked, zigzag_angle=angle, **keys) for angle in (0, 30))
    assert found.waves.max() > 3 and best_angle(found) == 30 and not turned.remarks
    assert turned.conductance.sum() < found.conductance.sum() < found.flat_conductance.sum()


@pytest.mark.parametrize(
    "keys",
    [
        {"potential": lambda x, y: 10 * wrinkle(x, y)},
        {"scalar_potential": lambda x, y: 20 * wrinkle(x, y)},
        {"ay": lambda x, y: 0.5 * np.clip(x, -10, 10)},
        {"zigzag_angle": 12},
        {"zigzag_angle": 5, "height": lambda x, y: 3 * exp(-((x / 8) ** 2)), "energies": [20]},
        {
            "height": lambda x, y: 0.3 * exp(-(x**2 + y**2) / 25),
            "lattice": Lattice(lx=40),
            "energies": [40],
            "options": {"k_grid": (1, 1), "tolerance": 1e-2},
        },
    ],
    ids=["potential", "mass", "field", "oblique", "steep", "bubble"],
)
def test_nothing_is_said_of_a_sheet_that_scatters_anyway(keys):
    found = conductance(**keys)
    assert not found.remarks and "transparent" not in found.table()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"relax": "elastic"}, "relax = none"),
        ({"units": "natural", "strain": "linear", "energies": [0.2]}, "bond_length"),
        ({"kind": "curved", "strain": "linear", "zigzag_angle": 0}, "no curvature"),
    ],
)
def test_a_fold_that_is_transparent_at_every_angle_is_told_why(keys, words):
    (remark,) = conductance(**{"zigzag_angle": 30} | keys).remarks
    assert "is transparent" in remark and words in remark and "scatters most" not in remark


def test_a_check_foresees_the_transparent_fold_without_a_warning(tmp_path):
    deck = tmp_path / "wrinkle.ini"
    deck.write_text(
        "[lattice]\nlx = 60\n[model]\nunits = physical\nstrain = bonds\n"
        "[surface]\nheight = exp(-(x / 5)**2)\n[conductance]\nenergies = 100\n"
    )
    printed = command(deck, "--check")
    assert "should be transparent" in printed.stdout and not printed.stderr


def test_the_table_fits_on_a_screen_and_shows_no_round_off():
    found = conductance(np.linspace(-100, 100, 51))
    lines = found.table().splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100 and "--all" in found.table()
    assert not re.search(r"\d\.\d{7}|e-1\d", found.table())
    assert len(re.findall("1.0000  0.0000", found.table(rows=None))) == 50  # 0 meV has no modes


def test_valleys_and_small_conductances_are_listed_with_their_errors():
    keys = {"zigzag_angle": 30, "ay": lambda x, y: 3 * np.clip(x, 0, 10)}
    assert "G in Kp" in conductance(**keys).table()
    found = conductance([50], height=None, scalar_potential=lambda x, y: 400 * (abs(x) < 8))
    mantissa, power = re.search(r"\(([\d.]+) ± [\d.]+\)e(-\d+)", found.table()).groups()
    assert float(f"{mantissa}e{power}") == pytest.approx(found.conductance.sum(), rel=1e-2)


def test_the_arrays_have_named_axes_and_units():
    found = conductance(zigzag_angle=30)
    dataset = found.to_xarray()
    assert dataset["conductance"].sel(valley="Kp", energy=150) == found.conductance[1, 1]
    assert dataset["transmission"].dims == ("valley", "energy", "ky")
    assert [dataset[name].units for name in ("energy", "ky", "conductance")] == [
        "meV",
        "1/nm",
        "e²/h",
    ]


def test_the_pictures_of_a_narrow_wrinkle_have_every_angle_and_the_flat_sheet():
    found = conductance(lattice=Lattice(lx=60), zigzag_angle=30)
    figure = found.plot()
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(found.flat_conductance.sum(axis=0))
    assert faults(figure) == []
    angle, passed = found.plot(energy=150).axes[0].lines[0].get_data()
    assert np.isfinite(found.angle[0, 1]).sum() == 5 < 300 < len(angle)
    # The modes are evenly spaced in k_y, so their mean is the integral to about one of them.
    expected = found.conductance[0, 1] / found.flat_conductance[0, 1]
    assert passed.mean() == pytest.approx(expected, abs=1 / len(angle))
    copy = pickle.loads(pickle.dumps(found))  # which has no sheet
    assert len(copy.plot(energy=150).axes[0].lines[0].get_xdata()) == 5
