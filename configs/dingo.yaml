# A DINGO field, with the survey's settings and its products.
#
#     chunkfinder run configs/dingo.yaml --set input.path=CUBE --set input.weights=WEIGHTS
#
# 'chunkfinder init --preset dingo' writes out the settings that the preset stands for.

preset: dingo

input:
  path: cube.fits
  # weights: weights.fits        # the mosaic's weights cube

# flag:
#   positions: continuum.txt     # bright continuum sources: RA and Dec in degrees

output:
  products: [catalogue, mask, report, votable, moments, cubelets]
