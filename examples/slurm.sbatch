#!/usr/bin/env bash
# One training set on many GPUs: a Dask scheduler, one worker per GPU, and the writer.
# If the job runs out of time, submit it again: it keeps the finished shards.
# Run it from an environment with gbflow's extras `dask` and `cuda12` or `cuda13`.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
set -euo pipefail

# Dask has no authentication by default, so use this only on a cluster's private network.
scheduler="tcp://${SCHEDULER_HOST:-$(hostname)}:${SCHEDULER_PORT:-8786}"
trap 'kill $(jobs -p) 2>/dev/null' EXIT
dask scheduler --host "$scheduler" --no-dashboard --dashboard-address 127.0.0.1:0 &

# SLURM shows each task its own GPU, and one thread per worker keeps one shard on it at a time.
srun dask worker "$scheduler" --nthreads 1 --no-dashboard &

# Any arguments to sbatch after this script's name override these.
gbflow simulate --config configs/simulate_free_size.yaml --scheduler "$scheduler" --device cuda "$@"
