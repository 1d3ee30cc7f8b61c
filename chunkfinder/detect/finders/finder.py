"""What every finder takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from chunkfinder.cube.cube import Cube
from chunkfinder.detect.masks import ThresholdMask
from chunkfinder.engine.engine import Engine
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Volume

if TYPE_CHECKING:
    from chunkfinder.filters.sliding_box import BoxSnr


@dataclass(frozen=True)
class Detection:
    """What a finder found. Nothing later in a run needs to know which finder that was."""

    mask: ThresholdMask  # the detected voxels, and those that sources may grow into
    filtered: Volume  # the cube that `statistics` describe, and that peak S/N is read from
    statistics: Statistics
    counts: Counts  # the histogram of the voxels that the middle comes from
    both_signs: bool = False  # negative voxels are detected too
    has_voxel_noise: bool = True  # the spread is the noise before any smoothing
    threshold_name: str = "Threshold"  # for plots
    box: BoxSnr | None = None  # the sliding box, if `filtered` is in units of its noise


class Finder(ABC):
    """A way to tell the voxels of sources from noise. It holds the settings that it uses."""

    smooths_flagged_channels: ClassVar[bool] = False  # so they must be blanked first

    @abstractmethod
    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        """Detect voxels in `prepared.searched`."""
