"""What jobs/submit hands to sbatch. .ci/slurm submits the scripts to a real one."""

import os
import re
import shutil
import subprocess

import pytest
from launch import ROOT

PROGRAMS = {
    "sbatch": 'printf "%s\\n" "$@"; for w; do case $w in *.slurm) cp "$w" submitted;; esac; done',
    "sinfo": 'case $* in *mixed*) seq 2;; *%P) echo "all*";; *%X) echo 2;; *) echo 6;; esac',
    "srun": 'echo "srun exports $SLURM_EXPORT_ENV, PMI_SIZE=$PMI_SIZE"; printf "%s\\n" "$@"',
    "squeue": "echo 10:00",
    "my python": "true",
}


@pytest.fixture
def submit(tmp_path):
    jobs = shutil.copytree(ROOT / "jobs", tmp_path / "it's a $clone, 100%" / "jobs")
    for name, text in PROGRAMS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def run(options, script="ripple", *arguments, status=0, **variables):
        variables |= {"PARQLB_PYTHON": str(tmp_path / "my python"), "TMPDIR": str(tmp_path)}
        command = [jobs / "submit", *options.split(), jobs / f"{script}.slurm", *arguments]
        result = in_folder(tmp_path, command, **variables)
        assert result.returncode == status, result.stderr
        assert not list(tmp_path.glob("tmp.*"))
        return result

    return run


def in_folder(folder, command, **variables):
    variables["PATH"] = f"{folder}{os.pathsep}{os.defpath}"
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


def tasks_of(words, script):
    """sbatch's rule: the last --ntasks, or else the nodes times the last --ntasks-per-node."""
    text = " ".join([*re.findall(r"^#SBATCH(.*)", script, re.MULTILINE), *words.split()])

    def last(names, default):
        return int([default, *re.findall(rf" (?:{names})[= ]?(\d+)", text)][-1])

    return last("--ntasks|-n", 0) or last("--nodes|-N", 1) * last("--n?tasks-per-node", 1)


@pytest.mark.parametrize(
    ("options", "script", "tasks"),
    [
        ("", "ripple", 4),
        ("--ntasks=64", "ripple", 64),
        ("-N 2 --ntasks-per-node 4 -n 6", "ripple", 6),
        ("--nodes=2 --ntasks-per-node=4", "ripple", 8),
        ("-N3 --tasks-per-node 4", "requeue", 12),
        ("-N 2 --ntasks-per-node=1", "scaling", 2),
        ("--ntasks-per-node=16", "ripple", 16),
        ("--ntasks-per-node=2", "ripple", 4),
        ("-N 2", "ripple", 4),
        ("-N 8", "ripple", 8),
        ("-N 2 --ntasks-per-socket=3", "ripple", 12),
        ("-N 2 --sockets-per-node=4 --ntasks-per-socket=3", "ripple", 24),
        ("-N 2 --ntasks-per-core=1", "ripple", 24),
        ("--ntasks-per-core=1", "ripple", 4),
    ],
)
def test_a_job_gets_the_tasks_that_are_asked_for(submit, tmp_path, options, script, tasks):
    assert tasks_of(submit(options, script).stdout, (tmp_path / "submitted").read_text()) == tasks


def test_variables_ask_as_options_do_and_give_way_to_them(submit, tmp_path):
    words = submit("-N 3", SBATCH_NODES="2", SBATCH_NTASKS_PER_NODE="5").stdout
    assert tasks_of(words, (tmp_path / "submitted").read_text()) == 15


def test_nodes_of_several_kinds_need_a_number(submit):
    assert "--ntasks-per-node" in submit("-p mixed -N 2 --ntasks-per-socket=3", status=2).stderr


def test_the_scripts_arguments_are_not_read_as_options(submit):
    arguments = ["-N", "9", "a b", "$(x)", "*"]
    script, *passed = submit("", "ripple", *arguments).stdout.splitlines()
    assert script.endswith("/ripple.slurm") and passed == arguments


def test_a_job_that_is_passed_no_variables_finds_the_clone_and_passes_its_own_on(submit, tmp_path):
    submit("--export=NONE", "requeue")
    job = in_folder(tmp_path, ["bash", "submitted"], SLURM_EXPORT_ENV="NONE", PMI_SIZE="2")
    lines = job.stdout.splitlines()
    assert lines[:1] == ["srun exports ALL, PMI_SIZE="], job.stderr
    assert str(tmp_path / "my python") in lines
    assert lines[-1].endswith("it's a $clone, 100%/inputs/ripple.ini")


def test_plain_sbatch_does_not_leave_places_idle_in_silence(submit, tmp_path):
    submit("", "requeue")
    layout = {"SLURM_NTASKS": "4", "SLURM_JOB_NUM_NODES": "2", "SLURM_NTASKS_PER_NODE": "4"}
    assert "--ntasks=8" in in_folder(tmp_path, ["bash", "submitted"], **layout).stderr
