"""σ_yy, ρ_yy and the valley Hall conductivity: their values, their errors, and when they show."""

import csv
import math
import re

import numpy as np
import pytest
from figure_checks import faults
from scipy import stats

from parqlb import Lattice, Sheet, conductivity
from parqlb.errors import InputError, Notice
from parqlb.kinds.conductivity.curves import VALLEY_HALL, GroupCurves
from parqlb.kinds.conductivity.features import ANISOTROPY, DISSIPATION, _errors_for, features_of
from parqlb.methods.kubo import HALL, PARTS, XX, YY
from parqlb.methods.moments import student

EXACT = {"vectors": 10**6, "verify": False}
SLOWER = 0.8  # the speed along x of the stretched sheet


def headings(found, **options):
    lines = (line for line in found.table(**options).splitlines() if line.startswith("  "))
    return set(re.findall(r"[σρ]_\w+", " ".join(lines)))


def titles(figure):
    return [axes.get_title("left").partition(" conduct")[0] for axes in figure.axes]


@pytest.fixture(scope="module")
def massive():
    sheet = Sheet(Lattice(10, 10, 10), mass=0.6)
    return conductivity(sheet, broadening=0.12, energy_range=(-0.1, 1.2), k_grid=(2, 2), **EXACT)


@pytest.fixture(scope="module")
def stretched():
    """Its box is a square for the waves, so that the ratios hold on any grid."""
    sheet = Sheet(Lattice(8, 8, 8 * SLOWER, 8), kind="curved", gxx=SLOWER**-2)
    return conductivity(sheet, broadening=0.4, energy_range=(0, 0.6), **EXACT)


def test_a_mass_has_a_valley_hall_conductivity_of_one_quantum_in_its_gap(massive):
    """Each valley has 1/2 in the gap, and m / 2μ above it."""
    mu, found = massive.chemical_potential, massive.sigma_valley_hall[0]
    assert found[mu < 0.1] == pytest.approx(-1, abs=1e-3)
    # The broadening changes it by about (η / μ)², and the few momenta by as much.
    assert found[-1] == pytest.approx(-0.6 / mu[-1], rel=0.03)
    assert found == pytest.approx(massive.sigma_xy[0, 0] - massive.sigma_xy[0, 1])
    assert re.search(r"valley Hall effect: σ_valley = -(1\.000|0\.999)", massive.table())
    assert headings(massive) == {"σ_xx", "σ_valley", "ρ_xx"}
    assert titles(massive.plot()) == ["Longitudinal", "Valley Hall"]
    assert headings(massive, valley="K") >= {"σ_xy"} and "σ_valley" not in massive.table(valley="K")


def test_an_anisotropic_cone_conducts_as_the_ratio_of_its_speeds(stretched):
    """σ_xx = σ₀ v_x / v_y and σ_yy = σ₀ v_y / v_x, where σ₀ is that of a round cone."""
    round_cone = conductivity(
        Sheet(Lattice(8, 8, 8)), broadening=0.4, energy_range=(0, 0.6), **EXACT
    )
    plain, totals = round_cone.totals["sigma_xx"], stretched.totals
    # Wilson's term is not scaled with the speed, and is about 1e-3 at these energies.
    assert totals["sigma_xx"] == pytest.approx(plain * SLOWER, rel=5e-3)
    assert totals["sigma_yy"] == pytest.approx(plain / SLOWER, rel=5e-3)
    assert stretched.rho_yy == pytest.approx(SLOWER / plain, rel=5e-3)
    assert headings(stretched) == {"σ_xx", "σ_yy", "ρ_xx", "ρ_yy"}
    assert headings(round_cone) == {"σ_xx", "ρ_xx"} and "σ_yy = σ_xx" in round_cone.table()
    figure = stretched.plot(what="resistivity")
    assert figure.axes[0].lines[1].get_ydata() == pytest.approx(stretched.rho_yy[0])
    assert len(figure.axes) == 1 and faults(figure) == []


