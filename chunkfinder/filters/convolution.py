"""Direct convolution of a block, in an order that does not depend on where the block begins."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.statistics.selection import Floats

# The running totals of this many voxels stay in the first-level cache while the taps go by.
_TILE = 2048
# Weights below this fraction of the peak cannot move a float32 sum, and their products can be
# subnormal, which some processors take a hundred times longer over.
_NEGLIGIBLE = 1e-25


def convolve(padded: Floats, windows: Sequence[Floats]) -> Floats:
    """Convolve with each of the 3D, point-symmetric `windows` in turn, overwriting `padded`.

    Returns a view of the voxels whose windows lie wholly inside the array.
    """
    shape = np.array(padded.shape)
    for window in windows:
        taps = np.nonzero(window > _NEGLIGIBLE * window.max())
        # Taps go in fours; the spare ones have no weight.
        offsets = np.zeros(-(-taps[0].size // 4) * 4, np.uint64)
        weights = np.zeros(offsets.size, np.float32)
        offsets[: taps[0].size] = np.ravel_multi_index(taps, padded.shape)
        weights[: taps[0].size] = window[taps]
        offsets[taps[0].size :] = offsets[0]
        count = padded.size - int(offsets.max())
        _sum_taps(padded.reshape(-1), count, offsets, weights, np.empty(_TILE, np.float32))
        shape -= np.array(window.shape) - 1
    return padded[: shape[0], : shape[1], : shape[2]]


@kernel
def _sum_taps(
    values: Floats, count: int, offsets: NDArray[np.uint64], weights: Floats, totals: Floats
) -> None:
    """values[i] = sum of weights * values[i + offsets], for i below `count`.

    No offset is negative, so a tile overwrites only what later tiles do not read.
    """
    for first in range(0, count, _TILE):
        start, size = np.uint64(first), np.uint64(min(_TILE, count - first))
        for i in range(size):
            totals[i] = 0
        for tap in range(0, weights.size, 4):
            a, b = start + offsets[tap], start + offsets[tap + 1]
            c, d = start + offsets[tap + 2], start + offsets[tap + 3]
            wa, wb, wc, wd = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
            for i in range(size):
                totals[i] += (wa * values[a + i] + wb * values[b + i]) + (
                    wc * values[c + i] + wd * values[d + i]
                )
        for i in range(size):
            values[start + i] = totals[i]
