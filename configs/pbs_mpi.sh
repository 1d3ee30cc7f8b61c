#!/bin/bash
# A search on several nodes of one PBS Pro job. One rank is the scheduler, one is the driver, and
# the others are workers. This needs `pip install dask-mpi` and the site's MPI module.
#
#     qsub -v SETTINGS=field.yaml configs/pbs_mpi.sh
#
#PBS -N chunkfinder
#PBS -l select=4:ncpus=16:mpiprocs=16:mem=48gb
#PBS -l walltime=04:00:00

cd "$PBS_O_WORKDIR" || exit 1
exec mpirun chunkfinder run "$SETTINGS" --set compute.scheduler=mpi --set "compute.memory=40 GiB"