def test_the_csv_and_the_arrays_hold_the_whole_tensor(massive, tmp_path):
    massive.to_csv(tmp_path / "curves.csv")
    with open(tmp_path / "curves.csv") as file:
        rows = list(csv.DictReader(file))
    dataset = massive.to_xarray()
    for name in ("rho_yy", "rho_yy_error", VALLEY_HALL, f"{VALLEY_HALL}_error"):
        expected = pytest.approx(getattr(massive, name)[0], nan_ok=True)
        assert [float(row[name]) for row in rows] == expected == dataset[name].values[0]
    assert np.array_equal(dataset["sigma_xy"].sel(valley="Kp"), massive.sigma_xy[:, 1])
    assert dataset["sigma_yy_total_error"].dims == ("temperature", "chemical_potential")
    assert (dataset["sigma_yy"].units, dataset["rho_yy"].units) == ("e²/h", "h/e²")


def noisy_curves(means, shared, places, seed=0):
    """Eight vectors. The `shared` noise is the same in σ_xx, σ_yy and both valleys."""
    random, shape = np.random.default_rng(seed), (8, 2, len(PARTS), places)
    values = np.zeros(shape[1:3])
    values[:, [XX, YY, HALL]] = means
    noise = 0.01 * random.normal(size=shape) + shared * random.normal(size=(8, 1, 1, places))
    numbers = np.array([10**9, 1, 0])
    return GroupCurves(np.arange(places), values[..., None] + noise, np.ones(8, int), *numbers)


def test_the_errors_of_sums_and_differences_allow_for_correlated_valleys():
    """Each place is a trial. There are 10,000, so 68.3% is known to 0.5%."""
    curves = noisy_curves([[3, 2, 0.5], [3, 2, -0.5]], shared=0.03, places=10_000)
    found = curves.totals(curves.samples)
    for name, value in {"sigma_yy": 4, "sigma_xy": 0, VALLEY_HALL: 1, "rho_yy": 1 / 4}.items():
        share = np.mean(np.abs(found[name] - value) < found[f"{name}_error"])
        assert share == pytest.approx(0.683, abs=0.02), name


@pytest.mark.parametrize(("excess", "expected"), [(0, set()), (0.01, {ANISOTROPY, VALLEY_HALL})])
def test_a_difference_is_judged_by_its_own_noise(excess, expected):
    """That which the components share is 30 times the difference, and cancels in it."""
    for seed in range(5):
        curves = noisy_curves([[3, 3 + excess, excess], [3, 3 + excess, -excess]], 0.3, 200, seed)
        found = features_of(curves, curves.samples, np.zeros((2, 4, 200)), accuracy=0)
        assert set(found) == {DISSIPATION} | expected


def test_noise_neither_hides_nor_makes_a_longitudinal_conductivity():
    sheet = Sheet(Lattice(8, 8, math.sqrt(4 * math.pi), boundary_x="magnetic"), b=0.5)
    keys = {"energy_range": (0, 0.5), "vectors": 2, "valley": "K", "verify": False}
    overlapping, apart = (conductivity(sheet, broadening=each, **keys) for each in (0.4, 0.1))
    assert "σ_xx" in headings(overlapping) - headings(apart)


def test_many_temperatures_and_plateaus_fit_on_a_screen():
    sheet = Sheet(Lattice(9, 9, math.sqrt(4 * math.pi), boundary_x="magnetic"), b=0.5)
    keys = {"broadening": 0.045, "energy_range": (-1.9, 1.9), "density": 0.1, "valley": "K"}
    found = conductivity(sheet, temperature=np.linspace(0, 0.002, 20), **keys, **EXACT)
    lines, whole = found.table().splitlines(), found.table(rows=None).splitlines()
    assert len(lines) <= 30 < 150 < len(whole) and max(map(len, whole)) <= 100
    assert "ξ = " in lines[1] and "--all" in found.table() and "e-" not in found.table()
    assert headings(found) == {"σ_xy", "ρ_xy"} and "σ_xx = σ_yy = 0" in found.table()
    with pytest.warns(Notice, match="6 of the 20"):
        figure = found.plot()
    assert titles(figure) == ["Hall"] and faults(figure) == []
    assert figure.get_suptitle().startswith("Flat sheet in")


