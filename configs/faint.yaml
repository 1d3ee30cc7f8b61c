# Faint galaxies in any HI cube, with the products that a survey keeps.
#
#     chunkfinder run configs/faint.yaml --set input.path=CUBE

preset: faint

input:
  path: cube.fits
  # weights: weights.fits        # a mosaic's weights cube, if there is one

# filter: {false_fraction: 0.01} # a purer catalogue, which is a little less deep

output:
  products: [catalogue, mask, report, votable, moments, spectra, cubelets]
