#!/bin/sh
# A worker that lasts as long as its allocation, or until there is nothing left to do:
#
#   export SIGMAQ_URL=https://queue.example.org
#   export SIGMAQ_TOKEN=...    # from: sigmaq token create eu --role worker --cluster eu
#   sbatch --array=1-4 examples/slurm-worker.sbatch eu
#
# SIGMAQ_REDIS may stand in for both, on a trusted network.
# Add --gpus-per-node=2 to sbatch for GPUs. The worker learns its memory and its end from Slurm.
# It runs any command or Python function that is submitted: docs/security.md has narrower flags.
#SBATCH --job-name=sigmaq-worker
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00

# With exec, Slurm's SIGTERM reaches the worker. Its SIGKILL follows 30 s later by default, so the
# grace is short enough for unfinished tasks to be handed back first.
exec sigmaq worker \
    --cluster "${1:?name the cluster to join}" \
    --name "$SLURMD_NODENAME-$SLURM_JOB_ID" \
    --machines "$SLURM_CPUS_ON_NODE" \
    --gpus all \
    --idle-timeout "${SIGMAQ_IDLE_TIMEOUT:-5m}" \
    --grace 15s \
    --allow-commands \
    --allow-module '*'
