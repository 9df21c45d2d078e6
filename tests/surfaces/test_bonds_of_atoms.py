"""With `strain = bonds`, a frame of atoms gives the strain that it was written from."""

import re

import example_frame
import numpy as np
import pytest
import tight_binding as tb
from launch import INPUTS
from numpy.testing import assert_allclose
from surface_files import sites

from parqlb import (
    Gaussian,
    InputError,
    Lattice,
    Sheet,
    Simulation,
    hamiltonian,
    load_height,
    read_deck,
)
from parqlb import physical as physical_units

UNITS = physical_units(tb.FERMI_VELOCITY)
VALLEYS = "K", "Kp"
SMOOTH = {
    "ux": lambda x, y: 0.08 * np.sin(x / 6 + y / 9) + 0.01 * x,
    "uy": lambda x, y: 0.06 * np.cos(x / 7 - y / 5),
    "height": lambda x, y: 0.7 * np.exp(-((x - 2) ** 2 + y * y) / 60),
}


def written(folder, atoms):
    """Shuffled, in Å, and with its cell if it has one."""
    positions = 10 * np.random.default_rng(1).permutation(atoms.positions)
    header = f"{len(positions)}\n"
    if count := len(atoms.periods):
        cell = np.vstack([10 * atoms.periods, np.zeros((3 - count, 3))])
        flags = " ".join("TF"[axis >= count] for axis in range(3))
        header += f'Lattice="{" ".join(map(str, cell.ravel()))}" pbc="{flags}"'
    np.savetxt(folder / "frame.xyz", positions, "C %.7f %.7f %.7f", header=header, comments="")
    return folder / "frame.xyz"


def sheet_of(path, lattice, options=None, **arguments):
    """The file's origin lies at the box's centre, unless there are other options."""
    half_x, half_y = lattice.lx / 2, lattice.ly / 2
    options = {"crop": (-half_x, half_x, -half_y, half_y)} if options is None else options
    height = load_height(path, lattice, UNITS, **options)
    return Sheet(lattice, units=UNITS, height=height, **{"strain": "bonds", **arguments})


def warnings_of(sheet):
    return " ".join(Simulation(sheet, Gaussian(sheet.lattice.lx / 8)).warnings)


def square(half, angle=0):
    return tb.flake(lambda x, y: np.maximum(abs(x), abs(y)) < half, 1.5 * half, angle)


def test_a_turned_and_shuffled_flake_has_the_field_of_its_formulas(tmp_path):
    lattice = Lattice(48, 48, 20)
    sheet = sheet_of(written(tmp_path, square(12, 17).moved(**SMOOTH)), lattice)
    formulas = Sheet(lattice, units=UNITS, strain="bonds", zigzag_angle=17, **SMOOTH)
    found, expected = (s.pseudo_field(*sites(lattice)) for s in (sheet, formulas))
    assert_allclose(found, expected, atol=0.03 * np.abs(expected).max())
    assert_allclose(*(s.velocity(*sites(lattice)) for s in (sheet, formulas)), atol=1e-3)
    angle = float(re.search(r"zigzag direction at (\S+)°", sheet.strain_summary())[1])
    assert angle == pytest.approx(17, abs=0.5)  # the displacements turn it by up to 0.01 radians
    assert "no defects" in sheet.strain_summary()


@pytest.mark.slow
def test_a_turned_torus_has_each_level_of_tight_binding_on_the_same_atoms(tmp_path):
    at_rest, angle = tb.turned_torus((7, 3), (12, 6))
    assert angle == pytest.approx(17, abs=0.005)
    lx, ly = np.diag(at_rest.periods)
    kx, ky, quanta = 2 * np.pi / lx, 2 * np.pi / ly, 6
    surface = {
        "ux": lambda x, y: 0.02 * np.sin(kx * x + ky * y),
        "uy": lambda x, y: 0.03 * np.cos(ky * y) + 0.01 * np.sin(kx * x - ky * y),
        "height": lambda x, y: 0.5 * np.cos(kx * x) * np.sin(ky * y),
    }
    atoms, b = at_rest.moved(**surface), 2 * np.pi * quanta / (tb.PHASE_PER_FLUX * lx * ly)
    count = 3 * quanta  # in each valley: the levels n = 1, 2 and 3
    expected = tb.states_near(tb.hamiltonian(atoms, b), 290, 2 * count)[0]
    path, lattice = written(tmp_path, atoms), Lattice(22, 20, lx, ly, boundary_x="magnetic")

    def error(model):
        sheet = sheet_of(path, lattice, b=b, strain=model, zigzag_angle=angle * (model == "linear"))
        levels = np.sort(
            [np.linalg.eigvalsh(hamiltonian(sheet, v).toarray()) for v in VALLEYS], None
        )
        return np.abs(levels[levels > 20][: 2 * count] / expected - 1).max()

    assert error("bonds") < 0.01 < error("linear")


