#!/usr/bin/env bash
# Runs one Ray node until it is sent SIGTERM or Ctrl-C, with token authentication and no call to the outside.
#
#   node.sh head      [ray start options]
#   node.sh HOST:PORT [ray start options]
#
# RAY_AUTH_TOKEN_PATH  the token, the same on every node [~/.ray/auth_token]
# NODE_IP              the address that other nodes reach this one at [that of the host's name]
# NODE_CPUS            how many tasks may run here at once [the CPUs that this process may use]
# HEAD_PORT            for the head [a free one]
# ADDRESS_FILE         where to write the head's HOST:PORT once this node is up [nowhere]
# RAY_TMPDIR           where to make the temp folder; 17 bytes at most, since it holds sockets [/tmp]
# TMPDIR               where to make the scratch folder, in which external programs run [/tmp]
set -euo pipefail

fail() {
  echo "node.sh: $*" >&2
  exit 2
}

[[ ${1:-} == head || ${1:-} == *:* ]] || fail "usage: node.sh head|HOST:PORT [ray start options]"
target=$1
shift

token=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
[[ -s $token ]] || fail "there is no token in $token: make one with (umask 077; openssl rand -hex 32 >FILE)"
[[ $(stat -Lc %a "$token") == ?00 ]] || fail "others can reach the token: chmod 600 $token"

if [[ -z ${NODE_IP:-} ]]; then
  NODE_IP=$(getent ahostsv4 "$(uname -n)" | awk '$1 !~ /^127\./ && !seen++ { print $1 }') || true
  [[ $NODE_IP ]] || fail "$(uname -n) has no address that other hosts can reach: set NODE_IP"
fi
# Ray's own count ignores the affinity mask.
cpus=${NODE_CPUS:-$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)}
parent=${RAY_TMPDIR:-/tmp}
((${#parent} <= 17)) || fail "RAY_TMPDIR is too long for Ray's sockets: 17 bytes at most"
command -v ray >/dev/null || fail "ray is not on the PATH: activate the environment that holds distmc"

# With port 0 the system picks free ones, so that two clusters can share a host.
options=(--node-ip-address "$NODE_IP" --num-cpus "$cpus")
options+=(--min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)
if [[ $target == head ]]; then
  options+=(--head --port "${HEAD_PORT:-0}" --include-dashboard false)
  # Where grpc is installed a head also serves Ray Client, whose port cannot be 0.
  free='import grpc, socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
  if port=$(python3 -c "$free" 2>/dev/null); then
    options+=(--ray-client-server-port "$port")
  fi
else
  options+=(--address "$target")
fi

unset RAY_AUTH_TOKEN RAY_ADDRESS # They would win over the file and the argument.
RAY_AUTH_TOKEN_PATH=$(realpath "$token")
export RAY_AUTH_TOKEN_PATH RAY_AUTH_MODE=token
# Ray sends one usage report even when told to send none.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 # Or it waits 30 s after SIGTERM, for tasks that can run elsewhere.
export DISTMC_REAL_HOME=$HOME PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}

# A head asks cloud metadata addresses for its provider, unless its home holds this file.
temp=$(mktemp -d "$parent/ray.XXXXXX")
mkdir "$temp/home"
echo '{}' >"$temp/home/ray_bootstrap_config.yaml"

if ! scratch=$(mktemp -d "${TMPDIR:-/tmp}/distmc.XXXXXX"); then
  scratch=$temp/scratch
  mkdir "$scratch"
  echo "node.sh: programs run in $scratch instead" >&2
fi
scratch=$(realpath "$scratch")

# An MPI launcher in a task reads these. It must find this node alone, with a slot for each CPU, and not this job step.
if [[ ${SLURM_JOB_ID:-} && ${SLURMD_NODENAME:-} ]]; then
  unset "${!PMI_@}" "${!PMIX_@}" "${!SLURM_CPU_BIND@}" "${!SLURM_NTASKS@}" SLURM_NPROCS
  unset SLURM_TRES_PER_TASK SRUN_CPUS_PER_TASK
  export SLURM_NODELIST=$SLURMD_NODENAME SLURM_JOB_NODELIST=$SLURMD_NODENAME SLURM_NNODES=1 SLURM_JOB_NUM_NODES=1
  export SLURM_TASKS_PER_NODE=$cpus SLURM_JOB_CPUS_PER_NODE=$cpus SLURM_CPUS_PER_TASK=1 SLURM_OVERLAP=1
  export SLURM_HOSTFILE=$temp/hosts # srun ignores the list of nodes, and would start on the job's first.
  for ((slot = 0; slot < cpus; slot++)); do echo "$SLURMD_NODENAME"; done >"$SLURM_HOSTFILE"
fi

pid='' stopped=''
trap 'stopped=1' TERM INT HUP
HOME=$temp/home DISTMC_SCRATCH=$scratch ray start --block --temp-dir "$temp" "${options[@]}" "$@" &
pid=$!

announced=''
while [[ ! $stopped ]] && kill -0 "$pid" 2>/dev/null; do
  if [[ ! $announced && -s $temp/ray_current_cluster ]]; then
    announced=$(<"$temp/ray_current_cluster")
    echo "node.sh: $NODE_IP is up with $cpus CPUs, in the cluster at $announced"
    [[ -z ${ADDRESS_FILE:-} ]] || echo "$announced" >"$ADDRESS_FILE"
  fi
  sleep 0.5 || true
done

if [[ $stopped ]]; then
  trap '' TERM INT HUP
  kill -TERM "$pid" 2>/dev/null || true
  wait "$pid" || true
  rm -rf "$temp" "$scratch"
else
  wait "$pid" || true
  rm -rf "$scratch"
  echo "node.sh: Ray ended by itself on $NODE_IP. Its logs are in $temp" >&2
  exit 1
fi
