# shellcheck shell=bash
# Sourced by each script of CI: strict mode, the checkout as the directory, and a scratch folder.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' INT TERM

export OPENBLAS_NUM_THREADS=1
export UCX_NET_DEVICES=lo
export MPIR_CVAR_ENABLE_HEAVY_YIELD=1 # there are more ranks than cores
unset PYTHONDONTWRITEBYTECODE         # or each process compiles what it imports

step() { printf '\n== %s (%s, after %d s)\n' "$1" "${0##*/}" "$SECONDS"; }

fail() {
    echo "FAILED: $1" >&2
    exit 1
}

# await WHAT SECONDS COMMAND...
await() {
    local deadline=$((SECONDS + $2))
    until "${@:3}" 2>/dev/null; do
        ((SECONDS < deadline)) || fail "waited $2 s for $1"
        sleep 0.2
    done
}

# side_by_side COMMAND... runs them all at once, each to its end, and fails if any does.
# The first prints as it goes, and the others afterwards.
side_by_side() {
    local commands=("$@") pids=() failed=() i
    for i in "${!commands[@]}"; do
        (
            trap - INT QUIT # a job in the background would ignore them
            ((i == 0)) || exec &>"$scratch/beside-$i.log"
            step "${commands[i]}"
            eval "${commands[i]}"
        ) &
        pids+=($!)
    done
    for i in "${!commands[@]}"; do
        wait "${pids[i]}" || failed+=("'${commands[i]}'")
        ((i == 0)) || cat "$scratch/beside-$i.log"
    done
    ((${#failed[@]} == 0)) || fail "${failed[*]}"
}

# Install the Debian packages that are missing, and start none of their daemons.
need_packages() {
    local package missing=() as_root=() policy=/usr/sbin/policy-rc.d
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    (
        if [[ ! -e $policy ]]; then
            trap '"${as_root[@]}" rm -f "$policy"' EXIT
            printf '#!/bin/sh\nexit 101\n' >"$scratch/policy"
            "${as_root[@]}" install "$scratch/policy" "$policy"
        fi
        apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq
            -o Acquire::Retries=3 -o DPkg::Lock::Timeout=120)
        "${apt[@]}" update || echo "apt-get update failed; trying the lists at hand" >&2
        "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >"$scratch/apt.log" 2>&1 ||
            { cat "$scratch/apt.log" && fail "cannot install ${missing[*]}"; }
    )
}

# Run a command in a network namespace that has only a loopback device, since mpirun and srun
# listen on every interface they find. Where that is not allowed, only our own settings hold.
on_loopback() {
    # getaddrinfo gives SLURM no IPv4 address at all while 127.0.0.1 is the only one configured.
    local enter='ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost'
    if unshare --net --uts --mount sh -c "$enter" 2>/dev/null; then
        PARQLB_CI_NAMESPACES=1 unshare --net --uts --mount sh -c "$enter"' && exec "$@"' sh "$@"
    else
        echo "cannot make a network namespace: running without one"
        "$@"
    fi
}

# Run the rest of the calling script on loopback. `is_restarted` tells the second pass.
restart_on_loopback() {
    is_restarted && return
    PARQLB_CI_RESTARTED=1 on_loopback bash ".ci/${0##*/}"
    exit
}

has_own_namespaces() { [[ -n ${PARQLB_CI_NAMESPACES:-} ]]; }

is_restarted() { [[ -n ${PARQLB_CI_RESTARTED:-} ]]; }

same_run() { "$checkout/.venv/bin/python" "$checkout/.ci/same_run.py" "$@"; }
