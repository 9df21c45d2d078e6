# shellcheck shell=bash
# Two hosts on one machine, for .ci/slurm. Each has its own name, network, IPC and /dev/shm.
# The calling script, in the namespaces of `restart_on_loopback`, is the first.

hosts=("$(hostname -s)") addresses=(127.0.0.1)
on_host=$PWD/.ci/on_host
second_host='' # a process that keeps its namespaces alive

# start_hosts DIRECTORY; fails if it cannot. DIRECTORY/local is then each host's own disk.
start_hosts() {
    has_own_namespaces || return # never rename or rewire the machine itself
    unshare --net --uts --ipc --mount true 2>/dev/null || return
    local home=$1 names=(node-a node-b) numbers=(192.0.2.1 192.0.2.2) i
    mkdir -p "$home/local"
    printf '%s %s\n' 127.0.0.1 localhost "${numbers[0]}" "${names[0]}" "${numbers[1]}" "${names[1]}" \
        >"$home/hosts"
    unshare --net --uts --ipc --mount sleep infinity &
    second_host=$!
    await "the second host" 10 grep -qx sleep "/proc/$second_host/comm"
    ip link add wire type veth peer name wire netns "$second_host" || return

    export PARQLB_CI_SECOND_HOST=$second_host
    for i in 1 0; do # the script's own host last, so that a failure leaves it as it was
        # shellcheck disable=SC2016 # the inner shell expands them
        "$on_host" "${names[i]}" sh -ec '
            mount --bind "$1/hosts" /etc/hosts
            mount -t sysfs sysfs /sys
            mount -t tmpfs tmpfs /dev/shm
            mount -t tmpfs tmpfs "$1/local"
            ip address add "$3/24" dev wire
            ip link set lo up
            ip link set wire up
            hostname "$2"' sh "$home" "${names[i]}" "${numbers[i]}" || return
    done
    for i in 0 1; do
        await "the network" 20 "$on_host" "${names[i]}" grep -qx up /sys/class/net/wire/operstate
    done
    # shellcheck disable=SC2034 # for slurm_cluster.sh
    hosts=("${names[@]}") addresses=("${numbers[@]}")
    export UCX_NET_DEVICES=wire
}

stop_hosts() { [[ -z $second_host ]] || kill "$second_host"; }

has_two_hosts() { ((${#hosts[@]} == 2)); }
