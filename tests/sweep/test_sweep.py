import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from exact_levels import ripple
from launch import INPUTS, ROOT, environment, python_command, tool

from parqlb import open_run, plot_sweep
from parqlb.cli import gather, sweep

CASES = ["parameters.a0=0:5:5,50", "lattice.ny=1"]  # the last is too steep for the model
GOOD_CASES = ["parameters.a0=0,5", "lattice.ny=1"]
OUTPUT = "it's 100% $HOME"


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def run_sweep(folder, *arguments):
    return sweep.main([str(folder / "ripple.ini"), *arguments, "-o", str(folder / OUTPUT)])


def files_of_cases(folder):
    return {path: path.stat().st_mtime_ns for path in (folder / OUTPUT).glob("a0=*/*")}


@pytest.fixture(scope="module")
def first_sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    shutil.copy(INPUTS / "ripple.ini", folder)
    tool("sweep", "ripple.ini", *CASES, "-o", OUTPUT, cwd=folder, status=1)
    return folder


@pytest.fixture
def folder(first_sweep, tmp_path):
    return shutil.copytree(first_sweep, tmp_path / "copy")


def test_the_table_has_the_levels_and_the_failure(folder):
    flat, rippled, failed = read_csv(folder / OUTPUT / "results.csv")
    for row, exact in ((flat, ripple(5, 0)), (rippled, ripple(5, 5))):
        assert row["status"] == "finished"
        assert float(row["xi"]) == pytest.approx(exact.xi, rel=2e-3)
        assert [float(row[f"E{n}"]) for n in range(1, 11)] == pytest.approx(exact.levels, rel=2e-3)
    assert (failed["parameters.a0"], failed["status"], failed["xi"]) == ("50", "failed", "")
    assert "too steep" in failed["note"]


@pytest.mark.filterwarnings("ignore::parqlb.errors.Notice")
def test_xi_is_drawn_against_the_swept_key(first_sweep):
    a0, xi = plot_sweep(first_sweep / OUTPUT, what="xi").axes[0].lines[0].get_xydata().T
    assert a0.tolist() == [0, 5, 50]
    assert xi == pytest.approx([1, ripple().xi, np.nan], rel=2e-3, nan_ok=True)


def test_a_rerun_skips_finished_cases_however_the_deck_is_spelt(folder):
    before, deck = files_of_cases(folder), folder / "ripple.ini"
    deck.write_text(deck.read_text().replace("b = 0.01", "B = 1e-2"))
    assert run_sweep(folder, "lattice.ny=1", "parameters.a0=5.0,0") == 0
    assert files_of_cases(folder) == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("fields.b=0.02", "fields.b"),
        ("run.time=10", "beyond"),
        ("output.snapshot_every=500", "snapshots"),
    ],
)
def test_stale_cases_are_neither_reported_nor_lost(folder, capsys, change, cause):
    before = files_of_cases(folder)
    assert run_sweep(folder, *GOOD_CASES, change) == 2
    assert cause in capsys.readouterr().err
    assert files_of_cases(folder) == before


def test_overwrite_redoes_the_cases_of_a_changed_deck(folder):
    deck = folder / "ripple.ini"
    deck.write_text(deck.read_text().replace("k0 = 5", "k0 = 2"))
    assert run_sweep(folder, "parameters.a0=5,", "lattice.ny=1", "--overwrite") == 0
    (row,) = read_csv(folder / OUTPUT / "results.csv")
    assert float(row["xi"]) == pytest.approx(ripple(5, 2).xi, rel=2e-3)


def test_a_longer_time_extends_the_cases_also_on_more_ranks(folder):
    arguments = ["parameters.a0=5,", "lattice.ny=1", "run.time=1010", "--ranks", "2"]
    assert run_sweep(folder, *arguments) == 0
    log = (folder / OUTPUT / "a0=5" / "log.txt").read_text()
    assert "on 2 ranks" in log and "resuming from step 2560" in log
    assert float(read_csv(folder / OUTPUT / "results.csv")[0]["final_time"]) >= 1010


