"""The first reading of the sources: sums, peaks, moment-0 maps and spectra."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices, offsets_of
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Maps, Parts, Reals
from chunkfinder.measure.packs import frame
from chunkfinder.measure.reducer import Partial, Reduction
from chunkfinder.volumes.volume import Volume, Voxels

# Columns of the result. A name that ends in _AT is the first of three, for z, y and x, which are
# counted from the source's anchor. Those from POSITIVE and LOWEST on are for the survey columns.
FLUX, BOX_FLUX, PIXELS, PLAIN_AT, FLUX_AT = 0, 1, 2, 3, 6
POSITIVE, POSITIVE_FLUX, POSITIVE_AT, SQUARES_AT, POSITIVE_FLUX_AT = 9, 10, 11, 14, 17
_SUMS, _SURVEY_SUMS = 9, 20
FILTERED, BLANK_BESIDE, BLANK_IN_SPECTRUM, LOWEST, FIRST_FREE = range(5)  # the last two negated
VOXEL_PEAK, MAP_PEAK = range(2)
INTEGRATED, MASKED, VOXELS = range(3)


def totals_reduction(
    measured: Volume, filtered: Volume | None, flagged: NDArray[np.bool_], survey: bool
) -> Reduction:
    """Sums, peaks and spectra, given a first and stop channel that enclose each source's own."""
    fill = partial(_totals, measured, filtered, flagged, survey)
    return Reduction("totals", partial(_start_totals, survey), fill)


def spectrum_reduction(measured: Volume) -> Reduction:
    """The INTEGRATED spectrum alone, over the given channels."""
    return Reduction("spectra", _start_spectrum, partial(_spectrum, measured))


def _lengths(channels: Reals) -> Indices:
    return (channels[:, 1] - channels[:, 0]).astype(np.int64)


def _start_totals(survey: bool, boxes: Boxes, channels: Reals) -> Partial:
    sums = _SURVEY_SUMS if survey else _SUMS
    return Partial.empty(_lengths(channels), sums, maxima=5, peaks=2, spectra=3)


def _start_spectrum(boxes: Boxes, channels: Reals) -> Partial:
    return Partial.empty(_lengths(channels), spectra=1)


def spectrum_origins(boxes: Boxes, first: Indices | Labels, result: Partial) -> Indices:
    """The row of the spectra that holds the channel of each anchor, given their first channels."""
    return np.asarray(result.offsets[:-1] + boxes.anchor[:, 0] - first, np.int64)


def _footprints(cutouts: Cutouts) -> Maps:
    """Maps with the counts alone, which come from the runs without reading the cube."""
    offsets = offsets_of(cutouts.boxes.areas)
    maps = Maps(offsets, np.zeros(offsets[-1]), np.zeros(offsets[-1], np.int32))
    for frames, parts in cutouts.frames():
        _count_voxels(parts, frames.paint(), offsets, maps.counts)
    return maps


def moment_maps(cutouts: Cutouts, measured: Volume) -> Maps:
    """The cutouts' maps: those that the totals left, or else read afresh."""
    if cutouts.maps is None:
        cutouts.maps = maps = _footprints(cutouts)
        for frames, parts in cutouts.frames():
            _add_to_maps(parts, frames.paint(), frames.read(measured, parts), *maps[:2])
    return cutouts.maps


def _totals(
    measured: Volume,
    filtered: Volume | None,
    flagged: NDArray[np.bool_],
    survey: bool,
    cutouts: Cutouts,
    given: Reals,
    result: Partial,
) -> None:
    boxes, channels = cutouts.boxes, given.astype(np.int64)
    cutouts.maps = maps = _footprints(cutouts)
    origins = spectrum_origins(boxes, channels[:, 0], result)
    _, rows, columns = cutouts.layout.shape
    sums, maxima, peaks, _, spectra = result
    for frames, parts in cutouts.frames(channels):
        values = frames.read(measured, parts)
        _add_to_spectra(parts, values, maps.offsets, maps.counts, origins, spectra)
        # The rest concerns the boxes themselves, without the channels on either side.
        if not len(parts := cutouts.own_channels(parts)):
            del values
            continue
        mask = frames.paint()
        _add_to_maps(parts, mask, values, maps.offsets, maps.sums)
        strength = values if filtered is None else frames.read(filtered, parts)
        _add_to_totals(
            parts, mask, values, strength, flagged, rows, columns, origins,
            sums, maxima, peaks, spectra,
        )  # fmt: skip
        if survey:
            _add_positives(parts, mask, values, rows, columns, sums, maxima)
        del values, mask, strength
    corners = (boxes.start - boxes.anchor).astype(np.int64)
    _find_map_peaks(*maps, corners, boxes.extents, columns, sums, peaks)


def _spectrum(measured: Volume, cutouts: Cutouts, given: Reals, result: Partial) -> None:
    channels, maps = given.astype(np.int64), _footprints(cutouts)
    origins = spectrum_origins(cutouts.boxes, channels[:, 0], result)
    for frames, parts in cutouts.frames(channels):
        _add_to_spectra(
            parts, frames.read(measured, parts), maps.offsets, maps.counts, origins, result.spectra
        )


@kernel
def _count_voxels(parts: Parts, masks: Labels, offsets: Indices, counts: Labels) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask = frame(masks, p)
        for z in range(p.z0, p.z1):
            pixel = offsets[p.row]
            for y in range(p.y0, p.y1):
                row = mask[z, y]
                for x in range(np.uint64(p.x1 - p.x0)):
                    counts[np.uint64(pixel) + x] += row[np.uint64(p.x0) + x] == p.label
                pixel += p.x1 - p.x0


