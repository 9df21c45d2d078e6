#!/usr/bin/env bash
# One run: the rippled sheet, then its Landau levels and spectrum.
#   jobs/submit jobs/ripple.slurm [section.key=value ...] [-o DIR] [--overwrite]
#SBATCH --job-name=ripple
#SBATCH --ntasks=4
#SBATCH --time=00:15:00
#SBATCH --signal=USR1@60
set -eo pipefail

# shellcheck source=jobs/site.sh
source "${PARQLB_JOBS:-jobs}/site.sh"

run=runs/ripple previous=
for argument; do
    [[ $previous == -o || $previous == --output ]] && run=$argument
    [[ $argument == --output=* ]] && run=${argument#*=}
    previous=$argument
done

run_within_job "$checkout/inputs/ripple.ini" "$@" -o "$run"
"$python" "$checkout/tools/landau_levels.py" "$run" --plot "$run/spectrum.png"
