# shellcheck shell=bash
# For jobs/submit: how many tasks a job gets when the options ask for them without --ntasks.
# To sbatch, --ntasks-per-node is only a limit as long as the script has an --ntasks of its own.

# Set the variables below from options of sbatch, which may be abbreviated.
read_layout() {
    local name value
    while (($#)); do
        case $1 in
        --*=*) name=${1%%=*} value=${1#*=} ;;
        --* | -?) name=$1 value=${2:-} ;;
        -*) name=${1:0:2} value=${1:2} ;;
        *) name='' ;;
        esac
        shift
        case $name in
        -n | --ntasks | --tasks) tasks=$value ;;
        -N | --nodes) nodes=${value%%[-,]*} ;; # the least of a range
        -w | --nodel* | -F | --nodef*) has_node_list=yes ;;
        --ntasks-per-n* | --tasks-*) per_node=$value ;;
        --ntasks-per-s*) per_socket=$value ;;
        --ntasks-per-c*) per_core=$value ;;
        --ntasks-per-g*) per_gpu=$value ;;
        --sockets*) sockets=$value ;;
        --cores*) cores=$value ;;
        -B | --extra-*) IFS=: read -r sockets cores _ <<<"$value" ;;
        -p | --part*) partition=$value ;;
        esac
    done
}

is_count() { [[ $1 =~ ^[1-9][0-9]*$ ]]; }

# of_a_node GIVEN FORMAT WHAT: the count that was given, or else the one that all nodes have.
of_a_node() {
    local count=$1
    if ! is_count "$count"; then
        [[ -n $partition ]] || partition=$(sinfo --noheader --format=%P | sed -n 's/\*$//p' | sort -u)
        count=$(sinfo --noheader --exact ${partition:+"--partition=$partition"} --format="$2" | sort -u)
    fi
    is_count "$count" && echo "$count" && return
    echo "jobs/submit: cannot tell how many $3 the nodes have: give --ntasks or --ntasks-per-node" >&2
    return 2
}

# From the arrays `options` and `directives`, set `task_options` and `leaves_tasks_to_slurm`.
# shellcheck disable=SC2034,SC2154 # all four belong to jobs/submit
choose_tasks() {
    local tasks='' nodes='' has_node_list='' per_node='' per_socket='' per_core='' per_gpu=''
    local sockets='' cores='' partition='' name default
    task_options=() leaves_tasks_to_slurm=''
    # sbatch reads many variables of this form, but not these.
    for name in NTASKS NODES NTASKS_PER_{NODE,SOCKET,CORE}; do
        local variable=SBATCH_$name option=${name,,}
        [[ -z ${!variable:-} ]] || task_options+=("--${option//_/-}=${!variable}")
    done
    read_layout "${task_options[@]}" "${options[@]}"
    [[ -z $tasks && -n $nodes$per_node$per_socket$per_core$per_gpu ]] || return 0

    read_layout "${directives[@]}"
    partition=${SBATCH_PARTITION:-$partition}
    read_layout "${task_options[@]}" "${options[@]}"
    default=$tasks
    is_count "$default" || return 0

    # Without nodes, --ntasks-per-core only says not to use hardware threads.
    if [[ -z $per_node ]] && is_count "$per_socket"; then
        sockets=$(of_a_node "$sockets" %X sockets)
        per_node=$((sockets * per_socket))
    elif [[ -z $per_node && -n $nodes ]] && is_count "$per_core"; then
        sockets=$(of_a_node "$sockets" %X sockets)
        cores=$(of_a_node "$cores" %Y cores)
        per_node=$((sockets * cores * per_core))
    fi

    if is_count "$per_node" && { [[ -n $nodes$has_node_list ]] || ((per_node > default)); }; then
        task_options+=("--ntasks-per-node=$per_node") leaves_tasks_to_slurm=yes
    elif [[ -n $per_gpu ]]; then
        leaves_tasks_to_slurm=yes
    elif is_count "$nodes" && ((nodes > 1)); then
        ((nodes <= default)) || task_options+=("--ntasks=$nodes")
        echo "jobs/submit: $((nodes > default ? nodes : default)) tasks on $nodes nodes;" \
            "--ntasks-per-node asks for more" >&2
    fi
}

without_ntasks() { sed -E 's/[[:space:]](--ntasks[= ]|-n) *[0-9]+//' <<<"$1"; }
