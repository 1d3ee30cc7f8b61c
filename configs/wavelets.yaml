# Lines of many widths: reconstruct each spectrum with wavelets, then search the reconstruction.
#
#     chunkfinder run configs/wavelets.yaml --set input.path=CUBE

input:
  path: cube.fits

scale_noise: {method: channel}   # noisy channels would otherwise fill the catalogue

filter:
  method: wavelet
  dimensions: 1                  # 3 also gathers emission across the sky, and takes longer
  snr: 4                         # for the wavelet coefficients
  min_scale: 2                   # leave out features one channel wide

# The reconstruction holds little noise, so a low threshold is safe.
threshold: {snr: 3}

output:
  products: [catalogue, mask, report, moments, spectra]
