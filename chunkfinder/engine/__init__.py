"""Blocks, the memory plan, execution on dask, and checkpoints."""
