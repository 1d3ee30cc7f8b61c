#!/bin/bash
# A search on several nodes of one job. One rank is the scheduler, one is the driver, and the
# others are workers. This needs `pip install dask-mpi` and the site's MPI module.
#
#     sbatch configs/slurm_mpi.sh SETTINGS [--set KEY=VALUE ...]
#
#SBATCH --job-name=chunkfinder
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --mem=48G
#SBATCH --time=04:00:00

exec mpirun chunkfinder run "$@" --set compute.scheduler=mpi
