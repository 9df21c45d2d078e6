#!/usr/bin/env bash
# A run of any length: each job ends with a checkpoint and requeues itself, until the run is done.
#   jobs/submit jobs/requeue.slurm DECK [section.key=value ...] [-o DIR] [--overwrite]
# `scancel --signal=USR1 JOB` makes it checkpoint and requeue now; a plain `scancel` ends it.
#SBATCH --job-name=parqlb
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail

# shellcheck source=jobs/site.sh
source "${PARQLB_JOBS:-jobs}/site.sh"

restarts=${SLURM_RESTART_COUNT:-0}
max_restarts=${MAX_RESTARTS:-100}
(($#)) || set -- "$checkout/inputs/ripple.ini"

status=0
run_within_job "$@" || status=$?

# The second status is SIGUSR1 arriving before Python has started.
if ((status == 75 || status == 128 + $(kill -l USR1))); then
    if ((restarts < max_restarts)); then
        echo "requeueing job $SLURM_JOB_ID, restart $((restarts + 1))"
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
    echo "not finished after $restarts restarts: submit the job again to continue" >&2
fi
exit "$status"
