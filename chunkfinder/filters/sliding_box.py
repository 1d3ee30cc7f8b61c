"""The noise of the box around every voxel, and the cube in units of that noise."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from chunkfinder.config.sections.search import Quantity, SlidingBoxSettings
from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.statistics.quantiles import MADFM_PER_SIGMA
from chunkfinder.statistics.sliding_mean import mean_workspace, sliding_mean
from chunkfinder.statistics.sliding_median import median_workspace, sliding_median
from chunkfinder.volumes.arithmetic import blank_infinities
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes


class BoxSnr(Derived):
    """Each voxel less the middle of its box, over that box's spread. It is 0 where that is 0."""

    def __init__(self, source: Volume, box: SlidingBoxSettings, robust: bool) -> None:
        super().__init__(source)
        self.robust, self.spectral = robust, box.axes == "spectrum"
        self.skips_edges = box.edges == "skip"
        reach = (box.half_width, 0, 0) if self.spectral else (0, box.half_width, box.half_width)
        start = triple(reach if self.skips_edges else (0, 0, 0))
        self.searchable = Box(start, triple(np.subtract(self.shape, start)))
        self.halo = triple(min(h, n - 1) for h, n in zip(reach, self.shape, strict=True))

    def read(self, box: Box) -> Voxels:
        return self.maps(box, ["snr"])["snr"]

    def maps(self, box: Box, wanted: Collection[Quantity], snr: float = 0) -> dict[str, Voxels]:
        """Return some quantities for each voxel of `box`. The threshold is that of `snr` sigma.

        They are blank where the voxel is, and else 0 where the edge is skipped.
        """
        wide = box.padded(self.halo)
        inside = wide.overlap(Box.of(self.shape))
        padded = self.source.read(inside)
        if inside != wide:
            data, padded = padded, np.full(wide.shape, np.nan, np.float32)
            padded[inside.slices_in(wide)] = data
            del data
        values = padded[box.slices_in(wide)].copy()
        found = self._statistics(padded, wanted)
        del padded
        with np.errstate(all="ignore"):
            if "threshold" in wanted:
                found["threshold"] = found["middle"] + np.float32(snr) * found["noise"]
            if "snr" in wanted:
                found["snr"] = (values - found["middle"]) / found["noise"]
                found["snr"][found["noise"] == 0] = 0
        skipped = ~np.isnan(values)
        skipped[self.searchable.overlap(box).slices_in(box)] = False
        for name in wanted:
            found[name][skipped] = 0
        return {name: blank_infinities(found[name]) for name in wanted}

    def _statistics(self, padded: Voxels, wanted: Collection[Quantity]) -> dict[str, Voxels]:
        _, ny, nx = padded.shape
        if self.spectral:  # each spectrum becomes a plane of one column
            padded = np.ascontiguousarray(padded.reshape(-1, ny * nx).T)[:, :, None]
        found: dict[str, Voxels] = {}
        if "sum" in wanted or not self.robust:
            found["middle"], found["noise"], found["sum"] = sliding_mean(padded, *self._sides)
        if self.robust and set(wanted) != {"sum"}:
            found["middle"], found["noise"] = sliding_median(padded, *self._sides)
            with np.errstate(over="ignore"):
                np.divide(found["noise"], MADFM_PER_SIGMA, out=found["noise"], dtype=np.float64)
        for name in found if self.spectral else ():
            found[name] = np.ascontiguousarray(found[name][:, :, 0].T).reshape(-1, ny, nx)
        return found

    @property
    def _sides(self) -> tuple[int, int]:
        dz, dy, dx = self.halo
        return 2 * (dz + dy) + 1, 2 * dx + 1

    def need(self, block: Shape) -> int:
        inside = with_halo(block, self.halo, self.shape)
        wide = Box.of(block).padded(self.halo).shape
        reading = self.source.need(inside) + voxel_bytes(wide)
        padded = (1 + self.spectral) * voxel_bytes(wide)
        voxels_maps_and_tests = (1 + 5 + 2) * voxel_bytes(block)
        kernels = median_workspace(*self._sides) + mean_workspace(self._sides[0], wide[2])
        return max(reading, padded + voxels_maps_and_tests + kernels)
