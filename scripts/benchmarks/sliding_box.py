"""The sliding box on one core, against two selections for each voxel."""

import time
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from chunkfinder.config.sections.search import SlidingBoxSettings
from chunkfinder.engine.blocks import Box
from chunkfinder.filters.sliding_box import BoxSnr
from chunkfinder.volumes.volume import ArrayVolume

HALF_WIDTH, SIDE, SELECTED = 35, 512, 2000


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    """Print the CPU time for a voxel of each, as the medians of alternate runs."""
    width, rng = 2 * HALF_WIDTH + 1, np.random.default_rng(0)
    noise = rng.normal(size=(2, SIDE + width - 1, SIDE + width - 1)).astype(np.float32)
    noise = gaussian_filter(noise, (0, 1.5, 1.5))  # as a beam correlates it
    volume = BoxSnr(ArrayVolume(noise), SlidingBoxSettings(half_width=HALF_WIDTH), robust=True)
    block = Box.of((2, SIDE, SIDE)).shifted((0, HALF_WIDTH, HALF_WIDTH))

    def select() -> None:
        middle = width**2 // 2
        for y, x in rng.integers(0, SIDE, (SELECTED, 2)).tolist():
            values = noise[0, y : y + width, x : x + width].flatten()
            values.partition(middle)
            values -= values[middle]
            np.abs(values, out=values).partition(middle)

    volume.read(block)  # compiles
    times = [(cpu_seconds(lambda: volume.read(block)), cpu_seconds(select)) for _ in range(7)]
    ours, theirs = np.median(times, axis=0) / [block.size, SELECTED] * 1e6
    print(f"{ours:.2f} µs a voxel against {theirs:.0f} µs: {theirs / ours:.0f} times as fast")


if __name__ == "__main__":
    main()
