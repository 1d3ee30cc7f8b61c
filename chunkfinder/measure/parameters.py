"""What is measured from the voxels, in the region's own pixels. `world` turns it into columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.cube.summing import Summing
from chunkfinder.detect.scans import Indices, ranges
from chunkfinder.measure import totals as t
from chunkfinder.measure.box_noise import box_noise
from chunkfinder.measure.cutouts import Boxes, Reals
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.kinematics import kinematic_angles
from chunkfinder.measure.reducer import Partial, Reducer
from chunkfinder.measure.results import Columns
from chunkfinder.measure.shapes import PixelAreas, Selection, fit_ellipses, full_axes, pixel_areas
from chunkfinder.measure.widths import channels_around, line_edges, masked_widths
from chunkfinder.volumes.volume import Volume


@dataclass(frozen=True)
class Channels:
    """What a voxel's value is worth in each channel of the region."""

    widths: Reals  # in the unit that a line is integrated in; 1 for an image
    summing: Summing
    areas: Reals  # the beam's area in nominal pixels; NaN if unknown
    beam_grid: SkyGrid
    flagged: NDArray[np.bool_]  # blanked on request, which has a flag of its own


@dataclass(frozen=True)
class SourceParameters:
    """Measures the catalogue's columns. Its fluxes have the sign of the measured cube."""

    measured: Volume
    filtered: Volume | None  # None if it is the measured cube
    channels: Channels
    centre: Literal["centroid", "average", "peak"]
    survey: bool

    def __call__(self, reducer: Reducer) -> Columns:
        # A source without a sum or a pixel to divide by gets NaN, and then a flag.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._measure(reducer)

    def _measure(self, reducer: Reducer) -> Columns:
        boxes, shape = reducer.boxes, self.measured.shape
        channels = channels_around(boxes, shape[0])
        reduction = t.totals_reduction(
            self.measured, self.filtered, self.channels.flagged, self.survey
        )
        totals = reducer.take(reduction, channels.astype(np.float64))
        origins = t.spectrum_origins(boxes, channels[:, 0], totals)
        flags = _blank_flags(totals, shape[0])

        voxels = np.add.reduceat(totals.spectra[:, t.VOXELS], totals.offsets[:-1])
        average = totals.sums[:, t.PLAIN_AT : t.PLAIN_AT + 3] / voxels[:, None]
        centroid, lost = _centroid(totals, t.FLUX_AT, t.FLUX, average)
        areas = pixel_areas(reducer, self.measured, self.channels.summing.grid, centroid, average)
        _, y, x = (average + boxes.anchor).T
        found = self._fluxes(boxes, totals, origins, areas, self.channels.beam_grid.areas(x, y))
        peak = _places(totals.peaks[:, t.VOXEL_PEAK], shape)
        positions: Columns = {"average": average, "centroid": centroid, "peak": peak}
        half = totals.peaks[:, t.MAP_PEAK, 0] / 2
        selections = [Selection(positions[self.centre][:, 1:], level=half)]
        if self.survey:
            positive, none = _centroid(totals, t.POSITIVE_FLUX_AT, t.POSITIVE_FLUX, average)
            positions["positive"], lost = positive, lost | none
            noise = box_noise(reducer, self.measured, -totals.maxima[:, t.FIRST_FREE])
            selections.append(Selection(positive[:, 1:]))
            selections.append(Selection(positive[:, 1:], noise=3 * noise, weighted=False))
            found |= _survey(boxes, totals, origins, positive, noise, shape)
            found["kinematic_angle"] = kinematic_angles(reducer, self.measured, 3 * noise)
        for kind, position in positions.items():
            found |= _by_axis(f"{{}}_{kind}", position + boxes.anchor)

        half_peak, *others = fit_ellipses(reducer, self.measured, selections)
        found["major"], found["minor"], unresolved = full_axes(half_peak)
        found["position_angle"] = (90 + half_peak.angle) % 180
        for stem, ellipses in zip(("ellipse", "ellipse_3sigma"), others, strict=False):
            found[f"{stem}_major"] = np.nan_to_num(2 * np.sqrt(ellipses.major_variance))
            found[f"{stem}_minor"] = np.nan_to_num(2 * np.sqrt(ellipses.minor_variance))
            found[f"{stem}_angle"] = np.nan_to_num(ellipses.angle % 180 - 90)
        found["line_edges"] = line_edges(reducer, self.measured, totals)
        flags |= flags_where(Flag.NO_CENTROID, lost)
        found["flags"] = flags | flags_where(Flag.UNRESOLVED_SHAPE, unresolved)
        return found

    def _fluxes(
        self, boxes: Boxes, totals: Partial, origins: Indices, areas: PixelAreas, shrinking: Reals
    ) -> Columns:
        """Sums over channels. Each `noise_*` is an error in units of the noise of one voxel.

        At each source the beam covers `shrinking` times fewer pixels than its nominal area.
        """
        lengths = boxes.extents[:, 0]
        owner = np.repeat(np.arange(boxes.size), lengths)
        channel, rows = ranges(boxes.start[:, 0], lengths), ranges(origins, lengths)
        line, voxels = totals.spectra[rows, t.MASKED], totals.spectra[rows, t.VOXELS]
        nominal, pixels = self.channels.summing.divisors[channel], totals.sums[:, t.PIXELS]
        divisors, line = nominal / areas.plain[owner], line * areas.by_flux[owner] / nominal
        # The noise of a source smaller than the beam is correlated over the source alone.
        correlated = np.clip(self.channels.areas[channel] / shrinking[owner], 1, pixels[owner])

        def total(values: Reals) -> Reals:
            return np.asarray(np.bincount(owner, values, boxes.size), np.float64)

        peak, firsts = totals.peaks[:, t.VOXEL_PEAK, 0], np.cumsum(lengths) - lengths
        found = {
            "n_voxels": total(voxels).astype(np.int64),
            "n_pixels": pixels.astype(np.int64),
            "n_channels": _longest_runs(voxels > 0, owner),
            "flux_total": boxes.sign * totals.sums[:, t.FLUX],
            "flux_integrated": boxes.sign * total(line * self.channels.widths[channel]),
            "flux_peak": boxes.sign * _finite(peak),
            "line_peak": np.maximum.reduceat(totals.spectra[rows, t.INTEGRATED], firsts),
            "filtered_peak": _finite(totals.maxima[:, t.FILTERED]),
            "noise_total_beam": np.sqrt(total(voxels * correlated)),
            "noise_integrated": np.sqrt(total(voxels / divisors**2)),
            "noise_integrated_beam": np.sqrt(total(voxels * correlated / divisors**2)),
        }
        if self.survey:
            found["flux_in_beams"] = boxes.sign * total(line)
            found["beams"] = total(voxels / divisors)
        return found


