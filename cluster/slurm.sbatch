#!/usr/bin/env bash
# Runs a distmc command on a Ray cluster of the job's own, and goes on in a new allocation when time runs out.
#
#   sbatch [--nodes N ...] cluster/slurm.sbatch integrate cluster/model.py:f --lower 0 --upper 1 --dim 6
#
# Submit it from a folder that all nodes share, with distmc's environment active. Unless the command names others,
# the checkpoint is distmc-JOBID.ckpt and the result is distmc-JOBID.parquet. In an array, JOBID is ARRAY_INDEX.
#
# A node's CPUs are its tasks times their CPUs, and an MPI program finds a slot for each. For a simulator with 8 ranks,
# pass --cpus-per-task 8 or more to sbatch, and --resources CPU=8 to the command.
#
# NODE_SCRIPT   where node.sh is [cluster/node.sh]
# MAX_REQUEUES  when to give up [50]
#
#SBATCH --job-name=distmc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

say() { echo "slurm.sbatch: $*" >&2; }

node=${NODE_SCRIPT:-cluster/node.sh} # Slurm runs a copy of this file, so $0 does not lead there.
if [[ $# == 0 || -z ${SLURM_JOB_ID:-} ]]; then
  say "usage: sbatch slurm.sbatch integrate FILE.py:NAME [options]"
  exit 2
elif [[ ! -f $node ]]; then
  say "there is no $node: set NODE_SCRIPT"
  exit 2
fi

# One element of an array has the array's own SLURM_JOB_ID, and a command on that would hit them all.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}
private=$(mktemp -d "$PWD/.distmc-$job.XXXXXX")
steps=() driver='' ending=''

end_ray() {
  if ((${#steps[@]})); then
    # This reaches the job's steps and not this shell. A signal to srun would kill them before they tidy up.
    scancel --signal=TERM "$job" || true
    for _ in {1..30}; do
      kill -0 "${steps[@]}" 2>/dev/null || break
      sleep 1
    done
    for step in $(jobs -pr); do kill -TERM "$step" || true; done
    steps=()
  fi
  rm -rf "$private"
}

# Only the driver is told, since it needs Ray alive to write its last checkpoint.
end_driver() {
  ending=$1
  [[ -z $driver ]] || kill -TERM "$driver" 2>/dev/null || true
}

trap end_ray EXIT
trap 'end_driver limit' USR1
trap 'end_driver cancelled' TERM

unset RAY_AUTH_TOKEN NODE_IP
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$private/token
(umask 077 && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$RAY_AUTH_TOKEN_PATH")

export NODE_CPUS=$((${SLURM_NTASKS_PER_NODE:-1} * ${SLURM_CPUS_PER_TASK:-1}))
launch=(srun --export=ALL --ntasks-per-node=1 --cpus-per-task="$NODE_CPUS" --kill-on-bad-exit=0 --wait=0)

# The driver must share a host with a Ray node, so the head runs here.
ADDRESS_FILE=$private/address "${launch[@]}" --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" bash "$node" head &
steps+=($!)
until [[ -s $private/address || $ending ]]; do
  if ! kill -0 "${steps[0]}" 2>/dev/null || ((SECONDS > 300)); then
    say "the Ray head did not start"
    exit 1
  fi
  sleep 0.5 || true
done

status=143
if [[ ! $ending ]]; then
  address=$(<"$private/address")
  others=$((SLURM_JOB_NUM_NODES - 1))
  if ((others)); then # The run starts without them, and uses them as they join.
    "${launch[@]}" --no-kill --nodes=$others --ntasks=$others --exclude="$SLURMD_NODENAME" bash "$node" "$address" &
    steps+=($!)
  fi
  name=distmc-$job
  distmc "$1" --checkpoint "$name.ckpt" --out "$name.parquet" "${@:2}" --address "$address" &
  driver=$!
  [[ ! $ending ]] || end_driver "$ending"
  # A trapped signal ends a wait early. The last one gives the driver's own status.
  while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
  wait "$driver" && status=0 || status=$?
  driver=''
fi
end_ray

if [[ $ending == limit && $status == 143 ]]; then
  if ((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-50})); then
    say "the time limit is near: requeueing, to continue from the checkpoint"
    scontrol requeue "$job"
  else
    say "giving up after ${SLURM_RESTART_COUNT:-0} requeues. To continue, submit again with this job's --checkpoint"
  fi
fi
exit "$status"