@kernel
def _add_to_maps(
    parts: Parts, masks: Labels, voxels: Voxels, offsets: Indices, sums: Reals
) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        for z in range(p.z0, p.z1):
            pixel = offsets[p.row]
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    value = values[z, y, x]
                    if mask[z, y, x] == p.label and value == value:
                        sums[pixel] += p.sign * value
                    pixel += 1


@kernel
def _add_to_spectra(
    parts: Parts,
    voxels: Voxels,
    offsets: Indices,
    counts: Labels,
    origins: Indices,
    spectra: Reals,
) -> None:
    for k in range(len(parts)):
        p = parts[k]
        values = frame(voxels, p)
        for z in range(p.z0, p.z1):
            pixel, total = offsets[p.row], 0.0
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    value = values[z, y, x]
                    if counts[pixel] and value == value:
                        total += value
                    pixel += 1
            spectra[origins[p.row] + z + p.dz, INTEGRATED] = p.sign * total


@kernel
def _add_to_totals(
    parts: Parts,
    masks: Labels,
    voxels: Voxels,
    strengths: Voxels,
    flagged: NDArray[np.bool_],
    rows: int,
    columns: int,
    origins: Indices,
    sums: Reals,
    maxima: Reals,
    peaks: Reals,
    spectra: Reals,
) -> None:
    """Each part has a halo of one voxel wherever the cube goes on."""
    for k in range(len(parts)):
        p = parts[k]
        mask, values, filtered = frame(masks, p), frame(voxels, p), frame(strengths, p)
        i, sign, top, back, right = p.row, float(p.sign), p.nz - 1, p.ny - 1, p.nx - 1
        for z in range(p.z0, p.z1):
            below = z - 1 if z > 0 and not flagged[p.channel + z - 1] else z
            above = z + 1 if z < top and not flagged[p.channel + z + 1] else z
            for y in range(p.y0, p.y1):
                count, plain, flux, moment, box_flux = 0, 0, 0.0, 0.0, 0.0
                for x in range(p.x0, p.x1):
                    value = sign * values[z, y, x]
                    if value == value:
                        box_flux += value
                    if mask[z, y, x] != p.label:
                        continue
                    count += 1
                    plain += x + p.dx
                    if value == value:
                        flux += value
                        moment += value * (x + p.dx)
                    if value > peaks[i, VOXEL_PEAK, 0]:
                        place = ((z + p.dz) * rows + y + p.dy) * columns + x + p.dx
                        peaks[i, VOXEL_PEAK, 0], peaks[i, VOXEL_PEAK, 1] = value, place
                    if sign * filtered[z, y, x] > maxima[i, FILTERED]:
                        maxima[i, FILTERED] = sign * filtered[z, y, x]
                    # Each of these float64 sums is NaN if, and only if, a neighbour is blank.
                    beside = 0.0 + values[z, y, x - (x > 0)] + values[z, y, x + (x < right)]
                    beside = beside + values[z, y - (y > 0), x] + values[z, y + (y < back), x]
                    along = 0.0 + values[below, y, x] + values[above, y, x]
                    if beside != beside:
                        maxima[i, BLANK_BESIDE] = 1.0
                    if along != along:
                        maxima[i, BLANK_IN_SPECTRUM] = 1.0
                sums[i, BOX_FLUX] += box_flux
                if count:
                    sums[i, FLUX] += flux
                    sums[i, PLAIN_AT] += count * (z + p.dz)
                    sums[i, PLAIN_AT + 1] += count * (y + p.dy)
                    sums[i, PLAIN_AT + 2] += plain
                    sums[i, FLUX_AT] += flux * (z + p.dz)
                    sums[i, FLUX_AT + 1] += flux * (y + p.dy)
                    sums[i, FLUX_AT + 2] += moment
                    spectra[origins[i] + z + p.dz, MASKED] += flux
                    spectra[origins[i] + z + p.dz, VOXELS] += count


@kernel
def _add_positives(
    parts: Parts,
    masks: Labels,
    voxels: Voxels,
    rows: int,
    columns: int,
    sums: Reals,
    maxima: Reals,
) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        i = p.row
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    at = (z + p.dz, y + p.dy, x + p.dx)
                    if mask[z, y, x] == 0:
                        place = (at[0] * rows + at[1]) * columns + at[2]
                        if -place > maxima[i, FIRST_FREE]:
                            maxima[i, FIRST_FREE] = -place
                    if mask[z, y, x] != p.label:
                        continue
                    value = float(p.sign) * values[z, y, x]
                    if -value > maxima[i, LOWEST]:
                        maxima[i, LOWEST] = -value
                    if value > 0:
                        sums[i, POSITIVE] += 1
                        sums[i, POSITIVE_FLUX] += value
                        for axis in range(3):
                            sums[i, POSITIVE_AT + axis] += at[axis]
                            sums[i, SQUARES_AT + axis] += at[axis] * at[axis]
                            sums[i, POSITIVE_FLUX_AT + axis] += value * at[axis]


@kernel
def _find_map_peaks(
    offsets: Indices,
    maps: Reals,
    counts: NDArray[np.int32],
    corners: Indices,
    extents: Indices,
    columns: int,
    sums: Reals,
    peaks: Reals,
) -> None:
    for i in range(len(corners)):
        pixel = offsets[i]
        for y in range(corners[i, 1], corners[i, 1] + extents[i, 1]):
            for x in range(corners[i, 2], corners[i, 2] + extents[i, 2]):
                if counts[pixel]:
                    sums[i, PIXELS] += 1
                    if maps[pixel] > peaks[i, MAP_PEAK, 0]:
                        peaks[i, MAP_PEAK, 0], peaks[i, MAP_PEAK, 1] = maps[pixel], y * columns + x
                pixel += 1
