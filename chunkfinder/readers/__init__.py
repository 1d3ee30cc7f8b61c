"""FITS, CASA, zarr and arrays in."""
