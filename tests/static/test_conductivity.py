"""Conductivities against closed forms, and against Kubo's sum over the eigenstates of H."""

import csv
import dataclasses
import json
import math
import re

import numpy as np
import pytest
import sheets
from exact_levels import ripple
from scipy import stats
from scipy.special import expit, ndtr

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.kinds.conductivity import layout as conductivity_layout
from parqlb.kinds.conductivity import plan as conductivity_plan
from parqlb.kinds.conductivity.curves import GroupCurves
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.kubo import HALL, PARTS, SHEAR, STATES, XX, YY
from parqlb.operators.kernels.backend import KernelBackend
from parqlb.operators.sparse import SparseBackend
from parqlb.parallel.world import World

EXACT = 10**6  # vectors
QUANTUM = 4135.667697  # h/e in T nm²
BOLTZMANN = 0.08617333  # meV/K

pytestmark = pytest.mark.usefixtures("unchecked")  # tests/accuracy has the checks


def torus(quanta=2, sites=10, b=10.0, **keys):
    side = math.sqrt(quanta * QUANTUM / abs(b))
    return Sheet(Lattice(sites, sites, side, boundary_x="magnetic"), units="physical", b=b, **keys)


def uneven(nx=13, ny=14):
    """With no symmetry, so that every part of the tensor differs."""
    lx, ly = 9.0, 8.0
    return Sheet(
        Lattice(nx, ny, lx, ly, boundary_x="magnetic"),
        mass=0.2,
        height=lambda x, y: 0.5 * np.cos(2 * np.pi * (x / lx + y / ly) + 0.3),
        b=2 * np.pi * 2 / (lx * ly),
        ax=lambda x, y: 0.3 * np.sin(2 * np.pi * y / ly),
        potential=lambda x, y: 0.1 + 0.3 * np.cos(2 * np.pi * x / lx) * np.sin(2 * np.pi * y / ly),
    )


def at(found, values, energies):
    return np.array([np.interp(energies, found.chemical_potential, row) for row in values])


