# A full ASKAP field of 2 TB (12254 x 10683 pixels, 3842 channels), searched on a SLURM cluster.
#
# Copy it to a disk that every node sees, as its paths are relative to it, and name the cube. Then:
#
#     chunkfinder plan askap.yaml        # time, memory, disk and files
#     sbatch configs/slurm_jobs.sh askap.yaml
#
# If a job reaches its time limit, submit it again: the run goes on from what was finished.

input:
  path: cube.fits
  convert: false                 # read the FITS file in place, and spare 2 TB of scratch

filter: {method: hanning, width: 5}

# Among 5e11 voxels, noise alone passes 5 sigma 150,000 times, and 6 sigma 500 times.
threshold: {snr: 6}
grow: {snr: 3}

reject: {min_pixels: 5, min_channels: 3, min_voxels: 20}

output:
  directory: results
  products: [catalogue, votable, mask, report]
  compress_mask: true

compute:
  scheduler: slurm
  jobs: 8
  workers: 16                    # cores in each job
  memory: 32 GiB                 # of each job, and of the driver
  walltime: "04:00:00"
  # queue: work
  # account: my-project
  # interface: ib0               # the fast network, if the nodes have one
  # scratch: /scratch/my-project/chunkfinder     # every node must see it
  # job_prologue: [module load python]
