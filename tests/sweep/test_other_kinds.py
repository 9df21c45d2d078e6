"""Sweeps of the kinds without a time, and the pictures of any sweep."""

import csv
import shutil

import h5py
import numpy as np
import pytest
from small_run import command

import parqlb
from parqlb.cli import gather, plot, sweep
from parqlb.cli.sweep import command as sweep_command
from parqlb.cli.sweep.cases import FINISHED, STALE, UNFINISHED, Sweep, plan_cases
from parqlb.errors import Notice

pytestmark = pytest.mark.filterwarnings("ignore::parqlb.ResolutionWarning")

# In natural units the levels are at ±√(2bn + m²), and a column holds one state of each.
DECK = """\
[parameters]
quanta = 2
[lattice]
nx = 64
ny = 1
lx = 40
[fields]
b = quanta / 16
[run]
kind = eigenstates
[eigenstates]
energy_range = 0.25, 0.68
"""
SPECTRUM = ["run.kind=spectrum", "spectrum.broadening=0.02", "spectrum.energy_range=0.25,0.68"]
EXACT = 1e-6  # the lattice's error at order 12 and kΔx ≈ 0.4 is below 1e-8


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def run_sweep(folder, *arguments):
    """The cases run in this process, which is much quicker."""

    def run_cases(planned, cases, *_):
        for case in cases:
            (folder / "case.ini").write_text(case.plan["deck_text"])
            command(folder / "case.ini", "--resume", "-o", planned.directory / case.name)

    (folder / "column.ini").write_text(DECK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_command, "run_cases", run_cases)
        return sweep.main([str(folder / "column.ini"), *arguments, "-o", str(folder / "out")])


def state(folder, *arguments):
    (case,), _ = plan_cases(folder / "column.ini", arguments)
    planned = Sweep(folder / "out", [case], [], False, {})
    loaded, (queued,) = Sweep.load(planned.save([case]))  # as a job of SLURM has it
    return loaded.state(queued)


@pytest.fixture(scope="module")
def levels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    assert run_sweep(folder, "parameters.quanta=3,2,$x^$", "model.mass=0,0.1") == 1
    return folder


@pytest.fixture(scope="module")
def spectra(tmp_path_factory):
    """The case quanta = 3 is never run."""
    folder = tmp_path_factory.mktemp("spectra")
    given = [*SPECTRUM, "spectrum.vectors=2", "spectrum.points=(0,0)", "run.valley=K"]
    assert run_sweep(folder, "parameters.quanta=1.5,2,3.5", *given) == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_command, "_run_here", lambda *_: None)
        assert run_sweep(folder, "parameters.quanta=1.5,2,3,3.5", *given) == 75
    return folder, ["parameters.quanta=2,", *given]


def changed(arguments, change):
    key = change.partition("=")[0]
    return [word for word in arguments if not word.startswith(f"{key}=")] + [change]


def test_the_tables_have_the_levels_of_eigenstates(levels):
    rows = read_csv(levels / "out" / "results.csv")
    assert not {"xi", "E1", "final_time"} & set(rows[0])
    peaks = read_csv(levels / "out" / "peaks.csv")
    for row in rows[:4]:
        exact = np.sqrt(int(row["parameters.quanta"]) / 8 + float(row["model.mass"]) ** 2)
        for valley in ("K", "Kp"):
            own = [p for p in peaks if (p["run"], p["valley"]) == (row["run"], valley)]
            assert min(abs(float(peak["energy"]) - exact) for peak in own) < EXACT
            assert row[f"peak1_{valley}"] == own[0]["energy"]
            assert int(row[f"states_{valley}"]) == sum(int(peak["states"]) for peak in own)
    assert [row["status"] for row in rows[4:]] == ["failed"] * 2


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([], (FINISHED, "")),
        (["eigenstates.energy_range=0,1"], (STALE, "eigenstates.energy_range")),
        (SPECTRUM, (STALE, "run.kind")),
        (["run.kind=evolution", "initial.kind=point", "run.time=1"], (STALE, "run.kind")),
    ],
)
def test_eigenstates_with_other_settings_are_stale(levels, changes, expected):
    status, reason = state(levels, "parameters.quanta=2,", "model.mass=0,", *changes)
    assert (status, reason.rpartition(" ")[2]) == expected


