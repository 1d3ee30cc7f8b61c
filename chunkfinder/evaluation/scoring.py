"""What one search made of the galaxies that were injected."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.scans import Indices, Sources
from chunkfinder.evaluation.matching import among, footprints, overlaps
from chunkfinder.measure.results import Columns, Measured
from chunkfinder.measure.world import channels_of
from chunkfinder.simulate.galaxies import Galaxies, Values

# A detection is a galaxy's if it has a voxel where the model is at least this share of its peak.
FOOTPRINT = 0.2
# Detections are counted at or above each of these values of their S/N; the first counts them all.
CUTS = np.array([-np.inf, *np.arange(3, 8, 0.5), 8, 9, 10, 12, 15, 20, 30, 50])


class Score(NamedTuple):
    galaxies: Columns
    detections: Indices  # at each of CUTS
    false: Indices  # those of them that are neither injected nor known


def ranking(settings: Settings) -> str:
    """The column by which this search's detections are best told from noise."""
    method = settings.filter and str(settings.filter.method)
    return "snr_matched" if method == "matched" else "snr_peak"


def count_above_cuts(snr: Values) -> Indices:
    ordered = np.sort(np.nan_to_num(np.abs(snr), nan=0.0))
    return np.asarray(len(ordered) - np.searchsorted(ordered, CUTS))


def score(
    galaxies: Galaxies,
    found: Measured,
    known: Sources,
    cube: Cube,
    noise: float,
    rank: str = "snr_peak",
) -> Score:
    """Compare the detections with the truth, and count them above cuts on the column `rank`.

    `known` are the sources that the cube gave before anything was injected.
    """
    assert cube.beam is not None
    g, count = galaxies, found.sources.size
    truth = footprints(g, FOOTPRINT, cube.shape)
    pairs = overlaps(truth, found.sources, cube.shape)
    is_known = among(overlaps(known, found.sources, cube.shape).second, count)
    claims = np.bincount(pairs.second, minlength=count)
    best = pairs.largest(len(g))

    def of_best(values: NDArray[np.generic], missing: float | bool) -> NDArray[np.generic]:
        return np.append(values, missing)[best]  # -1, for none, picks the value appended

    confused = of_best(is_known, False)
    alone = of_best((claims == 1) & ~is_known, False)
    channels, channel = channels_of(cube), np.rint(g.z).astype(np.int64)
    width = channels.widths[channel]
    is_line = cube.shape[0] > 1
    summing = channels.summing
    areas = summing.grid.areas(g.x, g.y)
    aperture = truth.voxel_counts() * cube.beam.areas[channel]
    columns = {
        **{axis: getattr(g, axis) + cube.origin["zyx".index(axis)] for axis in "xyz"},
        "flux_peak": g.peak,
        "snr_peak": np.abs(g.peak) / noise,
        "snr_integrated": np.abs(g.flux_total) / (noise * np.sqrt(aperture)),
        "flux_integrated": g.flux_total * width * areas / summing.divisors[channel],
        "w50": np.where(is_line, g.w50 * width, np.nan),
        "major": g.major,
        "minor": g.minor,
        "recovered": (best >= 0) & ~confused.astype(bool),
        "confused": confused,
        "n_detections": np.bincount(pairs.first, minlength=len(g)),
    }
    for name in ("flux_integrated", "w50"):
        columns[f"{name}_found"] = np.where(alone, of_best(found.columns[name], np.nan), np.nan)
    snr = found.columns[rank]
    return Score(columns, count_above_cuts(snr), count_above_cuts(snr[(claims == 0) & ~is_known]))
