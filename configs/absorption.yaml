# A search for absorption lines, which also saves their spectra.
#
#     chunkfinder run configs/absorption.yaml --set input.path=CUBE
#
# 'chunkfinder init --preset absorption' writes out the settings that the preset stands for.

preset: absorption

input:
  path: cube.fits

output:
  products: [catalogue, mask, report, spectra]
