"""What every finder takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.detect.masks import ThresholdMask
from chunkfinder.detect.scans import LENGTH, Sources
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Volume

if TYPE_CHECKING:
    from chunkfinder.filters.sliding_box import BoxSnr

_RUNS_AT_A_TIME = 1 << 20


class Annotations(NamedTuple):
    """What a finder knows of single sources, each row pinned to one voxel (z, y, x) of its own."""

    voxels: NDArray[np.int32]
    columns: dict[str, NDArray[np.float64]]

    def of(self, sources: Sources, shape: Shape) -> dict[str, NDArray[np.float64]]:
        """Return the columns for these sources, however they were since chosen or enlarged."""
        pins = np.ravel_multi_index(tuple(self.voxels.T), shape)
        order, rows = np.argsort(pins), np.zeros(sources.size, np.int64)
        pins = np.append(pins[order], np.iinfo(np.int64).max)
        for first in range(0, len(sources.runs), _RUNS_AT_A_TIME):
            runs = sources.runs[first : first + _RUNS_AT_A_TIME]
            starts = np.ravel_multi_index(tuple(runs[:, :LENGTH].T), shape)
            nearest = np.searchsorted(pins, starts)
            held = np.flatnonzero(pins[nearest] < starts + runs[:, LENGTH])
            rows[np.searchsorted(sources.offsets, first + held, "right") - 1] = order[nearest[held]]
        return {name: values[rows] for name, values in self.columns.items()}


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
    # Catalogue columns, and perhaps each source's `voxel_noise` and `summed_noise`. The latter is
    # the noise that independent channels would need, to make a sum over many voxels as uncertain.
    # `mask_uncertainty` is the share of the flux by which the mask may be wrong.
    annotations: Annotations | None = None


class Finder(ABC):
    """A way to tell the voxels of sources from noise. It holds the settings that it uses."""

    smooths_flagged_channels: ClassVar[bool] = False  # so they must be blanked first

    @abstractmethod
    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        """Detect voxels in `prepared.searched`."""