@pytest.mark.slow
def test_a_signal_stops_the_sweep_and_a_rerun_resumes_it(tmp_path):
    arguments = [
        INPUTS / "ripple.ini",
        "parameters.a0=4,5",
        "lattice.ny=1",
        "-j",
        1,
        "-o",
        tmp_path,
    ]
    command = python_command(ROOT / "tools" / "sweep.py", *arguments, "run.steps=1e9")
    with subprocess.Popen(command, env=environment(), stdin=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 240
        while not (tmp_path / "a0=4" / "series.h5").exists() and time.monotonic() < deadline:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        assert process.wait(240) == 75
    statuses = [row["status"] for row in read_csv(tmp_path / "results.csv")]
    assert statuses == ["unfinished", "not started"]

    step = open_run(tmp_path / "a0=4").attributes["step"]
    assert sweep.main([*map(str, arguments), f"run.steps={step + 2}"]) == 0
    assert step == 0 or f"resuming from step {step}" in (tmp_path / "a0=4" / "log.txt").read_text()


def test_a_mistake_in_every_case_writes_nothing(tmp_path, capsys):
    shutil.copy(INPUTS / "ripple.ini", tmp_path)
    assert run_sweep(tmp_path, "parameters.a1=1,2") == 2
    assert "no such parameter" in capsys.readouterr().err
    assert run_sweep(tmp_path, "lattice.nx=64,-1", "--check") == 2
    assert "lattice.nx: must be 1 or more" in capsys.readouterr().out
    assert not (tmp_path / OUTPUT).exists()


def test_a_value_cannot_become_a_spreadsheet_formula(folder):
    assert run_sweep(folder, "parameters.a0=0,=1+1,-2*q,@x", "lattice.ny=1") == 1
    values = [row["parameters.a0"] for row in read_csv(folder / OUTPUT / "results.csv")]
    assert values == ["0", "'=1+1", "'-2*q", "'@x"]


@pytest.mark.slow
def test_slurm_jobs_run_the_deck_as_it_was_submitted(folder, monkeypatch):
    programs, calls = folder / "bin", folder / "calls"
    programs.mkdir()
    record = f"print(json.dumps(sys.argv[1:]), file=open({str(calls)!r}, 'a'))"
    (programs / "record.py").write_text(f"import json, sys; {record}; print(7)")
    (programs / "sbatch").write_text('#!/bin/sh\nexec "$PYTHON" "${0%/*}/record.py" "$@"\n')
    (programs / "srun").write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    for name in ("sbatch", "srun"):
        (programs / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{programs}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHON", sys.executable)

    arguments = ["parameters.a0=0,-5", "lattice.ny=1", "--slurm", "--sbatch=--time=9"]
    assert run_sweep(folder, *arguments) == 0
    (folder / "ripple.ini").unlink()
    array, after = map(json.loads, calls.read_text().splitlines())
    assert {"--array=0-0", "--time=9"} <= set(array) and "--dependency=afterany:7" in after
    for job in (array, after):
        script = job[-1].removeprefix("--wrap=")
        subprocess.run(["sh", "-c", script], env=environment(SLURM_ARRAY_TASK_ID="0"), check=True)
    row = read_csv(folder / OUTPUT / "results.csv")[1]
    assert row["parameters.a0"] == "-5"
    assert float(row["xi"]) == pytest.approx(ripple().xi, rel=2e-3)


def test_gather_to_hdf5_keeps_each_series_and_what_tells_the_runs_apart(folder):
    output = folder / "all.h5"
    assert gather.main([*map(str, sorted((folder / OUTPUT).iterdir())), "-o", str(output)]) == 0
    with h5py.File(output) as file:
        table = file["table"]
        assert [name for name in table if "." in name] == ["parameters.a0"]
        assert table["parameters.a0"][:].tolist() == [0, 5]
        assert table["xi"][:] == pytest.approx([1, ripple().xi], rel=2e-3)
        for name, values in open_run(folder / OUTPUT / "a0=5").series.items():
            np.testing.assert_array_equal(file["runs/1"][name], values)


def test_gather_to_csv_loses_no_digit(folder):
    tool("gather", OUTPUT, "-o", "all.csv", "--table", "table.csv", cwd=folder)
    rows = [row for row in read_csv(folder / "all.csv") if row["parameters.a0"] == "5"]
    found = [complex(float(r["autocorrelation_re"]), float(r["autocorrelation_im"])) for r in rows]
    assert found == open_run(folder / OUTPUT / "a0=5").series["autocorrelation"].tolist()
    assert rows[0]["xi"] == read_csv(folder / "table.csv")[1]["xi"] != ""


def test_gather_reports_a_damaged_run_and_keeps_the_others(folder, capsys):
    (folder / OUTPUT / "a0=0" / "series.h5").write_bytes(b"cut short")
    assert gather.main([str(folder / OUTPUT), "-o", str(folder / "all.h5")]) == 1
    assert "a0=0" in capsys.readouterr().err
    with h5py.File(folder / "all.h5") as file:
        assert len(file["runs"]) == 1


def test_gather_refuses_to_replace_a_result_or_to_miss_a_run(folder):
    before, run = files_of_cases(folder), folder / OUTPUT / "a0=5"
    assert gather.main([str(run), "-o", str(run / "final.h5")]) == 2
    assert gather.main([str(run), str(folder / "misspelt"), "-o", str(folder / "all.h5")]) == 2
    assert files_of_cases(folder) == before


def test_a_sweep_reports_every_peak_and_what_left(tmp_path, capsys):
    """A ring without a field has the levels 2πk/lx, and no ladder. Each absorber takes half."""
    deck = tmp_path / "ring.ini"
    deck.write_text(
        "[lattice]\nnx = 256\nny = 1\nlx = 100\n"
        "[initial]\npsi1 = exp(-x**2/200)\n[run]\ntime = 600\n"
    )
    assert sweep.main([str(deck), "lattice.boundary=periodic,absorbing", "-o", str(tmp_path)]) == 0
    ring, opened = read_csv(tmp_path / "results.csv")
    assert (ring["xi"], ring["absorbed_+x"]) == ("", "")
    assert "no magnetic field" in ring["level_notes"]
    assert [float(opened[f"absorbed_{edge}"]) for edge in ("-x", "+x")] == pytest.approx(
        [0.5] * 2, abs=0.01
    )
    assert "absorber is too thin" in opened["warnings"]
    assert "absorbed_+x" in capsys.readouterr().out

    peaks = [row for row in read_csv(tmp_path / "peaks.csv") if row["run"] == ring["run"]]
    exact = 2 * np.pi / 100 * np.arange(-4, 5)
    assert [float(row["energy"]) for row in peaks] == pytest.approx(exact, abs=1e-5)
    assert json.loads(ring["peaks"]) == pytest.approx(exact, abs=1e-5)
    assert {(row["n"], row["valley"]) for row in peaks} == {("", "K")}
    with h5py.File(tmp_path / "gathered.h5") as file:
        assert file["peaks/energy"][:9] == pytest.approx(exact, abs=1e-5)
