"""The warning for cubes padded with zeros where they should be blank."""

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.errors import warn
from chunkfinder.volumes.counts import Counts

# A twentieth of zeros lowers the MADFM by 6 per cent.
_LEAST_SHARE = 0.05
# Quantised noise holds many zeros too, but about as many of the values next to zero.
_LEAST_EXCESS = 3


def warn_of_zero_padding(counts: Counts, cube: Cube, settings: InputSettings) -> None:
    """Warn if there are enough zeros among the voxels to shrink the noise estimate."""
    zeros, total = counts.zeros, counts.total
    if settings.zeros_are_blank or zeros == total or zeros < _LEAST_SHARE * total:
        return
    below, above = counts.voxels[counts.highest < -1e-38], counts.voxels[counts.lowest > 1e-38]
    if zeros > _LEAST_EXCESS * max([*below[-1:], *above[:1]], default=0):
        warn(
            f"{zeros / total:.0%} of the voxels of {cube.name} are exactly zero, which lowers the "
            "noise estimate. If they are padding, set input.zeros_are_blank: true."
        )