def test_a_flat_sheared_cell_has_the_field_of_its_shear(tmp_path):
    """Its wave is eight rows of atoms long. The curl is of second order, with half that length."""
    period = 12 * tb.BOND
    shear = {"ux": lambda x, y: 0.02 * np.sin(2 * np.pi * y / period)}
    atoms = tb.rectangle(8, 4).moved(**shear)
    atoms.periods[1, 0] = -atoms.periods[0, 0] / 2
    path, lattice = written(tmp_path, atoms), Lattice(16, 64, atoms.periods[0, 0], 2 * period)
    sheet, formulas = sheet_of(path, lattice), Sheet(lattice, units=UNITS, strain="bonds", **shear)
    for field in (Sheet.pseudo_potential, Sheet.pseudo_field):
        expected = np.array(field(formulas, *sites(lattice)))
        assert np.abs(field(sheet, *sites(lattice)) - expected).max() < 0.03 * expected.max()
    assert "only the heights" in warnings_of(sheet_of(path, lattice, strain="linear"))
    assert "only the heights" not in warnings_of(sheet)
    coarse = sheet_of(path, Lattice(8, 8, 8))
    assert "too coarse for the bonds" in warnings_of(coarse)
    found = [each for field in coarse.gridded_fields for each in field.outline.warnings]
    assert any(each.is_about_grid for each in found)


def test_the_example_has_the_field_that_its_frame_was_written_from():
    sheet = read_deck(INPUTS / "atoms.ini").sheet()
    formulas = Sheet(sheet.lattice, units="physical", strain="bonds", **example_frame.SURFACE)
    found, expected = (s.pseudo_field(*sites(sheet.lattice)) for s in (sheet, formulas))
    assert_allclose(found, expected, atol=0.03 * expected.max())


def test_smoothing_blurs_the_hoppings_by_a_gaussian(tmp_path):
    atoms = tb.rectangle(2, 24)
    k = 2 * np.pi / atoms.periods[1, 1]
    path = written(tmp_path, atoms.moved(uy=lambda x, y: 0.01 * np.sin(k * y)))
    lattice = Lattice(4, 64, *np.diag(atoms.periods))
    sharp, blurred = (
        sheet_of(path, lattice, {"smoothing": width}).pseudo_field(*sites(lattice))
        for width in (0, 1.5)
    )
    first_waves = np.abs(np.fft.rfft([sharp[0], blurred[0]])[:, 1])
    assert first_waves[1] / first_waves[0] == pytest.approx(np.exp(-((k * 1.5) ** 2) / 2), 1e-3)


@pytest.mark.parametrize("angle", [0, 90])
def test_a_ribbon_on_one_column_has_the_levels_of_its_atoms(tmp_path, angle):
    surface = {"height": lambda x, y: 0.8 * np.cos(x / 6), "ux": lambda x, y: 0.05 * np.sin(x / 4)}
    path = written(tmp_path, tb.ribbon(130, angle).moved(**surface))
    sheet = sheet_of(path, Lattice(192, 1, 120), b=10)
    energies = np.linalg.eigvalsh(hamiltonian(sheet).toarray())
    for level in tb.ribbon_levels(130, angle, 10, +1, 3, **surface):
        assert np.abs(energies / level - 1).min() < 7e-3


def test_the_mean_bond_counts_as_strain_and_is_told(tmp_path):
    atoms = tb.rectangle(8, 4).moved(ux=lambda x, y: -0.02 * x, uy=lambda x, y: -0.02 * y)
    path, lattice = written(tmp_path, atoms), Lattice(8, 8, 4)
    sheet = sheet_of(path, lattice)
    assert "mean length 0.13916 nm" in sheet.strain_summary()
    assert_allclose(sheet.velocity(*sites(lattice))[0], 0.98 * np.exp(0.02 * tb.BETA), rtol=1e-6)
    assert_allclose(
        sheet_of(path, lattice, bond_length=0.13916).velocity(*sites(lattice))[0], 1, 1e-6
    )
    assert "counts as strain" in warnings_of(sheet_of(path, lattice, bond_length=0.246))


