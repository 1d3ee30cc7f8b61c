"""Mask dilation: sources take in the faint voxels round them while their flux still grows."""
