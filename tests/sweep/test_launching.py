"""What a sweep hands to launchers and to sbatch, and how it stops what they have started."""

import os
import signal
import subprocess
import time

import pytest
from launch import INPUTS, ROOT, environment, python_command

from parqlb.cli import sweep, sweep_rank
from parqlb.cli.sweep.cases import Case, Sweep
from parqlb.cli.sweep.launch import submit
from parqlb.errors import Notice, RunError
from parqlb.parallel.launcher import start_of

SWEEP = [str(INPUTS / "ripple.ini"), "parameters.a0=4,", "lattice.ny=1"]
# Each call is a line of `calls`, whose number is the job's id.
SBATCH = """
for word; do
    case $word in --array=*) last=${word#*-*-*-}; last=${last%%%*};; esac
done
[ "${last:-0}" -lt "$LIMIT" ] || { echo "Invalid job array specification" >&2; exit 1; }
[ "$(wc -l <calls)" -lt "${MOST:-99}" ] || { echo QOSMaxSubmitJobPerUserLimit >&2; exit 1; }
printf '%s\\t' "$@" >>calls; echo >>calls; wc -l <calls
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
        return str(tmp_path / name)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return write


@pytest.fixture
def submitted(program, tmp_path, monkeypatch):
    """The options of each job. In place of Python, a job runs a program that prints its index."""

    def calls(count, limit, settings, jobs=None, options=()):
        (tmp_path / "calls").touch()
        program("sbatch", SBATCH)
        program("scontrol", f"echo '{settings}'")
        program("scancel", 'echo "$@" >cancelled')
        monkeypatch.setenv("LIMIT", str(limit))
        monkeypatch.setattr("sys.executable", program("index", 'echo "$4" "$PYTHONPATH"'))
        cases = [Case(str(i), {}) for i in range(count)]
        submit(Sweep(tmp_path, cases, [], False, {}), cases, 1, jobs, options)
        lines = (tmp_path / "calls").read_text().splitlines()
        return [dict(word.partition("=")[::2] for word in line.split("\t")) for line in lines]

    return calls


@pytest.mark.parametrize(
    ("count", "limit", "settings", "arrays"),
    [
        (1001, 1001, "MaxArraySize            = 1001", 1),
        (2003, 1001, "MaxArraySize            = 1001", 3),
        (9, 4, "MaxArraySize = 99\nSchedulerParameters = bf_continue,max_array_tasks=4", 3),
        (9, 3, "", 5),
    ],
)
def test_every_case_is_in_one_array_and_the_gather_follows_all(
    submitted, count, limit, settings, arrays
):
    *jobs, gather = submitted(count, limit, settings)
    assert len(jobs) == arrays
    assert gather["--dependency"].split(":") == ["afterany", *map(str, range(1, arrays + 1))]
    following = 0
    for job in jobs:
        first, last = map(int, job["--array"].split("-"))
        for task in (first, last):
            only = {"SLURM_ARRAY_TASK_ID": str(task)}  # as under --export=NONE
            printed = subprocess.check_output(["/bin/sh", "-c", job["--wrap"]], env=only, text=True)
            assert printed == f"{following + task - first} {ROOT}\n"
        following += last - first + 1
    assert following == count


def test_the_limit_on_cases_at_a_time_holds_across_arrays(submitted):
    jobs = submitted(7, 3, "MaxArraySize = 3", jobs=2)[:-1]
    assert [job["--array"] for job in jobs] == ["0-2%2", "0-2%2", "0-0%2"]
    assert [job.get("--dependency") for job in jobs] == [None, "afterany:1", "afterany:2"]


def test_tasks_that_no_case_would_use_are_pointed_out(submitted):
    with pytest.warns(Notice, match="--ranks 8"):
        submitted(1, 3, "", options=["-N", "2", "--ntasks-per-node=4"])


def test_a_refused_array_takes_the_earlier_ones_with_it(submitted, tmp_path, monkeypatch):
    monkeypatch.setenv("MOST", "2")
    with pytest.raises(RunError, match=r"QOSMax.*\(1, 2\) are cancelled"):
        submitted(7, 3, "MaxArraySize = 3")
    assert (tmp_path / "cancelled").read_text() == "1 2\n"


def test_a_case_is_unbound_and_knows_nothing_of_the_sweeps_launcher(program, tmp_path, monkeypatch):
    inherited = {"PMI_FD": "9", "PMI_SIZE": "1", "PMIX_RANK": "0", "SLURM_STEP_ID": "0"}
    for name, value in {**inherited, "SLURM_EXPORT_ENV": "NONE"}.items():
        monkeypatch.setenv(name, value)
    assert sweep.main([*SWEEP, "--launcher", program("launch", "env >seen; exit 1")]) == 1
    seen = dict(line.partition("=")[::2] for line in (tmp_path / "seen").read_text().splitlines())
    assert not seen.keys() & inherited.keys()
    assert seen["PRTE_MCA_hwloc_default_binding_policy"] == "none"
    assert seen["OMPI_MCA_hwloc_base_binding_policy"] == "none"
    assert seen["I_MPI_PIN"] == "off"
    assert (seen["SLURM_EXPORT_ENV"], seen["SLURM_OVERLAP"]) == ("ALL", "1")


def test_a_stop_gets_past_a_launcher_that_dies_of_signals(program, tmp_path):
    """Intel's mpirun is such a script. The signal goes to the whole group, as Ctrl-C does."""
    launcher = program("launch", 'shift 2; "$@" & echo $! >pid; mv pid started; wait $!')
    arguments = [*SWEEP, "run.steps=1e7", "--launcher", launcher, "-o", "out"]
    command = python_command(ROOT / "tools" / "sweep.py", *arguments)
    with subprocess.Popen(command, env=environment(), start_new_session=True) as process:
        while not (tmp_path / "started").exists():
            assert process.poll() is None
            time.sleep(0.02)
        rank = int((tmp_path / "started").read_text())
        try:
            os.killpg(process.pid, signal.SIGINT)
            assert process.wait(240) == 75
            assert start_of(rank) is None
        finally:
            if start_of(rank):
                os.kill(rank, signal.SIGKILL)
    assert list(tmp_path.glob("out/a0=4/checkpoints/step_*.h5"))
    assert not list(tmp_path.glob("out/a0=4/.*"))


def test_a_case_does_not_outlive_its_sweep(tmp_path, monkeypatch):
    path = sweep_rank.stop_file(tmp_path)
    assert not sweep_rank._is_to_stop(path)
    monkeypatch.setattr(sweep_rank, "start_of", lambda pid: None)
    assert sweep_rank._is_to_stop(path)
    monkeypatch.setattr("socket.gethostname", lambda: "a node that cannot see the sweep")
    assert not sweep_rank._is_to_stop(path)