def test_a_primitive_cell_fills_the_box_with_its_strain(tmp_path):
    stretch = {"ux": lambda x, y: 0.1 * x + 0.02 * y}
    periods = np.array([[3**0.5, 0, 0], [3**0.5 / 2, 1.5, 0]]) * tb.BOND
    atoms = tb.Atoms(np.array([[0, 0, 0], [0, tb.BOND, 0]]), np.arange(2), periods).moved(**stretch)
    lattice = Lattice(8, 8, 4)
    sheet = sheet_of(written(tmp_path, atoms), lattice)
    formulas = Sheet(lattice, units=UNITS, strain="bonds", **stretch)
    for field in (Sheet.velocity, Sheet.pseudo_potential):
        assert_allclose(*(field(s, *sites(lattice)) for s in (sheet, formulas)), atol=1e-6)


def test_zigzag_angle_says_which_sublattice_is_a(tmp_path):
    path, lattice = written(tmp_path, square(5, 17).moved(**SMOOTH)), Lattice(16, 16, 8)
    found, swapped = (sheet_of(path, lattice, zigzag_angle=angle) for angle in (0, 77))
    assert_allclose(
        *(s * sheet.pseudo_field(*sites(lattice)) for s, sheet in ((1, found), (-1, swapped))),
        atol=1e-8,
    )
    assert "zigzag_angle" not in warnings_of(swapped)
    assert "nearest zigzag direction" in warnings_of(sheet_of(path, lattice, zigzag_angle=30))


def with_vacancy(atoms):
    return atoms.kept(np.arange(len(atoms.positions)) != np.hypot(*atoms.positions.T[:2]).argmin())


def with_turned_bond(atoms):
    """Stone and Wales's defect, in which the ten atoms of two pentagons change their bonds."""
    pair = np.linalg.norm(atoms.positions, axis=1).argsort()[:1]
    pair = np.linalg.norm(atoms.positions - atoms.positions[pair], axis=1).argsort()[:2]
    positions, middle = atoms.positions.copy(), atoms.positions[pair].mean(axis=0)
    positions[pair] = middle + (positions[pair] - middle) @ tb.rotation(90)
    return atoms._replace(positions=positions)


@pytest.mark.parametrize(("damage", "count"), [(with_vacancy, 3), (with_turned_bond, 10)])
def test_defects_are_counted_and_edges_are_not(tmp_path, damage, count):
    sheet = sheet_of(written(tmp_path, damage(square(3, 5))), Lattice(8, 8, 4))
    assert f"{count} atoms at defects" in sheet.strain_summary()
    assert "which the continuum cannot hold" in warnings_of(sheet)


def test_a_round_flake_goes_on_into_the_corners_with_a_warning(tmp_path):
    disc = tb.flake(lambda x, y: np.hypot(x, y) < 5, 5).moved(ux=lambda x, y: 0.03 * x)
    path, lattice = written(tmp_path, disc), Lattice(24, 24, 24)
    sheet = sheet_of(path, lattice, {"taper": 1})
    formulas = Sheet(lattice, units=UNITS, strain="bonds", ux=lambda x, y: 0.03 * x)
    assert (
        np.abs(sheet.velocity(*sites(lattice))[0] - formulas.velocity(*sites(lattice))[0]).max()
        < 1e-6
    )
    assert "of the surface empty" in warnings_of(sheet)


def test_a_taper_adds_no_strain_around_a_bubble(tmp_path):
    atoms = square(5).moved(height=lambda x, y: 0.3 * np.exp(-(x * x + y * y) / 2))
    sheet = sheet_of(
        written(tmp_path, atoms), Lattice(36, 36, 12), {"taper": 1, "taper_to": "edges"}
    )
    outside = sheet.velocity(np.array([[5.9]]), np.array([[5.9]]))[0]
    assert_allclose(outside, 1, atol=1e-5)


def test_what_is_not_one_honeycomb_is_refused(tmp_path):
    grid = np.indices((20, 20, 1)).reshape(3, -1).T * 0.15 - [1.5, 1.5, 0]
    left, right = square(3), square(3, 30)
    grains = np.vstack(
        [left.positions[left.positions[:, 0] < 0], right.positions[right.positions[:, 0] > 0.1]]
    )
    for positions in (grid, grains):
        path = written(tmp_path, left._replace(positions=positions))
        with pytest.raises(InputError, match="not one honeycomb"):
            sheet_of(path, Lattice(8, 8, 2)).strain_summary()


@pytest.mark.parametrize("more", [{"relax": "elastic"}, {"ux": lambda x, y: x / 99}])
def test_other_strain_beside_the_atoms_is_refused(tmp_path, more):
    with pytest.raises(InputError, match="give all of the strain"):
        sheet_of(written(tmp_path, tb.rectangle(8, 4)), Lattice(8, 8, 4), **more)
