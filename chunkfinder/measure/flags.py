"""The registry of flags: the bits of the catalogue's `flags` column."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray


class Flag(IntFlag):
    """Reasons to look at a source before trusting its measurements."""

    SPATIAL_EDGE = 1
    SPECTRAL_EDGE = 2
    BLANK_IN_REACH = 4
    BLANK_BESIDE = 8
    BLANK_IN_SPECTRUM = 16
    FLAGGED_CHANNEL = 32
    NEGATIVE_BOX = 64
    UNRESOLVED_SHAPE = 128
    NEGATIVE = 256
    NO_CENTROID = 512
    OFF_SKY = 1024
    NEIGHBOUR = 2048
    FLUX_OUTSIDE = 4096
    PIECE = 8192


DESCRIPTIONS: dict[Flag, str] = {
    Flag.SPATIAL_EDGE: "Touches the edge of the searched region in x or y",
    Flag.SPECTRAL_EDGE: "Touches the first or last channel (of a region with more than two)",
    Flag.BLANK_IN_REACH: (
        "A blank voxel lies within the merging distance (tested only with measure.survey_columns), "
        "or dilation met one"
    ),
    Flag.BLANK_BESIDE: "A voxel has a blank neighbour in x or y",
    Flag.BLANK_IN_SPECTRUM: (
        "A voxel has a blank neighbour in z (in a region of more than two channels)"
    ),
    Flag.FLAGGED_CHANNEL: "A flagged channel lies within or next to the source's channels",
    Flag.NEGATIVE_BOX: "The sum over the bounding box has the opposite sign to the source",
    Flag.UNRESOLVED_SHAPE: (
        "The brightest pixels do not define an ellipse, so major and minor are their extents"
    ),
    Flag.NEGATIVE: "A negative detection of a two-sided search, measured on the negated data",
    Flag.NO_CENTROID: (
        "The voxels sum to zero, or none is positive, so a centroid is the mean position instead"
    ),
    Flag.OFF_SKY: "The projection gives the position no sky coordinates",
    Flag.NEIGHBOUR: "Dilation met another source",
    Flag.FLUX_OUTSIDE: "Much flux lies just outside the mask, so fluxes and sizes are too low",
    Flag.PIECE: "Likely one piece of a larger source, which piece_of names",
}


def flag_names(flags: int) -> list[str]:
    """Return the lower-case names of the bits set in one value of the `flags` column."""
    return [str(flag.name).lower() for flag in Flag if flags & flag]


def has_flag(flags: NDArray[np.integer], any_of: Flag) -> NDArray[np.bool_]:
    """Return which rows of the `flags` column have at least one of the given bits."""
    return np.asarray(flags & int(any_of), dtype=np.bool_)


def flags_where(flag: Flag, applies: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Return a `flags` column with this bit set in the chosen rows."""
    return applies * np.int32(flag)
