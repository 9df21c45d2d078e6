"""Spectra over Bloch momenta and k_y, on chosen grids, and their maps without speckle."""

import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, python
from small_run import command
from static_runs import assert_same_results

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.deck import parse_deck
from parqlb.kinds.study import planned
from parqlb.methods.moments import TRUNCATION, gaussian
from parqlb.parallel.world import World

CASES = Path(__file__).parents[1] / "cases"
HBAR_VF = 658.2119569  # meV nm


def run_case(name, *changes, without=""):
    """Return the results of a deck in cases/, less the keys that match `without`."""
    text = (CASES / f"{name}.ini").read_text()
    text = re.sub(rf"^({without}) = .*\n", "", text, flags=re.MULTILINE) if without else text
    run = planned(parse_deck(text, overrides=changes).problem(World()), World())
    return parqlb.kinds.KINDS["spectrum"].results_class().of(*run.in_memory(), run.setup.sheet)


def cures(found):
    return {finding.code: finding.cures for finding in found.findings}


def local_peaks(found):
    return [(peak["energy"], peak["error"]) for peak in found.local_peaks(0, found.choose())]


def by_matrix(sheet, valley, energies, broadening):
    """Return the LDOS on all sites, of the shape (energy, sublattice, x, y)."""
    levels, states = np.linalg.eigh(parqlb.hamiltonian(sheet, valley).toarray())
    densities = np.abs(states.T.reshape(-1, 2, *sheet.lattice.shape)) ** 2 / sheet.lattice.cell_area
    return np.tensordot(gaussian(np.subtract.outer(energies, levels), broadening), densities, 1)


def cells(n1, n2, quanta=0, angle=90):
    """So many copies of a cell of 6 × 5 sites that has no symmetry. The first is at a corner."""
    box = Lattice(
        6 * n1, 5 * n2, 4 * n1, 3 * n2, *["magnetic" if quanta else "periodic"] * 2, angle=angle
    )

    def wave(x, y):
        x, y = box.box_coordinates(x, y)
        x, y = 2 * np.pi * (x + box.lx / 2) / 4, 2 * np.pi * (y + box.ly / 2) / 3
        return 0.5 * np.cos(x + 0.4) + 0.3 * np.sin(x + y) + 0.2 * np.cos(y)

    field = 2 * np.pi * quanta * n1 * n2 / box.area
    return Sheet(box, b=field, potential=wave, scalar_potential=lambda x, y: wave(x, y) ** 2)


@pytest.mark.parametrize(
    ("quanta", "angle"), [pytest.param(0, 90, marks=pytest.mark.slow), (2, 90), (0, 60)]
)
def test_momenta_stand_for_as_many_copies_of_the_box(quanta, angle):
    cell, copies, site = cells(1, 1, quanta, angle), cells(3, 3, quanta, angle), (4, 1)
    point = cell.lattice.cartesian(cell.lattice.x(site[0]).item(), cell.lattice.y(site[1]).item())
    keys = {"energy_range": (-2, 2), "points": point, "map_energies": 0.7, "verify": False}
    found = parqlb.spectrum(
        cell, broadening=0.4, vectors=60, k_grid=3, map_method="eigenstates", **keys
    )
    for v, valley in enumerate(("K", "Kp")):
        ldos = by_matrix(copies, valley, [*found.energy, 0.7], 0.4)[..., 6:12, 5:10]
        dos = ldos[:-1].sum(axis=(1, 2, 3)) * cell.lattice.cell_area
        assert np.all(np.abs(found.dos[v] - dos) < found.dos_error[v])
        assert found.dos_error.max() < 2 * TRUNCATION * found.dos.max()
        assert np.all(np.abs(found.ldos[0, v] - ldos[:-1, :, 4, 1].T) < found.ldos_error[0, v])
        assert np.all(np.abs(found.ldos_map[0, v] - ldos[-1]) < found.ldos_map_error[0, v])
        assert found.ldos_map_error.max() < 2e-3 * found.ldos_map.max()


@pytest.mark.slow
def test_two_in_three_values_of_a_mean_over_momenta_lie_within_their_errors():
    """Each seed has over ten independent values of each kind, so 30 scatter by 0.027 at most."""
    keys = {"energy_range": (-3, 3), "map_energies": 1.3, "k_grid": 3, "verify": False}
    cell, within = cells(1, 1), []
    for seed in range(30):
        found = parqlb.spectrum(cell, broadening=0.15, vectors=3, seed=seed, valley="K", **keys)
        if not seed:
            ldos = by_matrix(cells(3, 3), "K", [*found.energy, 1.3], 0.15)[..., :6, :5]
        dos = ldos[:-1].sum(axis=(1, 2, 3)) * cell.lattice.cell_area
        of_dos = np.abs(found.dos[0] - dos) < found.dos_error[0]
        of_map = np.abs(found.ldos_map[0, 0] - ldos[-1]) < found.ldos_map_error[0, 0]
        within.append([of_dos.mean(), of_map.mean()])
    assert np.mean(within, axis=0) == pytest.approx([0.683, 0.683], abs=0.08)