@pytest.mark.slow
def test_a_sweep_may_vary_the_kind(tmp_path):
    """The cases run as processes. Each kind passes over the keys of the others."""
    (tmp_path / "column.ini").write_text(DECK)
    arguments = ["run.kind=evolution,eigenstates", "initial.kind=point", "run.time=300"]
    assert sweep.main([str(tmp_path / "column.ini"), *arguments, "-o", str(tmp_path)]) == 0
    evolution, states = read_csv(tmp_path / "results.csv")
    assert evolution["final_time"] and not evolution["states"]
    assert states["states"] and not states["final_time"]

    output = tmp_path / "all.csv"
    assert gather.main([str(tmp_path), "-o", str(output)]) == 0
    lines = [line for line in read_csv(output) if line["run.kind"] == "eigenstates"]
    found = parqlb.open_run(tmp_path / "kind=eigenstates").results
    assert [float(line["energy"]) for line in lines] == found.energy.tolist()
    with h5py.File(tmp_path / "gathered.h5") as file:
        assert "autocorrelation" in file["runs/0"] and "psi" not in file["runs/1"]
        np.testing.assert_array_equal(file["runs/1/position"], found.position)


def test_a_key_that_none_of_the_swept_kinds_has_is_refused(tmp_path, capsys):
    assert run_sweep(tmp_path, "run.kind=eigenstates,", "run.time=3") == 2
    assert "run.time: cannot be used here" in capsys.readouterr().err


def test_gather_tells_the_results_of_a_run_from_a_file_of_that_name(levels, tmp_path, capsys):
    runs = shutil.copytree(levels / "out", tmp_path / "runs")
    (runs / "gathered.h5").rename(runs / "results.h5")
    (runs / "mass=0,quanta=2" / "results.h5").write_bytes(b"cut short")
    assert gather.main([str(runs), "-o", str(tmp_path / "all.h5")]) == 1
    assert "mass=0,quanta=2" in capsys.readouterr().err
    with h5py.File(tmp_path / "all.h5") as file:
        assert len(file["runs"]) == 3


def test_a_column_has_a_curve_for_each_value_of_the_other_key(levels):
    with pytest.warns(Notice, match="leave out 2 of the 6 cases"):
        figure = parqlb.plot_sweep(levels / "out", levels / "a.svg", what="PEAK1_K", against="mass")
    (axes,) = figure.axes
    assert [curve.get_label() for curve in axes.containers] == ["quanta = 3", "quanta = 2"]
    assert "ħv_F" in axes.get_xlabel() and "ħv_F" in axes.get_ylabel()
    rows = read_csv(levels / "out" / "results.csv")[2:4]
    line, _, (bars,) = axes.containers[1]
    assert line.get_xydata().tolist() == [
        [float(r["model.mass"]), float(r["peak1_K"])] for r in rows
    ]
    lengths = [np.ptp(bar[:, 1]) for bar in bars.get_segments()]
    assert lengths == pytest.approx([2 * float(row["peak1_K_error"]) for row in rows], abs=1e-15)


@pytest.mark.filterwarnings("ignore::parqlb.errors.Notice")
def test_the_fan_of_levels_lies_along_b(levels):
    (axes,) = parqlb.plot_sweep(levels / "out", only={"mass": 0}, valley="Kp").axes
    ((line, _, _),) = axes.containers
    for b in (2 / 16, 3 / 16):
        assert np.abs(line.get_xydata() - (b, np.sqrt(2 * b))).max(axis=1).min() < EXACT


def test_the_command_draws_a_few_pictures_and_takes_no_text_for_mathtext(levels, tmp_path):
    words = [str(levels / "out"), "--against", "quanta", "-o", str(tmp_path), "--format", "svg"]
    assert plot.main(words) == 0  # a tick is the user's $x^$, which mathtext would refuse
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fan.svg", "states.svg"]
    assert "Number of states against" in (tmp_path / "states.svg").read_text("utf-8")
    assert plot.main([str(levels / "out"), "mass=0", "-o", str(tmp_path / "one.svg")]) == 0
    assert "evels against magnetic field" in (tmp_path / "one.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["xi"], "choose from fan, states, states_K, states_Kp, peak1_K"),
        (["--against", "nx"], "parameters.quanta, model.mass"),
        (["model.mass=7"], "choose one of 0, 0.1"),
        (["quanta=$x^$"], "has finished"),
        (["states", "--valley", "K"], "is for the fan"),
        (["--time", "3"], "--time: has no meaning"),
        (["fan", "--energy-range", "5", "6"], "at those energies"),
    ],
)
def test_a_picture_that_cannot_be_drawn_names_the_cause(levels, capsys, words, cause):
    assert plot.main([str(levels / "out"), *words]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("spectrum.broadening=1/50", FINISHED),
        ("spectrum.vectors=3", UNFINISHED),
        ("spectrum.broadening=0.03", UNFINISHED),
        ("spectrum.energy_range=0,0.5", UNFINISHED),
        ("spectrum.energy_range=", UNFINISHED),
        ("spectrum.vectors=1", STALE),
        ("spectrum.broadening=0.01", STALE),
        ("spectrum.seed=1", STALE),
    ],
)
def test_a_spectrum_is_resumed_unless_it_is_stale(spectra, tmp_path, change, expected):
    folder, arguments = shutil.copytree(spectra[0], tmp_path / "copy"), changed(spectra[1], change)
    status, reason = state(folder, *arguments)
    assert status == expected
    assert (change.partition("=")[0] in reason) == (status == STALE)
    assert run_sweep(folder, *arguments) == (2 if status == STALE else 0)


