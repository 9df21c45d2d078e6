#!/usr/bin/env bash
# A sweep: checks the cases, submits the unfinished ones as an array, and after it a job that
# gathers the results. The same command again resumes whatever ran out of time.
#   jobs/submit jobs/sweep.slurm DECK section.key=VALUES ... [-o DIR] [--ranks N] [--jobs N]
# It takes seconds, so it may also be run as it is on a login node.
#SBATCH --job-name=submit-sweep
#SBATCH --ntasks=1
#SBATCH --time=00:05:00
set -eo pipefail

# shellcheck source=jobs/site.sh
source "${PARQLB_JOBS:-jobs}/site.sh"

(($#)) || set -- "$checkout/inputs/ripple.ini" parameters.a0=0:10:1
"$python" "$checkout/tools/sweep.py" --slurm --launcher="${launch[*]}" \
    --sbatch="--time=${CASE_TIME:-01:00:00}" "$@"
