#!/bin/bash
# A sweep on a Ray cluster inside one Slurm job. Activate the environment that holds jpobench, then:
#
#     sbatch examples/slurm.sbatch paper --out results/paper
#
# The arguments go to `jpobench run`. A job that is preempted is queued again and resumes. After the
# time limit, submit it again.
#SBATCH --job-name=jpobench
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --gpus-per-node=4
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@60
set -euo pipefail

# Other users share the network, so the cluster gets a token of its own.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

head=$(hostname)
port=$((20000 + SLURM_JOB_ID % 10000))
address="$head:$port"
node=(--block --object-store-memory=$((500 << 20)) --num-cpus="$SLURM_CPUS_PER_TASK")
# Left to itself, Ray offers the memory of the whole node. A tenth of the job's stays for Ray and the driver.
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
if ((megabytes > 0)); then
    node+=(--memory=$((megabytes * 9 / 10 << 20)))
fi
node+=(--num-gpus="${SLURM_GPUS_ON_NODE:-0}")

# The head shares the first node's allocation with this script, and so with the driver.
ray start --head --port="$port" --include-dashboard=false --temp-dir="/tmp/ray-$SLURM_JOB_ID" "${node[@]}" &
for _ in $(seq 120); do
    (exec 3<>"/dev/tcp/$head/$port") 2>/dev/null && break
    sleep 1
done
workers=$((SLURM_JOB_NUM_NODES - 1))
if ((workers > 0)); then
    srun --nodes="$workers" --ntasks="$workers" --relative=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        ray start --address="$address" "${node[@]}" &
fi

# With exec, the warning signal reaches the driver, and Slurm ends Ray when the driver ends.
# The patience covers late nodes, and the lease that this job may have left on --out before it was queued again.
exec jpobench run "$@" --address "$address" --patience 600
