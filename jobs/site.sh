# shellcheck shell=bash
# All that differs from one cluster to the next. Every job script reads this file.

# The site's MPI and Python, for example:
# module load openmpi python

# Where jobs go. sbatch reads these, so they apply to what is submitted through jobs/submit.
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# How srun connects the ranks: pmi2 for MPICH and its wheel, pmix for Open MPI.
# `srun --mpi=list` shows what the site has.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}

# MPI-IO hints for large files; docs/cluster.md has more.
# export PARQLB_IO_HINTS=cb_nodes=8,romio_cb_write=enable

# The Python that has parqlb's dependencies: by default the one that `make demo` sets up.
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PARQLB_PYTHON:-$checkout/.venv/bin/python}

# Nothing below needs changing.
if ! command -v "$python" >/dev/null; then
    echo "$python does not exist: run make demo, or name your Python in ${BASH_SOURCE[0]}" >&2
    exit 2
fi
export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# After `sbatch --export=NONE`, srun would drop all that this file sets.
export SLURM_EXPORT_ENV=ALL
# A job submitted from the shell of `srun --pty` would pass for one of that shell's tasks.
unset PMI_FD PMI_JOBID PMI_RANK PMI_SIZE PMIX_NAMESPACE PMIX_RANK "${!PMIX_SERVER_@}" \
    "${!SLURM_STEP@}" "${!SLURM_PTY_@}"

# Ranks that stop with status 75 must not be killed for it, but none may outlive the others long.
launch=(srun --kill-on-bad-exit=0 --wait=120)

# Plain sbatch lets a script's --ntasks overrule the --nodes and --ntasks-per-node that it is given.
warn_of_idle_places() {
    [[ ${SLURM_NTASKS_PER_NODE:-} =~ ^[0-9]+$ && -n ${SLURM_NTASKS:-} ]] || return 0
    local nodes=$SLURM_JOB_NUM_NODES each=$SLURM_NTASKS_PER_NODE
    if ((SLURM_NTASKS < nodes * each)); then
        echo "warning: the job has $SLURM_NTASKS tasks, not $nodes x $each, because --ntasks" \
            "wins over --ntasks-per-node. Give --ntasks=$((nodes * each)) for all" >&2
    fi
}

# Run parqlb on all of the job's tasks. It continues the run in its directory if there is one, and
# stops with a checkpoint and status 75 before the job's time is up.
run_within_job() {
    local argument arguments=() mode=--resume time_left
    for argument; do
        if [[ $argument != --overwrite ]]; then
            arguments+=("$argument")
        elif ((${SLURM_RESTART_COUNT:-0} == 0)); then # a requeued job must keep its own work
            mode=--overwrite
        fi
    done
    warn_of_idle_places
    time_left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%L) || true
    [[ $time_left =~ ^[0-9:-]+$ ]] && arguments=(--wall-time "$time_left" "${arguments[@]}")
    "${launch[@]}" "$python" -m parqlb "$mode" "${arguments[@]}"
}
