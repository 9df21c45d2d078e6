"""A box that is left out follows from the field or from the file, in a deck and in Python alike."""

import numpy as np
import pytest
from atom_writers import xyz
from surface_files import CELL, as_text, honeycomb

import parqlb
from parqlb import InputError, Lattice, Sheet
from parqlb.deck import parse_deck
from parqlb.runner.calculation import AUTO

QUANTUM = 4135.667696923859  # h/e, in T nm²
DECK = """
[parameters]
b0 = 10
side = 100
[lattice]
lx = side
[model]
units = physical
[fields]
b = b0
potential = side/20 * cos(2*pi*y/ly) + b0
[run]
kind = eigenstates
[eigenstates]
energy_range = -50, 50
"""
MAGNETIC, PERIODIC = ("magnetic",) * 2, ("periodic",) * 2


def deck(overrides="", text=DECK, directory="."):
    return parse_deck(text, directory, overrides.split())


def box(sheet):
    lattice = sheet.lattice
    return lattice.lx, lattice.ly, lattice.boundary_x, lattice.boundary_y


def has_box(sheet, expected, tolerance):
    np.testing.assert_allclose(box(sheet)[:2], expected[:2], rtol=tolerance)
    return box(sheet)[2:] == expected[2:]


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("", (100, 24 * QUANTUM / 1000, *MAGNETIC)),
        ("parameters.b0=-0.01", (100, QUANTUM, *MAGNETIC)),
        ("model.charge=2 lattice.nx=30", (100, 24 * QUANTUM / 1000, *MAGNETIC)),
        ("lattice.angle=30", (100, 24 * QUANTUM / 1000, *MAGNETIC)),
        ("lattice.lx= lattice.ly=100", (24 * QUANTUM / 1000, 100, *MAGNETIC)),
        ("lattice.boundary_y=periodic", (100, 24 * QUANTUM / 1000, "magnetic", "periodic")),
        ("fields.flux_quanta=3", (100, 100, *MAGNETIC)),
        ("fields.flux_quanta=3 lattice.nx=20 lattice.ny=10", (100, 50, *MAGNETIC)),
        (f"fields.b=7*{QUANTUM}/(lx*ly)", (100, 100, *MAGNETIC)),
        ("fields.b=1000/ly", (100, 100, *PERIODIC)),
        ("parameters.b0=0", (100, 100, *PERIODIC)),
        ("lattice.boundary=periodic", (100, 100, *PERIODIC)),
        ("lattice.boundary_y=absorbing", (100, 100, "periodic", "absorbing")),
        ("lattice.ly=70", (100, 70, *PERIODIC)),
        ("lattice.ny=10", (100, 100, *PERIODIC)),
        ("lattice.nx=20 lattice.ny=10", (100, 50, *PERIODIC)),
        ("lattice.ny=1", (100, 100, *PERIODIC)),
    ],
)
def test_the_box_suits_the_field_and_a_rerun_has_the_same(overrides, expected):
    first = deck(overrides)
    assert has_box(first.sheet(), expected, 1e-14)
    lattice = first.sheet().lattice
    shape = [22 if n in lattice.left_out else getattr(lattice, n) for n in ("nx", "ny")]
    chosen, sheet = first.choosing(shape), first.sheet().on_grid(*shape)
    rerun = deck(text=chosen.text())
    assert (rerun.text(), rerun.physics()) == (chosen.text(), chosen.physics())
    assert (rerun.sheet().lattice, rerun.sheet().b) == (sheet.lattice, sheet.b)
    ends = np.zeros((1, 1)), np.array([[0, lattice.ly]])
    assert np.ptp(rerun.sheet().potential(*ends)) < 1e-12  # the formula has seen the fitted side


@pytest.mark.parametrize(
    "overrides",
    ["parameters.b0=3", "parameters.side=61", "fields.b=0", "fields.flux_quanta=2", "lattice.ny=1"],
)
def test_an_override_of_the_resolved_deck_renews_the_box(overrides):
    resolved = deck().choosing((20, 20)).text()
    again, fresh = deck(overrides, resolved).sheet(), deck(overrides).sheet()
    assert again.b == pytest.approx(fresh.b, rel=1e-14)
    assert box(again) == box(fresh) or ("ny" in overrides and box(again)[2:] == PERIODIC)