def kubo(sheet, valley, potentials, broadening):
    """The tensor by μ, and the filled states. The velocity is each hop times its distance."""
    lattice = sheet.lattice
    matrix = parqlb.hamiltonian(sheet, valley).toarray()
    energies, states = np.linalg.eigh(matrix)
    velocity = []
    for sites, count, cell in zip(
        np.indices((2, *lattice.shape))[1:], lattice.shape, (lattice.dx, lattice.dy), strict=True
    ):
        hops = (sites.ravel() - sites.ravel()[:, None] + count // 2) % count - count // 2
        velocity.append(states.conj().T @ (1j * matrix * hops * cell) @ states)
    offsets = (potentials - energies[:, None]) / broadening
    lines, filled = np.exp(-(offsets**2) / 2) / (math.sqrt(2 * math.pi) * broadening), ndtr(offsets)
    squares = np.subtract.outer(energies, energies) ** 2 + 1e-30
    kernel = -np.expm1(-np.pi * squares / (4 * broadening**2)) / squares
    tensor = np.zeros((2, 2, len(potentials)))
    for i, j in np.ndindex(2, 2):
        pairs = velocity[i] * velocity[j].T
        tensor[i, j] = 2 * np.pi**2 * np.sum(pairs.real @ lines * lines, axis=0)
        tensor[i, j] += 4 * np.pi * (pairs.imag * kernel).sum(axis=1) @ filled
    return tensor / (lattice.lx * lattice.ly), filled.sum(axis=0)


@pytest.mark.parametrize(("b", "charge"), [(10, -1), (-10, -1), (10, 1), (-10, 1)])
def test_the_plateaus_are_odd_integers_with_the_sign_of_field_and_charge(b, charge):
    found = parqlb.conductivity(
        torus(b=b, charge=charge), broadening=4, energy_range=(-185, 185), vectors=EXACT
    )
    fillings, gaps = np.array([-5, -3, -1, 1, 3, 5]), [-180.5, -138, -57, 57, 138, 180.5]
    expected = np.sign(b * charge) * fillings
    assert np.abs(at(found, found.sigma_xy[0], gaps) - expected / 2).max() < 5e-4
    assert np.abs(at(found, found.rho_xy, gaps) + 1 / expected).max() < 1e-3
    assert np.abs(at(found, found.density, gaps) * QUANTUM / 10 - fillings).max() < 1e-3
    # Levels that do not overlap carry no current along the field, in the gaps or on the levels.
    assert np.all(found.sigma_xx < found.sigma_xx_error)
    assert at(found, found.sigma_xx[0], gaps).max() < 1e-3
    assert [step.n for step in found.steps] == [-2, -1, 0, 1, 2] and not found.warnings
    for step in found.steps:
        assert abs(step.energy - np.sign(step.n) * 114.7355 * abs(step.n) ** 0.5) < step.error < 0.5


def test_landau_levels_that_overlap_conduct_by_hops_between_neighbours():
    """In units of v_F², the squared velocity is 1/2 to or from the zero level, and else 1/4."""
    broadening, n = 32.0, np.arange(-12, 13)
    keys = {"broadening": broadening, "energy_range": (-60, 60), "vectors": EXACT}
    found = parqlb.conductivity(torus(), **keys)
    levels = 114.7355 * np.sign(n) * np.sqrt(np.abs(n))
    lines = stats.norm.pdf(found.chemical_potential, levels[:, None], broadening)
    squares = (np.abs(abs(n[:, None]) - abs(n)) == 1) / np.where(n[:, None] * n, 4, 2)
    expected = np.pi / 2 * 114.7355**2 * np.sum(squares @ lines * lines, axis=0)
    assert expected.min() > 0.01
    for name in ("sigma_xx", "sigma_yy"):
        assert np.abs(getattr(found, name) - expected).max() < 1e-3  # as for the plateaus


def test_exact_traces_equal_kubos_sum_over_eigenstates():
    sheet, broadening = uneven(), 0.08
    found = parqlb.conductivity(sheet, broadening=broadening, energy_range=(-1, 1.2), vectors=EXACT)
    (of_k, in_k), (of_kp, in_kp) = (
        kubo(sheet, valley, found.chemical_potential, broadening) for valley in ("K", "Kp")
    )
    assert np.abs(of_k[0, 1] + of_k[1, 0]).max() > 0.01 < np.abs(of_k[0, 0] - of_k[1, 1]).max()
    for name, part in {"sigma_xx": (0, 0), "sigma_yy": (1, 1), "sigma_xy": (0, 1)}.items():
        wilson = np.array([[0.5], [-0.5]]) * (name == "sigma_xy")
        misses = np.abs(getattr(found, name)[0] + wilson - [of_k[part], of_kp[part]])
        assert np.all(misses < getattr(found, f"{name}_error")[0]) and misses.max() < 1e-4, name
    inverse = np.linalg.inv((of_k + of_kp).transpose(2, 0, 1))
    is_metal = np.abs(inverse).max(axis=(1, 2)) < 10
    for name, part in {"rho_xx": (0, 0), "rho_xy": (0, 1)}.items():
        misses = np.abs(getattr(found, name)[0] - inverse[(..., *part)])
        assert np.all((misses < getattr(found, f"{name}_error")[0])[is_metal]), name
    # A neutral sheet has half of the states.
    assert np.abs(found.density[0] * 72 - (in_k + in_kp - 2 * 13 * 14)).max() < 1e-4


@pytest.mark.parametrize("shape", [(37, 29), (3, 3), (37, 7), (149, 339)])
def test_the_compiled_velocity_is_that_of_the_sparse_matrix(shape):
    setup = StaticSetup(sheets.sheet("magnetic", *shape), World())
    backend = KernelBackend(setup.block, setup.stencil, 0)
    values = np.random.default_rng(0).normal(size=(2, *shape, 2)) @ [1, 1j]
    for axis, hamiltonian in enumerate(setup.hamiltonians_on(setup.block)):
        product = np.empty_like(values)
        backend.multiply(backend.operator(hamiltonian).commutator(axis), values, product)
        expected = hamiltonian.velocity_matrix(axis) @ values.ravel()
        assert np.abs(1j * product.ravel() - expected).max() < 1e-11


@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_sheet_without_u_and_m_starts_from_the_rigorous_bound(is_compiled):
    """A negative mass lowers the top of the spectrum, so H's own radius may not hold it."""
    sheet = uneven(4, 5)
    setup = StaticSetup(sheet, World())
    backend = (
        KernelBackend(setup.block, setup.stencil, 0)
        if is_compiled
        else SparseBackend(setup.block, 2, 0)
    )
    whole = setup.operator(backend, setup.hamiltonians_on(setup.block)[0])
    bare = parqlb.hamiltonian(dataclasses.replace(sheet, mass=0.0, potential=None)).toarray()
    whole.radius /= 2
    assert whole.radius < np.linalg.norm(bare, 2) <= whole.neutral().radius


@pytest.mark.parametrize("held", [500, 9])
def test_a_whole_basis_of_vectors_gives_what_the_eigenstates_do(monkeypatch, held):
    keys = {"broadening": 0.3, "energy_range": (-0.3, 0.6), "vectors": EXACT, "valley": "Kp"}
    expected = parqlb.conductivity(uneven(4, 5), **keys)
    monkeypatch.setattr(conductivity_plan, "_LARGEST_DENSE", 0)
    monkeypatch.setattr(conductivity_layout, "_AMPLE_BYTES", 0)
    monkeypatch.setattr(conductivity_layout, "_AMPLE_NODES", held)
    found = parqlb.conductivity(uneven(4, 5), **keys)
    assert 0 < found.attributes["held"] <= held
    for name in ("sigma_xx", "sigma_xy", "sigma_yy"):
        misses = np.abs(getattr(found, name) - getattr(expected, name))
        assert np.all(misses < getattr(found, f"{name}_error")) and misses.max() < 1e-4
    assert np.abs(found.density - expected.density).max() < 1e-6


@pytest.mark.slow
def test_two_values_in_three_lie_within_their_stated_errors():
    """There are about 8 independent values of each in each of 14 runs, so 68% is known to 5%."""
    keys = {"broadening": 0.17, "energy_range": (-1.2, 1.2), "valley": "K"}
    sheet = uneven(10, 11)
    exact = parqlb.conductivity(sheet, vectors=EXACT, **keys)
    runs = [parqlb.conductivity(sheet, vectors=8, seed=seed, **keys) for seed in range(14)]
    for name in ("sigma_xx", "sigma_xy", "density"):
        scores = [
            (getattr(run, name) - getattr(exact, name)) / getattr(run, f"{name}_error")
            for run in runs
        ]
        assert abs(np.mean(np.abs(scores) < 1) - 0.68) < 0.15, name
        assert abs(np.mean(scores)) < 3 / math.sqrt(8 * 14), name  # which a bias would exceed


def test_the_error_of_a_few_vectors_is_students_interval_of_their_own_values():
    """One more vector changes the mean by its own value. They are drawn from a basis of 40."""
    keys = {"broadening": 0.3, "energy_range": (-0.3, 0.6), "valley": "Kp"}
    runs = [parqlb.conductivity(uneven(4, 5), vectors=count, **keys) for count in range(1, 5)]
    factor = stats.t.ppf(ndtr(1), len(runs) - 1) * math.sqrt(1 - len(runs) / 40)
    for name in ("sigma_xy", "density"):
        sums = [count * getattr(run, name) for count, run in enumerate(runs, 1)]
        expected = factor * stats.sem(np.diff(sums, axis=0, prepend=0))
        assert np.isnan(getattr(runs[0], f"{name}_error")).all()
        assert getattr(runs[-1], f"{name}_error") == pytest.approx(expected, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("counts", [[1, 1, 1], [2, 2, 2, 1, 1, 1, 0], [9] * 8])
def test_two_in_three_of_each_quantity_lie_within_their_errors_for_normal_vectors(counts):
    """Each energy is a trial. There are 10,000, so 68.3% is known to 0.5%."""
    counts, basis, area = np.array(counts), 100, 7.0
    parts = np.zeros(len(PARTS))
    parts[[XX, YY, SHEAR, HALL, STATES]] = 3, 2, 0.5, -1.5, 4
    # Vectors that are drawn from a basis without repeats are slightly anticorrelated.
    covariance = np.diag(counts) - np.outer(counts, counts) / basis
    random = np.random.default_rng(0)
    noise = random.multivariate_normal(0 * counts, covariance, (2, len(parts), 10_000))
    curves = counts[:, None, None, None] * parts[:, None] + 0.01 * np.moveaxis(noise, -1, 0)
    stored = GroupCurves(np.arange(10_000), curves, counts, *np.array([basis, area, 0]))
    found, inverse = stored.measured(stored.samples), np.linalg.inv([[6, -2], [4, 4]])
    exact = {"sigma_xx": 3, "sigma_yy": 2, "sigma_xy": -1, "density": 8 / area}
    for name, value in (exact | {"rho_xx": inverse[0, 0], "rho_xy": inverse[0, 1]}).items():
        share = np.mean(np.abs(found[name] - value) < found[f"{name}_error"])
        assert share == pytest.approx(0.683, abs=0.02), name


def test_the_errors_at_a_density_include_that_of_its_chemical_potential():
    """Each vector's states and σ_xx rise as the energy does, from offsets of their own."""
    energy, counts = np.linspace(-5, 5, 201), np.ones(6, int)
    offsets = 0.1 * np.random.default_rng(0).normal(size=(6, 1, len(PARTS), 1))
    offsets[:, :, YY] -= 1  # so that σ_yy comes out negative
    stored = GroupCurves(energy, offsets + energy, counts, *np.array([10**9, 1, 0]))
    found = stored.at_density(0.7, energy, 0.0)
    of_states, of_sigma = offsets[:, 0, [STATES, XX], 0].T
    for name, each in {"chemical_potential": -of_states, "sigma_xx": of_sigma - of_states}.items():
        error = stats.t.ppf(ndtr(1), 5) * stats.sem(each)
        assert found[name].item() == pytest.approx(0.7 + each.mean(), abs=1e-4)
        assert found[f"{name}_error"].item() == pytest.approx(error, rel=2e-3)
    assert found["sigma_yy"].item() == 0


def test_a_temperature_is_fermis_function_on_sharp_levels():
    """A clean sheet's σ_xy is minus its filling, whatever the temperature."""
    temperature, broadening = [0.5, 40, 120], 5.0
    keys = {"broadening": broadening, "energy_range": (-30, 130), "vectors": EXACT}
    found = parqlb.conductivity(torus(sites=12), temperature=temperature, **keys)
    n = np.arange(-8, 9)
    offsets = np.linspace(-7, 7, 4001)
    weights = np.exp(-(offsets**2) / 2) / np.exp(-(offsets**2) / 2).sum()
    levels = 114.7355 * np.sign(n) * np.sqrt(np.abs(n)) + broadening * offsets[:, None]
    for index, kelvin in enumerate(temperature):
        for place in range(0, len(found.chemical_potential), 9):
            filled = expit((found.chemical_potential[place] - levels) / (BOLTZMANN * kelvin))
            expected = len(n) - 2 * (weights @ filled).sum()
            assert abs(found.sigma_xy[index, :, place].sum() - expected) < 1e-3


def test_a_mass_gives_each_valley_half_a_plateau_of_its_own():
    sheet = Sheet(Lattice(16, 16, 16), mass=0.6)
    keys = {"broadening": 0.1, "energy_range": (-0.1, 0.1), "vectors": EXACT}
    found, turned = (
        parqlb.conductivity(each, **keys) for each in (sheet, Sheet(sheet.lattice, mass=-0.6))
    )
    assert np.abs(np.abs(found.sigma_xy) - 0.5).max() < 0.01 and not found.warnings
    assert np.abs(found.sigma_xy.sum(axis=1)).max() < 1e-6
    assert np.abs(found.sigma_xy + turned.sigma_xy).max() < 0.02


@pytest.mark.slow
def test_a_clean_sheet_in_a_weak_field_has_drudes_conductivity_and_hall_coefficient():
    """To (η/E)² and (ω_c τ)², which are 2% here. One valley has n = E²/4π."""
    energy, broadening = 1.0, 0.15
    sheet = Sheet(Lattice(22, 22, 22, boundary_x="magnetic"), b=2 * np.pi / 22**2)
    keys = {"broadening": broadening, "vectors": EXACT, "valley": "K"}
    found = parqlb.conductivity(sheet, energy_range=(energy, 1.05), **keys)
    drude = energy * math.sqrt(math.pi) / (4 * broadening)
    assert found.sigma_xx[0, 0, 0] == pytest.approx(drude, rel=0.05)
    assert found.density[0, 0] == pytest.approx(energy**2 / (4 * np.pi), rel=0.05)
    assert found.rho_xy[0, 0] * found.density[0, 0] == pytest.approx(1 / 22**2, rel=0.05)


def test_the_steps_of_the_papers_ripple_give_the_xi_of_its_levels():
    """One wavelength of it, with three orbits that lie at different places on the slope.

    Its levels are bands, which reach 1.5% either way, and the reference is the orbit at x = 0.
    """
    case = ripple(a0=5, k0=5)
    lattice = Lattice(22, 11, 40, 2 * np.pi * 3 / (0.01 * 40), boundary_x="magnetic")
    sheet = Sheet(lattice, b=0.01, height=lambda x, y: 5 * np.cos(2 * np.pi * x / 40))
    keys = {"broadening": 0.004, "energy_range": (0.05, 0.205), "vectors": EXACT}
    found = parqlb.conductivity(sheet, **keys)
    assert [step.n for step in found.steps] == [1, 2]
    for step in found.steps:
        assert abs(step.energy - case.levels[step.n - 1]) < step.error
    assert abs(found.xi - case.xi) < found.xi_error < 0.015 * math.sqrt(3 / 2) * 1.1


def test_the_steps_of_a_short_ripple_give_the_xi_of_its_mean_speed():
    """Its levels are flat. To (λ / 4π l_B)² of the shift, ξ² is the harmonic mean of the speed."""
    wave, slope = 7.0, 0.3
    lattice = Lattice(14, 24, wave, QUANTUM / (10 * wave), boundary_x="magnetic")
    height = slope * wave / (2 * np.pi)
    sheet = Sheet(
        lattice, units="physical", b=10, height=lambda x, y: height * np.cos(2 * np.pi * x / wave)
    )
    found = parqlb.conductivity(sheet, broadening=4, energy_range=(50, 140), vectors=EXACT)
    expected = (1 - 3.37 * slope**2 / 2) ** 0.25
    assert abs(found.xi - expected) < found.xi_error < (1 - expected) / 20


def test_xi_allows_for_a_potential_and_a_mass():
    sheet = torus(mass=30, potential=-25)
    found = parqlb.conductivity(sheet, broadening=4, energy_range=(-230, 30), vectors=EXACT)
    assert [step.n for step in found.steps][-4:] == [-2, -1, None, None]
    assert abs(found.xi - 1) < found.xi_error < 2e-3


def test_the_values_at_a_density_are_those_of_its_filling():
    keys = {"broadening": 5, "energy_range": (20, 150), "vectors": EXACT, "temperature": (0, 30)}
    found = parqlb.conductivity(torus(), density=2 * 10 / QUANTUM, **keys)
    values = found.main_values(found.choose())
    for suffix in ("", "_2"):
        assert values[f"chemical_potential{suffix}"] == pytest.approx(114.7355, abs=0.01)
        assert values[f"rho_xy{suffix}"] == pytest.approx(0.5, abs=1e-3)
    beyond = parqlb.conductivity(torus(), density=0.1, **keys)
    assert "move or widen" in beyond.warnings[0]
    assert "rho_xy" not in beyond.main_values(beyond.choose())


def test_the_table_the_json_the_csv_and_the_pictures_show_the_datasets(tmp_path):
    keys = {"broadening": 5, "energy_range": (-60, 140), "vectors": EXACT, "temperature": (0, 50)}
    found = parqlb.conductivity(torus(), **keys)
    assert re.search(r"ξ = (1\.000|0\.999).*\n +50 .* -1\.0000\d* ± ", found.table(), re.DOTALL)
    assert re.search(r" -0\.5000\d* ± .* 2\.000.*Valley K,", found.table(valley="K"), re.DOTALL)
    assert "asked for" not in found.table()
    report = json.loads(json.dumps(found.report(), allow_nan=False))
    assert [round(row["sigma_xy"]) for row in report["rows"]] == [1, -1, -3] * 2

    found.to_csv(tmp_path / "curves.csv")
    with open(tmp_path / "curves.csv") as file:
        rows = list(csv.DictReader(file))
    for name, expected in {
        "temperature_K": np.repeat([0, 50], len(found.chemical_potential)),
        "density_per_nm2": found.density,
        "sigma_xy": found.sigma_xy.sum(axis=1),
        "sigma_xx_Kp_error": found.sigma_xx_error[:, 1],
    }.items():
        assert [float(row[name]) for row in rows] == pytest.approx(expected.ravel())

    hall = found.plot().axes[0].lines[1]
    assert hall.get_ydata() == pytest.approx(found.sigma_xy[1].sum(axis=0))
    filling = found.plot(what="filling", valley="K").axes[0].lines[0]
    assert filling.get_xdata()[[0, -1]] == pytest.approx([-0.5, 1.5], abs=1e-3)
    assert found.plot(what="resistivity").axes[0].lines[0].get_ydata() == pytest.approx(
        found.rho_xy[0], nan_ok=True
    )


@pytest.mark.parametrize(
    ("sheet", "keys", "message"),
    [
        (Sheet(Lattice(16, 1, 8)), {}, r"lattice\.ny: .* run\.kind = transmission"),
        (Sheet(Lattice(8, 8, 8, boundary_y="absorbing")), {}, "use boundary = periodic"),
        (Sheet(Lattice(8, 8, 8), b=0.1), {}, "use boundary = magnetic"),
        (torus(), {"temperature": -1}, r"conductivity\.temperature: .* from 0 up"),
        (torus(), {"temperature": []}, r"conductivity\.temperature"),
        (torus(), {"temperature": "cold"}, r"conductivity\.temperature"),
        (torus(), {"vectors": 0}, r"conductivity\.vectors"),
        (torus(), {"density": math.nan}, r"conductivity\.density"),
        (torus(), {"broadening": 0}, r"conductivity\.broadening"),
        (torus(), {"energy_range": (3, 1)}, r"conductivity\.energy_range"),
    ],
)
def test_bad_input_is_refused_by_its_key(sheet, keys, message):
    with pytest.raises(InputError, match=message):
        parqlb.conductivity(sheet, **{"broadening": 1} | keys)


def test_a_jump_at_the_seam_is_named():
    sheet = Sheet(Lattice(8, 8, 8), potential=lambda x, y: x / 20)
    found = parqlb.conductivity(sheet, broadening=0.5, energy_range=(0, 0.5), vectors=EXACT)
    assert "a jump in" in found.warnings[0]
