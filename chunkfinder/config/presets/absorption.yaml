# Absorption lines against continuum sources, in a cube that still holds the continuum.

input:
  negate: true                   # look for dips

baseline:
  method: median
  width: 51                      # channels; several times the widest line

filter: {method: hanning, width: 3}

threshold: {snr: 5}
grow: {snr: 3}

measure:
  centre: peak                   # the continuum, which fluxes include, would drag a centroid