def test_the_box_of_the_resolved_deck_stays_on_another_grid():
    resolved = deck().choosing((20, 20)).text()
    assert box(deck("lattice.nx=40 lattice.ny=36", resolved).sheet()) == box(deck().sheet())
    with pytest.raises(InputError, match="whole number of flux quanta"):
        deck("lattice.ly=90", resolved).sheet()


def test_a_grid_that_an_override_gives_is_not_a_chosen_one():
    resolved = deck().choosing((20, 20)).text()
    assert deck("lattice.nx=40", resolved).settings.run.chosen == ("ny",)
    assert deck("lattice.nx=40 lattice.ny=9", resolved).settings.run.chosen == ()
    assert deck("lattice.nx= fields.b=3", resolved).physics()["lattice.nx"] == AUTO


def test_python_fits_the_same_box():
    for lattice, overrides in [
        (Lattice(lx=100), ""),
        (Lattice(ly=100, angle=70), "lattice.lx= lattice.ly=100 lattice.angle=70"),
        (Lattice(lx=100, boundary_x="periodic"), "lattice.boundary_x=periodic"),
    ]:
        sheet, expected = Sheet(lattice, units="physical", b=10), deck(overrides).sheet()
        assert (sheet.lattice, sheet.b) == (expected.lattice, expected.b)


def test_flux_quanta_and_b_replace_each_other():
    counted = deck("fields.flux_quanta=-3 lattice.ly=50 lattice.angle=30")
    assert counted.sheet().b == pytest.approx(-3 * QUANTUM / 2500, rel=1e-14)
    assert deck("fields.b=0", counted.text()).sheet().b == 0
    sheet = Sheet(Lattice(14, 14, 12.0), flux_quanta=3)
    energies = np.linalg.eigvalsh(parqlb.hamiltonian(sheet).toarray())
    assert np.sum(np.abs(energies) < 1e-3) == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: deck("lattice.lx="), "lattice.lx: is missing"),
        (lambda: deck("lattice.lx= lattice.ly=9 lattice.nx=9"), "lattice.lx: is missing"),
        (lambda: deck("fields.flux_quanta=2.5"), "flux_quanta: must be a whole number"),
        (lambda: deck("fields.flux_quanta=2 fields.b=1"), "only without flux_quanta"),
        (lambda: deck("fields.flux_quanta=2 lattice.ny=1").sheet(), "ny = 1 lacks"),
        (lambda: deck("parameters.b0=1e99"), "no side can be fitted"),
        (lambda: Lattice(), "lattice.lx: is missing"),
        (lambda: Sheet(Lattice(lx=9), b=1, flux_quanta=1), "only one of the two"),
        (lambda: Sheet(Lattice(lx=9), flux_quanta="2"), "must be a whole number"),
        (lambda: Sheet(Lattice(lx=9), flux_quanta=2, charge=0), "without a charge"),
        (lambda: Sheet(Lattice(lx=9), b=1, potential=np.eye(5)), "ly: is needed for an array"),
        (lambda: Sheet(Lattice(lx=9), potential=np.arange(5)), "needs two axes"),
        (lambda: parqlb.hamiltonian(Sheet(Lattice(lx=9))), "lattice.nx: is needed"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("formula", "is_pole"),
    [("1/hypot(x,y)", True), ("x/hypot(x,y)**2", True), ("log(abs(y))", True), ("sin(x)/x", False)],
)
def test_a_pole_on_a_site_is_named(formula, is_pole):
    with pytest.raises(InputError, match="is not finite at") as caught:
        parqlb.hamiltonian(deck(f"fields.potential={formula}").sheet().on_grid(8, 8))
    assert ("a pole" in str(caught.value)) == is_pole


def test_an_array_brings_its_own_sites():
    given = Lattice(24, 10, 12.0, 7.0)
    values = np.cos(np.pi / 6 * given.x(range(24))) * np.sin(2 * np.pi / 7 * given.y(range(10)))
    open_sheet = Sheet(Lattice(lx=12, ly=7), potential=values, height=values[:, :1] / 5)
    matrices = (
        parqlb.hamiltonian(sheet.on_grid(9, 8))
        for sheet in (open_sheet, Sheet(given, potential=values, height=values[:, :1] / 5))
    )
    assert (next(matrices) != next(matrices)).nnz == 0


