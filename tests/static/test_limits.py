"""An oversized request is refused with its own key, and memory and disk are foreseen truly."""

import re
import tracemalloc

import numpy as np
import pytest
from launch import ROOT
from small_run import command

import parqlb
from parqlb import InputError, Lattice, Sheet

CASES = ROOT / "tests/cases"
LINE, UNIFORM = "spectrum.line=(0,0),(9,9)", ["lattice.ny=1", "surface.height="]
UNITS = {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9}
pytestmark = pytest.mark.usefixtures("unchecked")


@pytest.fixture(autouse=True)
def three_gigabytes(monkeypatch):
    monkeypatch.setattr("parqlb.parallel.memory.memory_of_node", lambda: 3e9)


def foreseen(what, *arguments):
    printed = command(*arguments, "--check").stdout
    size, unit = re.search(rf"; {what} \D*([\d.]+) (\w+)", printed).groups()
    return float(size) * UNITS[unit]


@pytest.mark.parametrize(
    ("deck", "changes"),
    [
        ("spectrum", ["spectrum.line_points=1e6", LINE]),
        ("spectrum", ["spectrum.line_points=1e5", LINE]),
        ("spectrum", ["spectrum.map_energies=1:100000"]),
        ("spectrum", ["spectrum.energy_range=-1e12,1e12"]),
        ("spectrum", ["fields.potential=1e12*cos(2*pi*x/lx)"]),
        ("spectrum", ["model.mass=1e9"]),
        ("spectrum", ["lattice.ny=2e6"]),
        ("conductivity", ["conductivity.temperature=1e12"]),
        ("conductivity", ["conductivity.temperature=0:90:0.001"]),
        ("conductivity", ["conductivity.temperature=0:90:0.001, 0:90:0.001"]),
        ("conductivity", ["conductivity.energy_range=-1e12,1e12"]),
        ("conductivity", ["conductivity.temperature=1e15", "conductivity.energy_range=-1e9,1e9"]),
        pytest.param("conductivity", ["fields.disorder_rms=1e12"], marks=pytest.mark.slow),
        ("zero_level", ["lattice.nx=1e9"]),
        (
            "zero_level",
            ["eigenstates.ky=0:9:1e-4", "lattice.nx=4000", "lattice.ny=1", "fields.b=0"],
        ),
        ("transmission", ["transmission.energies=1e12"]),
        ("transmission", ["transmission.energies=60:140:0.001", "lattice.ly=1e5", *UNIFORM]),
        ("transmission", ["lattice.ly=1e12", *UNIFORM]),
        ("transmission", ["lattice.ny=2e6"]),
        ("transmission", ["lattice.nx=3e4", "lattice.ny=2e4"]),
        ("transmission", ["fields.potential=1e12*exp(-x**2)"]),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_the_key_at_fault_is_named_by_a_run_and_by_its_check(tmp_path, deck, changes):
    for flags in (["--check"], []):
        refused = command(CASES / f"{deck}.ini", *changes, *flags, "-o", tmp_path / "run", status=2)
        assert f"command line: {changes[0].partition('=')[0]}: " in refused.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("deck", "changes", "pattern", "cure"),
    [
        ("spectrum", ["spectrum.line_points=1e5", LINE], r"([\d,]+) of the", "{}"),
        ("conductivity", ["conductivity.temperature=1e12"], r"up to (\S+) K", "{}"),
        ("conductivity", ["conductivity.energy_range=-1e12,1e12"], r"is (\S+) meV", "0, {}"),
    ],
)
def test_the_value_that_is_advised_fits(monkeypatch, deck, changes, pattern, cure):
    monkeypatch.setattr("parqlb.cli.run_deck.check_disk", lambda *_: [])
    refused = command(CASES / f"{deck}.ini", *changes, "--check", status=2).stderr
    value = cure.format(re.search(pattern, refused)[1].replace(",", ""))
    advised = f"{changes[0].partition('=')[0]}={value}"
    assert 1.5e9 < foreseen("memory", CASES / f"{deck}.ini", *changes[1:], advised) < 3e9


def test_a_script_cannot_pass_an_endless_list():
    with pytest.raises(InputError, match=r"transmission\.energies: may hold at most 100,000"):
        parqlb.transmission(Sheet(Lattice(16, 1, 10)), energies=range(10**15))


def size_of(paths):
    return sum(path.stat().st_size for path in paths)


@pytest.mark.slow
@pytest.mark.parametrize("deck", ["spectrum", "conductivity", "zero_level", "transmission"])
def test_the_disk_that_is_foreseen_is_that_of_three_checkpoints_and_two_results(tmp_path, deck):
    """Eigenstates are in the results only at the end. HDF5 adds some 15 kB to each file."""
    command(CASES / f"{deck}.ini", "-o", tmp_path)
    results = (1 if deck == "zero_level" else 2) * size_of(tmp_path.glob("*.h5"))
    peak = 3 * size_of(tmp_path.glob("checkpoints/*")) + results
    assert foreseen("disk", CASES / f"{deck}.ini") == pytest.approx(peak, rel=0.25, abs=1e5)


def test_a_small_conductivity_runs_on_a_small_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("parqlb.runner.checks.free_space", lambda _: 7e6)
    command(CASES / "conductivity.ini", "--check", "-o", tmp_path)
    many = CASES / "conductivity.ini", "conductivity.temperature=0:90:0.01", "--check"
    assert "conductivity.temperature: the run needs" in command(*many, status=2).stderr


@pytest.mark.slow
def test_many_temperatures_take_the_memory_of_their_results_and_that_is_foreseen(tmp_path):
    arguments = CASES / "conductivity.ini", "conductivity.temperature=0:90:0.05", "-o", tmp_path
    command(*arguments[:1], "-o", tmp_path / "warm")  # so that no import is counted
    tracemalloc.start()
    printed = command(*arguments).stdout
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < foreseen("memory", *arguments) and "at all 1801 temperatures" in printed
    assert peak < 2 * size_of([tmp_path / "results.h5"])


def test_the_resistivity_of_an_insulator_is_not_a_number():
    sheet = Sheet(Lattice(16, 16, 30), mass=0.6)
    found = parqlb.conductivity(sheet, broadening=0.05, energy_range=(0, 0.7), vectors=512)
    in_gap, in_band = found.chemical_potential < 0.2, found.chemical_potential > 0.6
    for values in (found.rho_xx, found.rho_xy, found.rho_xx_error, found.rho_xy_error):
        assert np.isnan(values[0, in_gap]).all()
    assert np.isfinite(found.sigma_xx).all() and np.isfinite(found.rho_xx[0, in_band]).any()


@pytest.mark.parametrize("ny", [1, 20])
@pytest.mark.usefixtures("unchecked")
def test_the_seam_of_a_uniform_field_in_a_periodic_box_names_the_magnetic_boundary(ny):
    found = parqlb.eigenstates(Sheet(Lattice(20, ny, 14), b=0.3), energy_range=(-1.5, 1.5))
    assert any("seam" in text and "boundary = magnetic" in text for text in found.warnings)
