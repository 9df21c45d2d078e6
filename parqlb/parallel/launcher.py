"""What the launcher says it started, to catch N processes that each think they are rank 0."""

import os
import sys

from parqlb.errors import RunError

# (size, rank) variables. The first pair that is set wins: mpirun inside a SLURM job starts its
# helpers with srun, so the step's task count is then not the number of ranks.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class LauncherError(RunError):
    """The launcher's processes did not form one MPI world."""


def started_copies() -> int:
    """How many processes the launcher says it started, or 0 if there is no launcher."""
    return _count(_variables()[0])


def is_first_copy() -> bool:
    """Whether this is the launcher's rank 0, or was started without one. Needs no MPI."""
    return _count(_variables()[1]) == 0


def check_launcher(world_size: int, library: str | None) -> None:
    """Raise if this process is alone although several were started. `library` None is no MPI."""
    size_name, started = _variables()[0], started_copies()
    if world_size > 1 or started <= 1:
        return
    if library is None:
        cause = "mpi4py could not load an MPI library"
        remedy = "Load your site's MPI module, or run `pip install mpich` and use its mpirun."
    else:
        cause = f"the launcher does not belong to the MPI that mpi4py loaded ({library})"
        remedy = (
            f"Use that library's own mpirun (pip puts it in {os.path.dirname(sys.executable)}), "
            "or `srun --mpi=pmi2` for MPICH and `srun --mpi=pmix` for Open MPI."
        )
    raise LauncherError(
        f"{started} processes were started ({size_name}={started}), but each is rank 0 of 1: "
        f"{cause}. {remedy} If you meant to run one process, unset {size_name}."
    )


def _variables() -> tuple[str, str]:
    return next((pair for pair in _VARIABLES if pair[0] in os.environ), ("", ""))


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
