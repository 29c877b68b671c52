#!/bin/bash
# A sweep on a Ray cluster inside one Slurm job. Activate the environment that holds jpobench, then:
#
#     sbatch examples/slurm.sbatch paper --out results/paper
#
# The arguments go to `jpobench run`, and the job ends with its exit status. A job that is preempted,
# or that reaches its time limit, is queued again and resumes. `sbatch --no-requeue` turns that off.
#SBATCH --job-name=jpobench
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --gpus-per-node=4
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
set -euo pipefail

# USR1 warns of the time limit or of a preemption. TERM comes when Slurm ends the job.
signalled='' warned=''
trap 'signalled=1 warned=1' USR1
trap 'exit 143' TERM

# Other users share the network, so the cluster gets a token of its own.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# The patience covers late nodes, and the lease that this job may have left on --out before it was queued again.
sweep=(jpobench run --patience 600 "$@")
node=(jpobench node --cpus "$SLURM_CPUS_PER_TASK" --gpus "${SLURM_GPUS_ON_NODE:-0}")

# The last line of a dry run counts the cells that are done. Bad input ends the job here.
progress() { "${sweep[@]}" --address auto --dry-run | tail -n 1; }
progress_at_start=$(progress)

# The head shares the first node's allocation with this script. It takes a free port, and prints its address.
coproc { exec "${node[@]}" --head --address "$(hostname):0"; }
head=$!
trap 'trap "" TERM USR1; kill "$head" 2>/dev/null && wait "$head" || true' EXIT
read -r announcement <&"${COPROC[0]}"
echo "$announcement"
address=${announcement##* }

# Slurm ends the workers with the job. The loss of one does not end the others.
workers=$((SLURM_JOB_NUM_NODES - 1))
if ((workers > 0)); then
    srun --nodes="$workers" --ntasks="$workers" --relative=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        --export=ALL --kill-on-bad-exit=0 --wait=0 "${node[@]}" --address "$address" &
fi

# From here on, a signal is passed to the driver, which saves its results.
trap 'signalled=1' TERM
"${sweep[@]}" --address "$address" &
driver=$!
[[ $signalled ]] || wait "$driver" || true  # a signal ends the wait
if [[ $signalled ]]; then
    kill "$driver" 2>/dev/null || true
    while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
fi
status=0
wait "$driver" || status=$?

requeue() {
    # A job that is no longer running was cancelled, or Slurm has queued it again already.
    if [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) == RUNNING ]]; then
        echo "$1 Asking Slurm to queue the job again."
        scontrol requeue "$SLURM_JOB_ID" || true
    fi
}
if ((status == 143)); then
    if [[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --Format PreemptTime) == [0-9]* ]]; then
        requeue "The job is being preempted."
    elif [[ $warned && $(progress) != "$progress_at_start" ]]; then
        requeue "The time limit is near."
    elif [[ $warned ]]; then
        echo "No cell finished within the time limit, so the job is not queued again. Submit it with a longer --time."
    fi
fi
exit "$status"
