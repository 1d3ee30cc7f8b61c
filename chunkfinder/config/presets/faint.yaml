# Faint galaxies, with no tuning: matched filters whose sizes and widths come from the header.

input:
  convert: false                 # the cube is read through only once, so a copy would not pay

filter:
  method: matched
  false_fraction: 0.05           # the share of the catalogue that may be false

reject: {min_pixels: 1, min_channels: 1, min_voxels: 1}

measure:
  centre: adaptive               # a centroid only where the flux is sure enough to give one
