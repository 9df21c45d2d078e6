"""The variables with which a sweep starts its cases and its jobs."""

import os
from pathlib import Path

from parqlb.parallel.launcher import without_launcher

# Each mpirun believes that it has the machine to itself, and would bind to the same first cores.
_NO_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # Open MPI 4
    "PRTE_MCA_hwloc_default_binding_policy": "none",  # Open MPI 5
    "I_MPI_PIN": "off",  # Intel MPI
}
# What a user sets, as against what describes the job from which a sweep is submitted.
_KEPT_SLURM_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


def case_environment() -> dict[str, str]:
    """A user's own settings win. A launcher's variables were meant for this process alone."""
    environment = {"OPENBLAS_NUM_THREADS": "1", **_NO_BINDING, **without_launcher(os.environ)}
    environment["PYTHONIOENCODING"] = "utf-8"  # that of a case's log, whatever the locale
    if "SLURM_EXPORT_ENV" in environment:  # after `sbatch --export`, srun would drop all of these
        environment["SLURM_EXPORT_ENV"] = "ALL"
    if "SLURM_STEP_ID" in os.environ:  # mpirun calls srun, which would wait for this step to end
        environment.setdefault("SLURM_OVERLAP", "1")
    if root := checkout():
        known = environment.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [root, known]))
    return environment


def sbatch_environment() -> dict[str, str]:
    return {
        name: value
        for name, value in case_environment().items()
        if not name.startswith("SLURM_") or name.startswith(_KEPT_SLURM_VARIABLES)
    }


def checkout() -> str | None:
    """The clone that this code runs from, which need not be installed."""
    root = Path(__file__).resolve().parents[3]
    return str(root) if (root / "pyproject.toml").exists() else None
