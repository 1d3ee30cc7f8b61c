"""The sum, mean and standard deviation of the box around every pixel of a plane.

Each box is added up afresh, along its rows and then down them. A running sum would be faster, but
its rounding would depend on where the block begins.
"""

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel

Floats = NDArray[np.float32]

# A scatter below this share of the sum of squares is the rounding of those sums.
_ROUNDING = 2.0**-44


def sliding_mean(padded: Floats, rows: int, columns: int) -> tuple[Floats, Floats, Floats]:
    """Return the mean, the standard deviation (over n - 1) and the sum of every box in a plane.

    The arguments and the blanks are those of `sliding_median`.
    """
    planes, ny, nx = padded.shape
    shape = planes, ny - rows + 1, nx - columns + 1
    mean, std, total = (np.full(shape, np.nan, np.float32) for _ in range(3))
    _slide(padded, rows, columns, mean, std, total)
    return mean, std, total


def mean_workspace(rows: int, width: int) -> int:
    """Return the bytes that `sliding_mean` holds beside its input, of this width, and results."""
    sums_of_powers = 3 * 8
    return sums_of_powers * (rows + 2) * width


@kernel
def _slide(
    padded: Floats, rows: int, columns: int, mean: Floats, std: Floats, total: Floats
) -> None:
    width = mean.shape[2]
    powers, box = np.empty((3, padded.shape[2])), np.empty((3, width))
    recent = np.empty((rows, 3, width))  # the sums along each of the last rows
    for z in range(padded.shape[0]):
        for y in range(padded.shape[1]):
            for x in range(padded.shape[2]):
                known = padded[z, y, x] == padded[z, y, x]
                value = np.float64(padded[z, y, x]) if known else 0.0
                powers[0, x], powers[1, x], powers[2, x] = known, value, value * value
            for power in range(3):
                recent[y % rows, power] = 0
                for offset in range(columns):
                    for x in range(width):
                        recent[y % rows, power, x] += powers[power, np.uint64(x + offset)]
            top = y - rows + 1
            if top < 0:
                continue
            box[:] = 0
            for row in range(top, y + 1):
                for power in range(3):
                    for x in range(width):
                        box[power, x] += recent[row % rows, power, x]
            for x in range(width):
                if not np.isnan(padded[z, top + rows // 2, x + columns // 2]):
                    count, first, second = box[0, x], box[1, x], box[2, x]
                    scatter = second - first * first / count
                    varies = scatter > _ROUNDING * second
                    std[z, top, x] = np.sqrt(scatter / (count - 1)) if varies else 0.0
                    mean[z, top, x], total[z, top, x] = first / count, first
