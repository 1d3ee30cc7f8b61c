"""Errors of positions and widths, in pixels and channels.

Each is a multiple of `flux_total_error_beam`, and so takes the noise to be what that does. The
factors allow for the noise that moves the mask's edge, which no sum within the mask shows. They
were set on simulated galaxies, so that an error holds the truth about 68% of the time.
"""

from __future__ import annotations

import numpy as np

from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.results import Columns

_ON_SKY, _IN_BAND = 1.05, 1.25
_WIDTHS = {"w50": 3.2, "w20": 4.4}
_LOST_FLUX_POWER = 0.75  # a mask that misses the ends of a disc misses those of its line
_VOXEL_VARIANCE = 1 / 12
_SHARPEST_EDGE = 0.5  # channels


def position_errors(columns: Columns, beam_variance: float) -> dict[str, Reals]:
    """Return the errors of x, y and z: the mask's dispersion over the integrated S/N.

    `beam_variance` is the beam's, in square pixels. A position of another kind than the centroid
    has its distance from that added.
    """
    z, y, x = columns["mask_variances"].T.astype(np.float64) + _VOXEL_VARIANCE
    sizes = {
        "x": _ON_SKY * np.sqrt(x + beam_variance),
        "y": _ON_SKY * np.sqrt(y + beam_variance),
        "z": _IN_BAND * np.sqrt(z * _whole_over_masked(columns)),
    }
    share = columns["flux_total_error_beam"] / np.abs(columns["flux_total"])
    return {
        axis: np.hypot(share * size, columns[axis] - columns[f"{axis}_centroid"])
        for axis, size in sizes.items()
    }


def width_errors(columns: Columns, step: Reals) -> dict[str, Reals]:
    """Return the errors of w50 and w20: the width of the line's edge over the spectrum's S/N.

    `step` is the width of each source's channel in the spectral unit.
    """
    noise = columns["flux_total_error_beam"] * np.sqrt(columns["n_pixels"] / columns["n_voxels"])
    edge = np.maximum((columns["w20"] - columns["w50"]) / step / 2, _SHARPEST_EDGE)
    share = noise / np.where(columns["line_peak"] > 0, columns["line_peak"], np.nan)
    scale = edge * share * _whole_over_masked(columns) ** _LOST_FLUX_POWER
    return {name: factor * scale for name, factor in _WIDTHS.items()}


def _whole_over_masked(columns: Columns) -> Reals:
    return np.asarray(1 + np.fmax(columns["outside_ratio"], 0))
