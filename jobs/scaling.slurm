#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... ranks, up to all of the job's tasks.
#   [SIDE=2048] [STEPS=1000] jobs/submit --ntasks=256 --exclusive jobs/scaling.slurm [DECK ...]
# Strong scaling keeps SIDE x SIDE sites in all, weak scaling as many per rank.
#SBATCH --job-name=scaling
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
set -eo pipefail

# shellcheck source=jobs/site.sh
source "${PARQLB_JOBS:-jobs}/site.sh"

side=${SIDE:-2048}
steps=${STEPS:-1000}
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}
warn_of_idle_places
unset SLURM_NTASKS_PER_NODE # each measurement has its own number
study=runs/scaling-$SLURM_JOB_ID
(($#)) || set -- "$checkout/inputs/eggbox.ini" model.scheme=unitary
deck_and_overrides=("$@")

# Print the million site updates per second of RANKS on N x N sites, while stepping.
measure() {
    local ranks=$1 n=$2 log=$study/ranks-$1-side-$2.log
    local nodes=$(((ranks * SLURM_JOB_NUM_NODES + tasks - 1) / tasks))
    if [[ ! -e $log ]]; then
        "${launch[@]}" --nodes="$nodes" --ntasks="$ranks" "$python" -m parqlb \
            "${deck_and_overrides[@]}" "lattice.nx=$n" "lattice.ny=$n" "run.steps=$steps" \
            output.snapshot_every= -o "$study/run" --overwrite >"$log" || return
    fi
    grep -oE '[0-9.e+-]+ million site updates per second' "$log" | tail -n 1 | cut -d ' ' -f 1
}

counts=()
for ((ranks = 1; ranks < tasks; ranks *= 2)); do counts+=("$ranks"); done
counts+=("$tasks")

rm -rf "$study" # left by this job, if it was requeued
mkdir -p "$study"
echo "scaling,ranks,side,million_site_updates_per_second,efficiency" >"$study/scaling.csv"
one_rank=$(measure 1 "$side")
for scaling in strong weak; do
    for ranks in "${counts[@]}"; do
        n=$side
        [[ $scaling == strong ]] || n=$(awk "BEGIN { print int($side * sqrt($ranks) + 0.5) }")
        rate=$(measure "$ranks" "$n")
        efficiency=$(LC_ALL=C awk "BEGIN { printf \"%.3f\", $rate / $ranks / $one_rank }")
        echo "$scaling,$ranks,$n,$rate,$efficiency" >>"$study/scaling.csv"
    done
done
rm -r "${study:?}/run"
cat "$study/scaling.csv"
