"""The zarr store, and FITS images written a block at a time."""
