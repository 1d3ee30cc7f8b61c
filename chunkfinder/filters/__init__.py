"""Everything done to the voxels before the threshold."""
