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

if ((${SLURM_NTASKS:-1} > 1)) && [[ " $*" != *" --ranks"* ]]; then
    echo "warning: this job only submits the cases, and each of them gets one rank." \
        "For more, put --ranks $SLURM_NTASKS after the script's name" >&2
fi
(($#)) || set -- "$checkout/inputs/ripple.ini" parameters.a0=0:10:1
"$python" "$checkout/tools/sweep.py" --slurm --launcher="${launch[*]}" \
    --sbatch="--time=${CASE_TIME:-01:00:00}" "$@"