def cone(energy, broadening):
    """The broadened |E| / 2π: the states of one valley, per energy and area, with ħv = 1."""
    erf = np.vectorize(math.erf)(energy / (math.sqrt(2) * broadening))
    return (energy * erf + 2 * broadening**2 * gaussian(energy, broadening)) / (2 * math.pi)


def test_a_flat_column_over_all_ky_has_the_densities_of_the_cone():
    keys = {"energy_range": (-1, 1), "points": (0.3, 0), "valley": "K", "verify": False}
    found = parqlb.spectrum(
        Sheet(Lattice(20, 1, 8)), broadening=0.2, vectors=40, k_grid=(3, 18), **keys
    )
    expected = cone(found.energy, 0.2)
    # The 3 copies leave an echo of exp(−(0.2 × 24)² / 2), and the stencil errs less.
    assert found.ldos[0, 0].sum(axis=0) == pytest.approx(expected, abs=1e-4 * expected.max())
    assert found.dos[0] == pytest.approx(8 * expected, abs=8e-4 * expected.max())
    assert "integrated over 18 k_y" in str(found) and "states per length along y" in str(found)
    assert "along $y$" in found.plot(what="dos").axes[0].get_ylabel()
    wider = found.broadened(0.4)  # whose tails reach further than the k_y do
    assert wider.energy_range == pytest.approx((-0.6, 0.6))
    assert wider.dos[0] == pytest.approx(8 * cone(wider.energy, 0.4), rel=2e-4)
    with pytest.raises(InputError, match="states of k_y that the run lacks"):
        found.broadened(0.6)


@pytest.mark.slow
def test_a_column_in_a_field_has_its_orbits_everywhere():
    sheet = Sheet(Lattice(lx=36, ny=1, boundary_x="absorbing"), b=0.5)
    keys = {"energy_range": (-0.1, 1.1), "points": [(0, 0), (-2.3, 0)], "valley": "K"}
    found = parqlb.spectrum(sheet, broadening=0.1, vectors=0, **keys)
    levels = np.sign(range(-2, 5)) * np.sqrt(np.abs(range(-2, 5)))
    expected = gaussian(found.energy[:, None] - levels, 0.1).sum(axis=1) * 0.5 / (2 * math.pi)
    error = found.ldos_error[:, 0].sum(axis=1)
    assert np.all(np.abs(found.ldos[:, 0].sum(axis=1) - expected) < error) and not found.warnings
    assert error.max() < 0.01 * expected.max()


@pytest.mark.usefixtures("unchecked")
def test_one_ky_is_named_unless_it_is_meant_or_has_the_landau_levels():
    found = run_case("fold", "spectrum.line_points=2", "lattice.nx=128")
    assert cures(found) == {"one_ky": {"run.k_grid": "auto"}}
    assert "$k_y$ = 0" in found.plot(what="line").axes[0].get_title()
    keys = {"broadening": 0.1, "energy_range": (0.3, 0.7), "points": (0, 0), "vectors": 0}
    assert not parqlb.spectrum(Sheet(Lattice(32, 1, 20)), k_grid=1, **keys).warnings
    assert not parqlb.spectrum(Sheet(Lattice(64, 1, 40), b=0.125), **keys).warnings


def hill_in_field(sites, quanta):
    side = math.sqrt(4 * math.pi * quanta)
    lattice = Lattice(sites, sites - 1, side, side, "magnetic", "magnetic")
    return Sheet(lattice, b=0.5, potential=lambda x, y: 0.2 * np.exp(-(x * x + y * y) / 4))


def test_probing_leaves_little_noise_and_says_how_much():
    sheet = hill_in_field(21, 28)
    keys = {"broadening": 0.15, "energy_range": (0, 0.1), "map_energies": 0.1, "valley": "K"}
    found = parqlb.spectrum(sheet, vectors=1, map_method="probing", verify=False, **keys)
    exact = by_matrix(sheet, "K", [0.1], 0.15)[0]
    miss = np.linalg.norm(found.ldos_map[0, 0] - exact)
    assert tuple(found.attributes["tiles"]) == (2, 2)
    assert miss / np.linalg.norm(exact) < 0.1 / math.sqrt(2 * 11 * 10)  # a tenth of random vectors'
    assert 1 / 3 < miss / np.linalg.norm(found.ldos_map_error) < 3
    assert "by probing: noise of" in found.plot().get_suptitle()