def test_a_picture_leaves_out_the_energies_that_a_coarse_grid_does_not_resolve():
    keys = {"broadening": 0.3, "energy_range": (-2.5, 2.5), "vectors": 72, "k_grid": (1, 1)}
    found = conductivity(Sheet(Lattice(6, 6, 6)), valley="K", **keys)
    assert "too coarse" in found.warnings[0]
    with pytest.warns(Notice, match="which the grid resolves"):
        assert found.plot().axes[0].get_xlim()[1] < math.pi / 2  # four points in a wavelength
    assert found.plot(energy_range=(-2.5, 2.5)).axes[0].get_xlim() == (-2.5, 2.5)


@pytest.fixture(scope="module")
def sample():
    lattice = Lattice(8, 8, math.sqrt(8 * math.pi), boundary_x="magnetic")
    sheet = Sheet(lattice, b=0.5, disorder_rms=0.3, disorder_length=1.5, mass=0.1)
    keys = {"broadening": 0.1, "energy_range": (-0.8, 1.3), "temperature": (0, 0.01)}
    return conductivity(sheet, **keys, k_grid=(2, 2), **EXACT)


def test_a_sample_with_a_symmetric_part_gives_the_tensor_whose_inverse_is_rho(sample, tmp_path):
    sample.to_csv(tmp_path / "all.csv")
    row = max(
        csv.DictReader((tmp_path / "all.csv").open()),
        key=lambda row: abs(float(row["sigma_xy"]) + float(row["sigma_yx"])),
    )
    sigma, rho = (
        np.array([[float(row[f"{stem}_{i}{j}"]) for j in "xy"] for i in "xy"])
        for stem in ("sigma", "rho")
    )
    assert abs(sigma[0, 1] + sigma[1, 0]) > 0.05
    assert sigma @ rho == pytest.approx(np.eye(2), abs=1e-9)
    assert {"σ_yx", "ρ_yx"} <= headings(sample)
    assert "(σ_xy − σ_yx)/2" in sample.table() and "average over disorder_seed." in sample.table()
    assert "the mean of" in sample.plot().axes[0].get_title("left")
    assert "sigma_yx_total" in sample.arrays()
    assert not {"held", "planned_for"} & set(sample.metadata())


def test_no_row_of_a_wide_table_is_wrapped_or_repeated(sample):
    lines = sample.table(rows=None).splitlines()
    assert not any(line.lstrip().startswith(("±", "σ_valley  ")) for line in lines)
    assert len(lines) == len(sample.lines(sample.choose(), None))
    places = sorted({float(line.split()[1]) for line in lines if line.count("±") > 2})
    assert np.diff(places).min() > sample.broadening


def test_anisotropy_at_an_angle_is_not_called_a_hall_effect():
    sheet = Sheet(Lattice(6, 6, 6), kind="curved", gxy=0.3)
    found = conductivity(sheet, broadening=0.5, energy_range=(0, 0.6), **EXACT)
    assert "no Hall effect" in found.table() and "small sample" not in found.table()
    assert titles(found.plot())[0] == "Off-diagonal"


def test_a_noisy_table_says_how_many_vectors_halve_the_noise(stretched):
    keys = {"broadening": 0.5, "energy_range": (0, 0.6), "vectors": 3, "verify": False}
    assert "vectors=12 halves it" in conductivity(Sheet(Lattice(6, 6, 6)), **keys).table()
    assert "noise" not in stretched.table()


@pytest.mark.parametrize(
    ("density", "advice"), [(1e12, "cm⁻² write 0.01"), (-2e16, " m⁻² write -0.02"), (3, "0.03")]
)
def test_a_density_in_another_unit_is_converted(density, advice):
    sheet = Sheet(Lattice(6, 6, 60), units="physical")
    found = conductivity(sheet, broadening=30, density=density, vectors=1, verify=False)
    (text,) = (each for each in found.warnings if "density" in each)
    assert text.endswith(advice) and ("widen" in text) == (density == 3)
    with pytest.raises(InputError, match="energy_range sets"):
        conductivity(sheet, broadening=30, density=[1, density])


@pytest.mark.parametrize("groups", [2, 3, 8, 32])
@pytest.mark.parametrize("chance", [2e-3, 1e-6])
def test_the_margin_against_false_alarms_is_students(groups, chance):
    expected = stats.t.isf(chance / 2, groups - 1) / student(1 / (groups - 1))
    assert _errors_for(chance, groups) == pytest.approx(expected, rel=1e-3)