def _finite(values: Reals) -> Reals:
    return np.where(np.isfinite(values), values, np.nan)


def _by_axis(pattern: str, positions: np.ndarray) -> Columns:
    return {pattern.format(axis): positions[:, column] for column, axis in enumerate("zyx")}


def _longest_runs(occupied: np.ndarray, owner: Indices) -> Indices:
    """The most consecutive occupied channels of each source, whose first channel is occupied."""
    new_source = np.diff(owner, prepend=-1) > 0
    starts = np.flatnonzero(new_source | ~occupied)
    lengths = np.add.reduceat(occupied, starts, dtype=np.int64)
    return np.maximum.reduceat(lengths, np.flatnonzero(new_source[starts]))


def _centroid(totals: Partial, moments: int, flux: int, average: Reals) -> tuple[Reals, np.ndarray]:
    """A centroid, and where there is none, so that it is the average position instead."""
    centroid = totals.sums[:, moments : moments + 3] / totals.sums[:, flux, None]
    lost = np.asarray(~np.isfinite(centroid).all(axis=1))
    return np.where(lost[:, None], average, centroid), lost


def _places(peaks: Reals, shape: tuple[int, int, int]) -> Indices:
    """The z, y and x of peaks from their anchors. A source without a peak gets its anchor."""
    return np.stack(np.unravel_index(np.maximum(peaks[:, 1], 0).astype(np.int64), shape), axis=1)


def _blank_flags(totals: Partial, channel_count: int) -> np.ndarray:
    along = (totals.maxima[:, t.BLANK_IN_SPECTRUM] > 0) & (channel_count > 2)
    return np.asarray(
        flags_where(Flag.BLANK_BESIDE, totals.maxima[:, t.BLANK_BESIDE] > 0)
        | flags_where(Flag.BLANK_IN_SPECTRUM, along)
        | flags_where(Flag.NEGATIVE_BOX, totals.sums[:, t.BOX_FLUX] < 0)
    )


def _survey(
    boxes: Boxes,
    totals: Partial,
    origins: Indices,
    centre: Reals,
    noise: Reals,
    shape: tuple[int, int, int],
) -> Columns:
    sums = totals.sums
    scatter = (
        sums[:, t.SQUARES_AT : t.SQUARES_AT + 3]
        - 2 * centre * sums[:, t.POSITIVE_AT : t.POSITIVE_AT + 3]
        + centre**2 * sums[:, t.POSITIVE, None]
    )
    errors = np.sqrt(np.maximum(scatter, 0)) * (noise / sums[:, t.POSITIVE_FLUX])[:, None]
    widths = masked_widths(totals, origins, np.ascontiguousarray(boxes.extents[:, 0]))
    map_peak = _places(totals.peaks[:, t.MAP_PEAK], shape) + boxes.anchor
    lowest, highest = -totals.maxima[:, t.LOWEST], totals.peaks[:, t.VOXEL_PEAK, 0]
    return {
        **_by_axis("{}_positive_error", errors),
        "x_map_peak": map_peak[:, 2],
        "y_map_peak": map_peak[:, 1],
        "z_line_peak": widths[:, 3].astype(np.int64) + boxes.anchor[:, 0],
        "flux_min": _finite(np.where(boxes.sign < 0, -highest, lowest)),
        "flux_max": _finite(np.where(boxes.sign < 0, -lowest, highest)),
        "local_rms": noise,
        "w20_masked": widths[:, 0],
        "w50_masked": widths[:, 1],
        "wm50": widths[:, 2],
        "z_w20": widths[:, 4] + boxes.anchor[:, 0],
        "z_w50": widths[:, 5] + boxes.anchor[:, 0],
        "z_wm50": widths[:, 6] + boxes.anchor[:, 0],
    }
