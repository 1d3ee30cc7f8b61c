"""From marked voxels to run-length objects: search, merge, grow, reject."""
