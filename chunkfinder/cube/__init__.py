"""Readers, the zarr store, coordinates, beams and the simulator."""
