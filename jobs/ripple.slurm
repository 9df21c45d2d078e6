#!/usr/bin/env bash
# One run: the rippled sheet, then its Landau levels and spectrum.
#   jobs/submit jobs/ripple.slurm [section.key=value ...]
#SBATCH --job-name=ripple
#SBATCH --ntasks=4
#SBATCH --time=00:15:00
#SBATCH --signal=USR1@60
set -eo pipefail

# shellcheck source=jobs/site.sh
source "${PARQLB_JOBS:-jobs}/site.sh"

run=${RUN:-runs/ripple}
run_within_job "$checkout/inputs/ripple.ini" "$@" -o "$run"
"$python" "$checkout/tools/landau_levels.py" "$run" --plot "$run/spectrum.png"
