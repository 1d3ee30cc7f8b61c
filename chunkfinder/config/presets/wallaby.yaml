# The settings of WALLABY, the ASKAP all-sky HI survey (2021), which uses SoFiA's method.

flag:
  radius: 5
  channels: true                 # blank channels and spectra of outlying noise
  pixels: true
  threshold: 5

scale_noise:
  method: local
  window_xy: 51
  window_z: 51
  interpolate: true

filter:
  method: smooth_and_clip
  kernels_xy: [0, 5, 10]         # none, one beam and two beams
  kernels_z: [0, 3, 7, 15, 31]
  replacement: 2

threshold: {snr: 3.8}

merge: {shape: ellipsoid, spatial: 2, channels: 2}

reject:
  min_size_xy: 8
  min_size_z: 5
  min_pixels: 1                  # Duchamp's limits play no part
  min_channels: 1
  min_voxels: 1

reliability:
  threshold: 0.8
  scale: 0.4
  # The survey's fmin of 3, over the square root of the beam's area: 28.3 pixels for a beam of
  # 30 arcsec on pixels of 6.
  min_snr: 0.564
  required: false                # a cubelet has too few negative detections

measure:
  survey_columns: true
  name_prefix: WALLABY
  sort: -last_voxel              # SoFiA's order

output:
  moment_snr: 0                  # first and second moments from positive voxels only
