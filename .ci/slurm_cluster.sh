# shellcheck shell=bash
# A one-node SLURM cluster on loopback, with its own key, ports and files, for .ci/slurm.

daemons=()

# start_cluster DIRECTORY
start_cluster() {
    local home=$1 host user ports
    host=$(hostname -s) user=$(id -un)
    mkdir -p "$home/state" "$home/spool"
    read -ra ports < <(python3 -c 'import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in held))')

    export SLURM_CONF=$home/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$user
SlurmdUser=$user
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
NodeName=$host NodeAddr=127.0.0.1 CPUs=4
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF

    (umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
    # --force: munged objects to a socket in a folder that other users cannot enter.
    munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
        --pid-file="$home/munged.pid" --seed-file="$home/munge.seed" &>"$home/munged.log" &
    daemons+=($!)
    await "munged" 30 test -S "$home/munge.socket"
    slurmctld -D &>"$home/slurmctld.log" &
    daemons+=($!)
    slurmd -D -N "$host" &>"$home/slurmd.log" &
    daemons+=($!)
    await "an idle node" 60 node_is_idle
}

stop_cluster() {
    ((${#daemons[@]})) || return 0
    timeout 20 scancel --partition=debug || true
    (await "the last job to end" 40 queue_is_empty) || true
    # SIGKILL, because slurmd waits for its steps, and no state here is worth saving.
    kill -KILL "${daemons[@]}" 2>/dev/null || true
    wait "${daemons[@]}" 2>/dev/null || true
}

# await WHAT SECONDS COMMAND...
await() {
    local deadline=$((SECONDS + $2))
    until "${@:3}" 2>/dev/null; do
        ((SECONDS < deadline)) || fail "waited $2 s for $1"
        sleep 0.2
    done
}

node_is_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

queue_is_empty() {
    local queue
    queue=$(squeue --noheader) && [[ -z $queue ]]
}

listens_on_loopback_only() {
    local pid
    for pid in "${daemons[@]}"; do
        ss --no-header --listening --tcp --numeric --processes |
            awk -v own="pid=$pid," 'index($0, own) && $4 !~ /^127\./ { print; bad = 1 } END { exit bad }' ||
            return
    done
}