@pytest.mark.slow
def test_a_map_on_a_chosen_grid_has_no_speckle_and_lies_within_its_errors():
    """In a uniform field, each site has B/2π states of the first level, half on each sublattice."""
    sheet = Sheet(
        Lattice(lx=math.sqrt(4 * math.pi * 3)), flux_quanta=3, potential=lambda x, y: 0 * x * y
    )
    keys = {"broadening": 0.05, "energy_range": (0.8, 1.2), "map_energies": 1.03, "valley": "K"}
    found = parqlb.spectrum(sheet, vectors=1, **keys)
    exact = gaussian(np.array(0.03), 0.05) * 0.25 / (2 * math.pi)
    assert found.attributes["map_method"] == "eigenstates" and "no noise" in str(found)
    assert np.all(np.abs(found.ldos_map - exact) < found.ldos_map_error)
    assert found.ldos_map_error.max() < 0.01 * exact


def test_the_dos_of_an_open_sheet_counts_its_whole_interior_on_any_chosen_grid():
    box = Lattice(lx=24, ly=24, boundary_x="absorbing", boundary_y="absorbing", absorber_width=7.3)
    keys = {"energy_range": (-0.3, 0.3), "valley": "K", "vectors": 64, "k_grid": 1}
    found = parqlb.spectrum(Sheet(box, b=0.5), broadening=0.15, **keys)
    count, error = found.states_between(-0.3, 0.3)
    assert found.attributes["area"] == pytest.approx(9.4**2, rel=1e-5)
    assert abs(count - math.erf(math.sqrt(2)) * 9.4**2 / (4 * math.pi)) < 3 * error < 1.2


def test_a_bad_method_is_named():
    with pytest.raises(InputError, match="must be one of auto, eigenstates, probing, random"):
        parqlb.spectrum(cells(1, 1), broadening=0.3, map_energies=0, map_method="exact")


RESUMED = """\
[lattice]
nx = 12
ny = {ny}
lx = 10
[fields]
potential = 0.3 * cos(2*pi*x/lx + 0.3)
[run]
kind = spectrum
k_grid = 2, 3
verify = no
[spectrum]
energy_range = -0.5, 0.5
broadening = 0.8
vectors = 3
points = (0.1, 0), (3, 0)
map_energies = -0.3, 0.4
map_method = {method}
"""


@pytest.mark.parametrize(("ny", "method"), [(4, "random"), (1, "eigenstates")])
@pytest.mark.slow
def test_vectors_are_added_to_a_mean_over_momenta_from_its_results_alone(tmp_path, ny, method):
    (deck := tmp_path / "deck.ini").write_text(RESUMED.format(ny=ny, method=method))
    command(deck, "-o", tmp_path / "whole")
    command(deck, "spectrum.vectors=1", "-o", tmp_path / "parts")
    shutil.rmtree(tmp_path / "parts/checkpoints")
    command(deck, "-o", tmp_path / "parts", "--resume")
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "step"), [("random", 19), ("probing", 41), ("eigenstates", 17)])
def test_a_mean_over_momenta_is_stopped_and_resumed_on_two_ranks(tmp_path, method, step):
    """The points take 16 steps, so each stop comes while the maps are made."""
    (deck := tmp_path / "deck.ini").write_text(RESUMED.format(ny=1, method=method))
    keys = (
        "run.k_grid=1,2",
        "run.valley=K",
        "lattice.nx=16",
        "spectrum.vectors=6",
        "spectrum.broadening=1.5",
    )
    command(deck, *keys, "-o", tmp_path / "whole")
    arguments = deck, *keys, f"output.checkpoint_every={step}", "-o", tmp_path / "parts", "--resume"
    script = ROOT / "tests/interrupted_command.py"
    python(script, "SIGTERM", step, *arguments, status=75)
    python("-m", "parqlb", *arguments, ranks=2)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
def test_the_ldos_of_a_small_torus_is_that_of_the_endless_sheet():
    one_point = "spectrum.points=(5,0)"
    cure = cures(run_case("torus", one_point))["short_box"]["run.k_grid"]
    field = 2 * math.pi * 5 / 100**2
    levels = HBAR_VF * np.sqrt(2 * field * np.arange(20))
    for found in (
        run_case("torus", one_point, without="nx|ny"),
        run_case("torus", one_point, f"run.k_grid={cure}"),
    ):
        expected = gaussian(found.energy[:, None] - levels, 3).sum(axis=1) * field / (2 * math.pi)
        miss = np.abs(found.ldos[0, 0].sum(axis=0) - expected)
        assert miss.max() < 0.01 * expected.max() and not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("quanta", [1, 5])