@pytest.fixture
def folder(tmp_path):
    x, y = np.linspace(-1, 1, 30)[None, :], np.linspace(-1, 1, 20)[:, None]
    rows = as_text(np.exp(-9 * (x * x + y * y)))
    (tmp_path / "scan.txt").write_text(
        f"# Width: 90 nm\n# Height: 60 nm\n# Value units: nm\n{rows}"
    )
    (tmp_path / "bare.txt").write_text(rows)
    atoms = honeycomb(shape=lambda x, y: 0.3 * np.sin(2 * np.pi * x / CELL[0]))
    (tmp_path / "frame.xyz").write_text(xyz(atoms, np.diag([*CELL, 30])))
    return tmp_path


SCAN, FRAME = (f"lattice.lx= surface.height_file={name}" for name in ("scan.txt", "frame.xyz"))


@pytest.mark.parametrize(
    ("overrides", "options", "expected"),
    [
        (f"{SCAN} parameters.b0=0", {}, (90, 60, *PERIODIC)),
        (
            f"{SCAN} parameters.b0=0 surface.crop=9,59,0,40",
            {"crop": (9, 59, 0, 40)},
            (50, 40, *PERIODIC),
        ),
        (f"{SCAN} parameters.b0=10.5", {}, (90, 13 * QUANTUM / 945, *MAGNETIC)),
        (f"{SCAN} surface.taper=lx/9", {"taper": 10}, (90, 14 * QUANTUM / 900, *MAGNETIC)),
        (f"{FRAME} parameters.b0=0", {}, (*CELL / 10, *PERIODIC)),
    ],
)
def test_a_file_gives_its_own_box(folder, monkeypatch, overrides, options, expected):
    monkeypatch.chdir(folder)
    read = deck(overrides)
    sheet = read.sheet()
    assert has_box(sheet, expected, 1e-7)
    assert deck(text=read.choosing((9, 9)).text()).physics() == read.choosing((9, 9)).physics()
    height = parqlb.load_height(read.settings.surface.height_file, units="physical", **options)
    own = Sheet(height.lattice, units="physical", height=height, b=read.settings.fields.b)
    points = sheet.lattice.x(range(0, 128, 9)), sheet.lattice.y(range(0, 128, 9))
    assert own.lattice == sheet.lattice
    np.testing.assert_array_equal(own.height(*points), sheet.height(*points))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{SCAN} surface.height_file=bare.txt surface.file_z_unit=nm", "does not state its size"),
        (f"{SCAN} surface.crop=0,lx,0,9", "cannot use lx or ly"),
        (f"{SCAN} parameters.b0=0.1", "only 0.131 of a flux quantum"),
        (f"{SCAN} lattice.angle=60", "needs a rectangular box"),
        (FRAME, "nearest fields that fit"),  # a frame that repeats cannot be cut to fit
    ],
)
def test_a_box_that_a_file_cannot_give_is_refused(folder, monkeypatch, overrides, message):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=message):
        deck(overrides).sheet()


RANDOM = """surface.height=cos(2*pi*x/lx)/3 surface.ripple_rms=0.2 surface.ripple_length=12
    fields.disorder_rms=9 fields.disorder_length=8"""


@pytest.mark.parametrize(
    "overrides",
    [
        f"{FRAME} fields.flux_quanta=1 model.strain=bonds",
        f"{SCAN} surface.taper=9 surface.relax=elastic",
        f"{RANDOM} lattice.angle=60",
    ],
)
def test_another_grid_has_what_a_fresh_sheet_has(folder, monkeypatch, overrides):
    monkeypatch.chdir(folder)
    first = deck(overrides)
    coarse = first.sheet().on_grid(3, 4)  # whose cells are far longer than the disorder
    assert parqlb.hamiltonian(coarse).nnz
    moved = coarse.on_grid(9, 8)
    fresh = deck(text=first.choosing((9, 8)).text()).sheet()
    assert (parqlb.hamiltonian(moved) != parqlb.hamiltonian(fresh)).nnz == 0


def test_a_column_of_a_random_sheet_is_a_fresh_one():
    given = f"{RANDOM} parameters.b0=0 lattice.ly=80"
    moved, fresh = deck(given).sheet().on_grid(30, 1), deck(f"{given} lattice.nx=30 lattice.ny=1")
    assert (parqlb.hamiltonian(moved) != parqlb.hamiltonian(fresh.sheet())).nnz == 0
