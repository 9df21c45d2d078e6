"""Which processes a launcher has started. .ci/slurm tries `srun --pty` itself."""

import os
import shlex
import subprocess
import sys

import pytest
from launch import environment

from parqlb.parallel.launcher import without_launcher

pytestmark = pytest.mark.skipif(not os.path.exists("/proc/self"), reason="needs /proc")

PYTHON = shlex.quote(sys.executable)
COPIES = f"{PYTHON} -Sc 'from parqlb.parallel.launcher import *; print(started_copies())'"
PROMPT = "bash --noprofile --norc"


def in_a_step(task, typed, tasks, pty):
    """What `srun --mpi=pmi2` does for task 0, with nothing at the other end of PMI_FD."""
    variables = {"PMI_FD": "99", "PMI_RANK": "0", "PMI_SIZE": str(tasks), "SLURM_PROCID": "0"}
    variables |= {"SLURM_STEP_NUM_TASKS": str(tasks), "SLURM_STEP_ID": "0"}
    variables |= {"SLURM_PTY_PORT": "1"} if pty else {}
    result = subprocess.run(
        ["sh", "-c", f"export SLURM_TASK_PID=$$; exec {task}"],
        input=f"{typed}\nexit\n",
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def script(line):
    return f"bash -c {shlex.quote(line + '; true')}"


@pytest.mark.parametrize(
    ("task", "typed", "tasks", "pty", "copies"),
    [
        (PROMPT, COPIES, 2, True, 0),
        (PROMPT, script(COPIES), 2, True, 0),
        (script(PROMPT + " -o emacs"), COPIES, 2, True, 0),
        (script(COPIES), "", 1, False, 0),  # so that a script may run twice
        (COPIES, "", 1, False, 1),
        (COPIES, "", 2, True, 2),
        (script(COPIES), "", 2, True, 2),
        (PROMPT, COPIES, 2, False, 2),  # srun gives its input to all tasks
        (PROMPT, f"MPI_LOCALNRANKS=2 {script(COPIES)}", 2, True, 2),  # mpirun at the prompt
        (PROMPT, f"PMI_SIZE=3 {script(COPIES)}", 1, True, 3),
        (PROMPT, f"SLURM_STEP_ID=1 {script(COPIES)}", 2, True, 2),  # srun at the prompt
    ],
    ids=lambda value: str(value).replace(COPIES, "run")[:24],
)
def test_who_counts_as_launched(task, typed, tasks, pty, copies):
    assert in_a_step(task, typed, tasks, pty) == [str(copies)]


def test_a_run_at_the_prompt_is_alone_and_may_still_load_mpi():
    code = "from parqlb.parallel.world import get_world; print(get_world().size)"
    code += "; from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
    assert in_a_step(PROMPT, f"{PYTHON} -c '{code}'", 2, True) == ["1", "1"]


def test_a_users_settings_and_the_jobs_description_outlast_the_launcher():
    kept = ["PMIX_MCA_gds", "OMPI_MCA_btl", "PMI_DEBUG", "SLURM_JOB_ID", "SLURM_RESTART_COUNT"]
    dropped = ["PMI_FD", "PMIX_RANK", "PMIX_SERVER_URI41", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_ID"]
    assert list(without_launcher(dict.fromkeys(kept + dropped, "1"))) == kept
