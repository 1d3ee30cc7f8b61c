# The settings of DINGO, the deep ASKAP HI survey (2024), which uses SoFiA's method.

flag:
  radius: 5
  channels: true                 # blank channels and spectra of outlying noise
  pixels: true
  threshold: 7

continuum: {order: 1, threshold: 2, shift: 5, padding: 5}

scale_noise:
  method: local
  window_xy: 51
  window_z: 51
  interpolate: true

ripple:
  statistic: median
  window_xy: 75
  window_z: 75
  interpolate: true

filter:
  method: smooth_and_clip
  kernels_xy: [0, 5, 10]         # none, one beam and two beams
  kernels_z: [0, 3, 7, 15, 31]
  replacement: 2

threshold: {snr: 3.8}

merge: {shape: ellipsoid, spatial: 2, channels: 3}

reject:
  min_size_xy: 5
  min_size_z: 5
  min_pixels: 1                  # Duchamp's limits play no part
  min_channels: 1
  min_voxels: 1

reliability:
  threshold: 0.7
  scale: 0.2
  min_snr: 3
  required: false                # a cubelet has too few negative detections

measure:
  survey_columns: true
  name_prefix: SoFiA
  sort: -last_voxel              # SoFiA's order

output:
  moment_snr: 0                  # first and second moments from positive voxels only
