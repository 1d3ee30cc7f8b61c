"""The limits on a source's size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import RejectSettings
from chunkfinder.detect.scans import LENGTH, Indices, Sources, X, Y, Z
from chunkfinder.engine.blocks import Shape


@dataclass(frozen=True)
class Limits:
    """The limits on a source's size, in a cube of this shape."""

    settings: RejectSettings
    shape: Shape

    def apply(self, sources: Sources) -> Sources:
        """The sources within every limit. The cheap tests come first, and thin out the rest."""
        given = self.settings
        pixels, channels, voxels = self._minima()
        tests: list[tuple[Callable[[Sources], NDArray[np.number]], float | None, float | None]] = [
            (Sources.voxel_counts, voxels, given.max_voxels),
            (lambda found: _sizes(found)[:, :Y], given.min_size_z, given.max_size_z),
            (lambda found: _sizes(found)[:, Y:], given.min_size_xy, given.max_size_xy),
            (_fill, given.min_fill, given.max_fill),
            (longest_channel_runs, channels if channels > 1 else None, None),
            (_channel_counts, None, given.max_channels),
            (self._pixel_counts, pixels if pixels > 1 else None, given.max_pixels),
        ]
        for measure, least, most in tests:
            if sources.size and (least or most is not None):
                values = measure(sources).reshape(sources.size, -1)
                within = (values >= (least or 0)) & (values <= (np.inf if most is None else most))
                if not within.all():
                    sources = sources.select(np.flatnonzero(within.all(axis=1)))
        return sources

    def _minima(self) -> tuple[int, int, int]:
        """The least pixels, channels and voxels, cut as in Duchamp to suit an image or spectrum."""
        given, (nz, ny, nx) = self.settings, self.shape
        pixels, channels = min(given.min_pixels, nx * ny), min(given.min_channels, nz)
        voxels = max(given.min_voxels, given.min_pixels + given.min_channels - 1)
        shortfall = given.min_channels - channels or given.min_pixels - pixels
        return pixels, channels, voxels - shortfall

    def _pixel_counts(self, sources: Sources) -> Indices:
        """The length of the union of each source's runs, laid over one another on the sky."""
        _, ny, nx = self.shape
        starts = (sources.labels().astype(np.int64) * ny + sources.runs[:, Y]) * nx
        starts += sources.runs[:, X]
        ends = starts + sources.runs[:, LENGTH]
        # Sorting the starts and the ends apart leaves the union as it was.
        starts.sort()
        ends.sort()
        np.maximum(starts[1:], ends[:-1], out=starts[1:])
        ends -= starts
        return np.add.reduceat(ends, sources.offsets[:-1])


def _sizes(sources: Sources) -> NDArray[np.int32]:
    start, stop = sources.bounds()
    return stop - start


def _fill(sources: Sources) -> NDArray[np.float64]:
    return np.asarray(sources.voxel_counts() / _sizes(sources).prod(axis=1, dtype=np.int64))


def _channel_steps(sources: Sources) -> NDArray[np.int32]:
    """The step in z to each run from the one before; 2, a gap, at the start of a source."""
    steps = np.diff(sources.runs[:, Z], prepend=np.int32(0))
    steps[sources.offsets[:-1]] = 2
    return steps


def _channel_counts(sources: Sources) -> Indices:
    return np.add.reduceat(_channel_steps(sources) > 0, sources.offsets[:-1], dtype=np.int64)


def longest_channel_runs(sources: Sources) -> NDArray[np.int32]:
    """The most consecutive channels that each source occupies."""
    starts = np.flatnonzero(_channel_steps(sources) > 1)
    z = sources.runs[:, Z]
    lengths = z[np.append(starts[1:], len(z)) - 1] - z[starts] + 1
    return np.maximum.reduceat(lengths, np.searchsorted(starts, sources.offsets[:-1]))
