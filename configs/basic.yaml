# A plain search: 5 sigma, grown to 3. Good for sources that are bright in single channels.
#
#     chunkfinder run configs/basic.yaml --set input.path=CUBE
#
# Paths in this file start from its own directory. docs/settings.md lists every setting.

input:
  path: cube.fits
  # region: "[35:64,35:64,*]"    # 1-based, one entry per FITS axis
  # flagged_channels: 5,6,12-20  # 0-based

threshold: {snr: 5}              # or {flux: 35 mJy/beam}, or {fdr: 0.01}
grow: {snr: 3}

merge:
  spatial: adjacent              # or a distance in pixels
  channels: 7                    # wide enough to join the horns of a disc's profile

reject:
  min_pixels: 2
  min_channels: 3                # most noise peaks lie in one channel
  min_voxels: 4

output:
  # directory: results           # by default, results/ in the working directory
  products: [catalogue, mask, report]

# compute:
#   memory: 8 GiB
#   workers: 16
