# shellcheck shell=bash
# A SLURM cluster on the hosts of hosts.sh, with its own key, ports and files, for .ci/slurm.

daemons=()

# start_cluster DIRECTORY
# shellcheck disable=SC2154 # hosts.sh sets hosts, addresses and on_host
start_cluster() {
    local home=$1 user ports i
    user=$(id -un)
    mkdir -p "$home/state"
    read -ra ports < <(python3 -c 'import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in held))')

    export SLURM_CONF=$home/slurm.conf
    cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=${hosts[0]}(${addresses[0]})
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$user
SlurmdUser=$user
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool-%n
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
MinJobAge=3600
MaxArraySize=2
$(for i in "${!hosts[@]}"; do
        echo "NodeName=${hosts[i]} NodeAddr=${addresses[i]} Sockets=2 CoresPerSocket=2 ThreadsPerCore=1"
    done)
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF
    # The second host has a fresh /sys, where slurmd could not tell which kind of cgroup there is.
    echo CgroupPlugin=cgroup/v1 >"$home/cgroup.conf"

    (umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
    # --force: munged objects to a socket in a folder that other users cannot enter.
    munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
        --pid-file="$home/munged.pid" --seed-file="$home/munge.seed" &>"$home/munged.log" &
    daemons+=($!)
    await "munged" 30 test -S "$home/munge.socket"
    slurmctld -D &>"$home/slurmctld.log" &
    daemons+=($!)
    for i in "${!hosts[@]}"; do
        mkdir "$home/spool-${hosts[i]}"
        "$on_host" "${hosts[i]}" slurmd -D -N "${hosts[i]}" &>"$home/slurmd-${hosts[i]}.log" &
        daemons+=($!)
    done
    await "idle nodes" 60 nodes_are_idle
}

stop_cluster() {
    ((${#daemons[@]})) || return 0
    timeout 20 scancel --partition=debug || true
    (await "the last job to end" 40 queue_is_empty) || true
    # SIGKILL, because slurmd waits for its steps, and no state here is worth saving.
    kill -KILL "${daemons[@]}" 2>/dev/null || true
    wait "${daemons[@]}" 2>/dev/null || true
}

nodes_are_idle() { [[ $(sinfo --noheader --format=%T) == idle ]]; }

queue_is_empty() {
    local queue
    queue=$(squeue --noheader) && [[ -z $queue ]]
}

# On loopback, or on the wire between the hosts, which leads nowhere else.
listens_privately() {
    local pid
    for pid in "${daemons[@]}"; do
        ss --no-header --listening --tcp --numeric --processes |
            awk -v own="pid=$pid," -v wire="${addresses[0]}:" '
                index($0, own) && $4 !~ /^127\./ && index($4, wire) != 1 { print; bad = 1 }
                END { exit bad }' ||
            return
    done
}
