"""The filtered cube as a file holds it, and back.

Like Duchamp's, such a file can be laid over the input: it has the input's sign and baseline.
"""

from __future__ import annotations

import numpy as np

from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.volumes.arithmetic import Difference, Negated
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes


def as_saved(filtered: Volume, prepared: Prepared) -> Volume:
    """The voxels to write for a filtered cube."""
    volume = Negated(filtered) if prepared.negated else filtered
    baseline = _baseline(prepared)
    return volume if baseline is None else Difference(volume, Negated(baseline))


def as_searched(saved: Volume, prepared: Prepared) -> Volume:
    """The inverse of `as_saved`, blank wherever the data are."""
    baseline = _baseline(prepared)
    volume = saved if baseline is None else Difference(saved, baseline)
    return _BlankedLike(Negated(volume) if prepared.negated else volume, prepared.searched)


def _baseline(prepared: Prepared) -> Volume | None:
    """A cube that was weighted or divided by its noise is no longer in the baseline's unit."""
    return None if prepared.rescaled else prepared.baseline


class _BlankedLike(Derived):
    def __init__(self, source: Volume, pattern: Volume) -> None:
        super().__init__(source, pattern)
        self.pattern = pattern

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        values[np.isnan(self.pattern.read(box))] = np.nan
        return values

    def need(self, block: Shape) -> int:
        values_and_mask = voxel_bytes(block) * 5 // 4
        return max(self.source.need(block), values_and_mask + self.pattern.need(block))