@pytest.mark.slow
def test_a_whole_basis_is_finished_and_counts_as_the_eigenstates_do(tmp_path):
    arguments = ["run.kind=spectrum,eigenstates", "lattice.nx=16", "lattice.lx=10"]
    arguments += ["spectrum.broadening=0.04", "spectrum.energy_range=0.3,0.95"]
    arguments += ["eigenstates.energy_range=0.3,0.95", "parameters.quanta=1e-9"]
    assert run_sweep(tmp_path, *arguments, "spectrum.vectors=99") == 0
    assert run_sweep(tmp_path, *arguments, "spectrum.vectors=32") == 0
    # A ring has two states of each valley at 2π/lx. Its faint field saves compiling a kernel.
    spectrum, states = read_csv(tmp_path / "out" / "results.csv")
    assert (states["states"], states["states_Kp"]) == ("4", "2")
    for name, exact in (("states", 4), ("peak1_Kp_states", 2), ("peak1_K", 2 * np.pi / 10)):
        assert abs(float(spectrum[name]) - exact) < float(spectrum[f"{name}_error"]) < 1e-3


@pytest.mark.slow
def test_the_fan_of_spectra_has_a_strip_for_each_run_and_a_gap_for_the_rest(spectra):
    directory = spectra[0] / "out"
    with pytest.warns(Notice, match="quanta=3: not started"):
        meshes = parqlb.plot_sweep(directory).axes[0].collections
    sides = [16 * mesh.get_coordinates()[0, [0, -1], 0] for mesh in meshes]
    np.testing.assert_allclose(sides, [(1.25, 1.75), (1.75, 2.5), (3.25, 3.75)])
    found = parqlb.open_run(directory / "quanta=2").results
    np.testing.assert_array_equal(meshes[1].get_array()[:, -1], found.dos[0])  # beside the gap
    with h5py.File(directory / "gathered.h5") as file:
        assert not {"moments", "ldos_moments", "ldos_map"} & set(file["runs/1"])


HALL = "run.kind=conductivity lattice.nx=8 lattice.ny=8 lattice.lx=sqrt(32*pi)"
HALL += " lattice.boundary=magnetic conductivity.broadening=0.03"
HALL += " conductivity.vectors=128 conductivity.energy_range=0.1,0.4"


def test_a_sweep_of_conductivities_lists_and_draws_the_resistivities(tmp_path, capsys):
    """`quanta` is that of this box, so two electrons have the filling 2 / quanta."""
    arguments = [*HALL.split(), "conductivity.density=2/(32*pi)"]
    assert run_sweep(tmp_path, "parameters.quanta=1,2", *arguments) == 0
    assert "rho_xy_error" in capsys.readouterr().out
    for row, expected in zip(read_csv(tmp_path / "out/results.csv"), (0.5, 1), strict=True):
        assert abs(float(row["rho_xy"]) - expected) < float(row["rho_xy_error"]) < 1e-3
    assert plot.main([str(tmp_path / "out")]) == 0
    assert {"rho_xx.png", "rho_xy.png"} <= {path.name for path in tmp_path.glob("out/plots/*")}
    assert gather.main([str(tmp_path / "out"), "-o", str(tmp_path / "all.csv")]) == 0
    heads = (tmp_path / "all.csv").read_text(encoding="utf-8-sig").partition("\n")[0].split(",")
    assert {"rho_xy", "main_rho_xy"} < set(heads) and len(heads) == len(set(heads))

    for change, expected in {
        "conductivity.vectors=999": FINISHED,
        "conductivity.energy_range=0.2,0.3": UNFINISHED,
        "conductivity.temperature=0.01": STALE,
        "conductivity.vectors=5": STALE,
        "conductivity.broadening=0.04": STALE,
    }.items():
        assert state(tmp_path, "parameters.quanta=2,", *changed(arguments, change))[0] == expected