def test_the_dos_of_a_torus_does_not_depend_on_its_size(quanta):
    sheet = Sheet(Lattice(16, 16, math.sqrt(4 * math.pi * quanta)), flux_quanta=quanta)
    keys = {"broadening": 0.1, "energy_range": (-0.2, 1.5), "valley": "K"}
    assert not parqlb.spectrum(sheet, **keys).warnings


def lattice_by_plane_waves(energies, broadening):
    """The DOS of one valley of one_cell.ini, and its LDOS at the origin, on the primitive cell."""
    g, count = 4 * math.pi / math.sqrt(3) / 14, 21
    reciprocal = g * np.array([[0, 1], [math.sqrt(3) / 2, -0.5]])
    indices = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)])
    waves = indices @ reciprocal
    potential = 10 * np.isclose(np.linalg.norm(waves[:, None] - waves, axis=-1), g)
    dos, ldos = 0, 0
    for k in (np.array(list(np.ndindex(count, count))) / count - 0.5) @ reciprocal:
        kinetic = np.diag(HBAR_VF * (waves + k) @ (1, 1j))
        levels, states = np.linalg.eigh(
            np.block([[potential, kinetic.conj()], [kinetic, potential]])
        )
        lines = gaussian(levels[:, None] - energies, broadening) / count**2
        dos += 2 * lines.sum(axis=0)
        ldos += np.sum(np.abs(states.reshape(2, len(waves), -1).sum(axis=1)) ** 2, axis=0) @ lines
    return dos, ldos / (14**2 * math.sqrt(3) / 2)


@pytest.mark.slow
def test_one_cell_of_a_superlattice_gives_the_densities_of_many():
    """The lines are twice as wide as the deck's, which takes an eighth of the time."""
    changes = "run.valley=K", "spectrum.broadening=20", "spectrum.vectors=2"
    found = run_case("one_cell", *changes, without="nx|ny")
    dos, ldos = lattice_by_plane_waves(found.energy, 20)
    assert np.abs(found.ldos[0, 0].sum(axis=0) - ldos).max() < 0.01 * ldos.max()
    assert np.all(np.abs(found.dos[0] - dos) < 4 * found.dos_error[0])
    assert not found.peaks() and not found.warnings
    assert "short_box" in cures(run_case("one_cell", *changes, "spectrum.points="))


@pytest.mark.slow
def test_a_klein_dot_has_its_own_four_resonances():
    assert "short_box" in cures(run_case("klein_dot"))
    found = run_case("klein_dot", without="nx|ny")
    energies = [energy for energy, _ in local_peaks(found)]
    assert energies == pytest.approx([-91.8, -64.6, -29.0, 18.4], abs=0.3)  # a tenth of a line


@pytest.mark.slow
@pytest.mark.parametrize("left_out", ["nx", "nx|ny"])
def test_far_from_a_fold_the_ldos_is_a_v(left_out):
    found = run_case(
        "fold", "spectrum.line=(0,0),(140,0)", "spectrum.line_points=2", without=left_out
    )
    expected = cone(found.energy / HBAR_VF, 10 / HBAR_VF) / HBAR_VF
    # The wave that the fold sends back is damped by exp(−(2 × 140 σ/ħv)² / 2) = 1e-4.
    miss = np.abs(found.ldos[1, 0].sum(axis=0) - expected)
    assert miss.max() < 0.01 * expected.max() and not found.warnings
    title = found.plot(what="line").axes[0].get_title()
    assert ("integrated over $k_y$" in title) == (left_out == "nx")


@pytest.mark.slow
def test_the_levels_at_a_coulomb_centre_are_those_of_a_radial_solver():
    """The box has a sixth of the deck's area in the same field, and still holds the potential."""
    box = "lattice.lx=300*sqrt(42/262)", "fields.b=262*4135.667696/300**2"
    assert (
        "has a pole" in run_case("coulomb_ldos", *box, "lattice.nx=80", "lattice.ny=80").warnings[0]
    )
    found = run_case("coulomb_ldos", *box, "run.accuracy=0.03", without="nx|ny")
    for level in (-64.04, 59.65, 74.77, 134.96):
        energy, error = min(local_peaks(found), key=lambda peak: abs(peak[0] - level))
        assert abs(energy - level) < error + 0.005 < 0.5
