"""The mask of one very large cubelet, as a Volume for many tasks to write."""

from __future__ import annotations

import numpy as np

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes


class SourceMask(Volume):
    """In a box, 1 for the voxels of the source with this ID, and 0 for the rest."""

    def __init__(self, index: RunIndex, box: Box, number: int) -> None:
        self.index, self.box, self.number, self.shape = index, box, number, box.shape

    def read(self, box: Box) -> Voxels:
        painted = self.index.paint(box.shifted(self.box.start))
        return np.equal(painted, self.number).astype(np.float32)

    def need(self, block: Shape) -> int:
        painted_and_compared = 2 * voxel_bytes(block)
        return voxel_bytes(block) + painted_and_compared + READ_BYTES
