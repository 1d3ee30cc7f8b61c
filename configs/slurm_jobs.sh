#!/bin/bash
# The driver in a job of its own. It submits the worker jobs that the settings describe, and
# cancels them when it ends. Give it the memory of compute.memory.
#
#     sbatch configs/slurm_jobs.sh SETTINGS [--set KEY=VALUE ...]
#
#SBATCH --job-name=chunkfinder-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=32G
#SBATCH --time=12:00:00

# With exec, the SIGTERM at the time limit reaches chunkfinder itself.
exec chunkfinder run "$@" --set compute.scheduler=slurm
