#!/bin/bash
# A search on one node: the simplest way to use a cluster. Unless the settings say otherwise,
# chunkfinder takes its cores and memory from the job.
#
#     sbatch configs/slurm_node.sh SETTINGS [--set KEY=VALUE ...]
#
#SBATCH --job-name=chunkfinder
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=12:00:00

# With exec, the SIGTERM at the time limit reaches chunkfinder itself.
exec chunkfinder run "$@" --set compute.scheduler=auto
