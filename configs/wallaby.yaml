# The settings of WALLABY, the ASKAP all-sky HI survey (2021), which uses SoFiA's method.
#
#     chunkfinder run configs/wallaby.yaml --set input.path=CUBE --set input.weights=WEIGHTS
#
# Reliability needs many negative detections. For a cubelet, add --set reliability=none.

input:
  path: cube.fits
  # weights: weights.fits        # the mosaic's weights cube

flag:
  # positions: continuum.txt     # bright continuum sources: RA and Dec in degrees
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

measure:
  survey_columns: true
  name_prefix: WALLABY
  sort: -last_voxel              # SoFiA's order

output:
  products: [catalogue, mask, report, votable, moments, cubelets]
  moment_snr: 0                  # first and second moments from positive voxels only
