"""The finders: each takes the prepared cube and says which voxels are detected."""
