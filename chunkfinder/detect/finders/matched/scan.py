"""The search of the binned cube with every template, one window at a time.

A window is the region over which noise is measured: some 50 beams across, and as deep as the band
or several times the widest line. Windows follow from the cube's shape and the templates alone, so
neither the blocks nor the memory limit can show. Each is read with a halo that holds the largest
template, so a galaxy on the border of two is seen whole by both.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.finders.matched import filtering, noise
from chunkfinder.detect.finders.matched.noise import Levels
from chunkfinder.detect.finders.matched.peaks import (
    COLUMNS,
    NOISE,
    SIZE,
    USUAL_NOISE,
    WIDTH,
    Indices,
    Peaks,
    X,
    Y,
    Z,
    distinct,
    once_each,
)
from chunkfinder.detect.finders.matched.smoothed import MOST_PEAKS, SmoothedWindow
from chunkfinder.detect.finders.matched.templates import TemplateBank
from chunkfinder.engine.blocks import Box, Grid, Shape, triple, with_halo
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_LARGEST_WINDOW: Shape = (576, 144, 144)  # bins
_MOST_ABREAST = 8  # windows that share a read, whose rows are then a page of the file or more
# With fewer independent values than this in a channel, its median could be a galaxy's.
_SAMPLES_FOR_A_PEDESTAL = 2000
_FLUX_SIZE = 1.4  # beams; the noise at this size is nearest to that of a sum over a galaxy


class Scan(NamedTuple):
    """What the templates found."""

    peaks: Peaks  # of both signs
    bins: int  # that were not blank
    noise: float  # as a peak's NOISE, at a typical place; NaN if all is blank


def scan(binned: Volume, bank: TemplateBank, engine: Engine) -> Scan:
    """Return the distinct peaks of all the templates in a binned cube, strongest first."""
    return engine.remember("templates", partial(_scan, binned, bank, engine), Scan)


def _scan(binned: Volume, bank: TemplateBank, engine: Engine) -> Scan:
    shape = binned.shape
    window = triple(-(-n // -(-n // most)) for n, most in zip(shape, _LARGEST_WINDOW, strict=True))
    outer = with_halo(window, bank.halo, shape)

    def need(block: Shape) -> int:
        data_smoothed_and_sampled = 3 * voxel_bytes(outer)
        images = voxel_bytes((2 * len(bank.widths) + 32, *outer[1:]))
        peaks = 4 * (COLUMNS + 1) * min(MOST_PEAKS, math.prod(outer)) * (len(bank.sizes) + 2)
        read = with_halo(block, bank.halo, shape)
        shared = voxel_bytes(read) if block != window else 0
        return max(binned.need(read), shared + data_smoothed_and_sampled + images + peaks)

    block = _abreast(window, binned, need, engine.budget)
    stage = replace(engine.budget, block=block).stage(
        "templates",
        shape,
        need,
        task_voxels=1,
        reads=binned.voxels_read,
        halo=bank.halo,
        scratch_bytes=math.prod(shape) // 64,
    )
    found = engine.map(stage, partial(_scan_windows, binned, bank, window), kind=list[Scan])
    scans = [scan for batch in found for scan in batch if scan.bins]
    if not scans:
        return Scan(np.empty((0, COLUMNS), np.float32), 0, math.nan)
    peaks = once_each(np.concatenate([scan.peaks for scan in scans]), bank)
    typical = float(np.median([scan.noise for scan in scans]))
    return Scan(peaks, sum(scan.bins for scan in scans), typical)


def _abreast(window: Shape, binned: Volume, need: Callable[[Shape], int], budget: Budget) -> Shape:
    """Return the block of windows that one read serves.

    In a wide file each row of a window is a call to the system, which can cost as much as its
    search. So neighbours along x are read together, if that leaves every worker room and work.
    """
    grid, room = Grid(Box.of(binned.shape), window), budget.share(budget.usable, budget.workers)
    across = grid.counts[2]
    for most in range(min(_MOST_ABREAST, across) if binned.align[2] > window[2] else 1, 1, -1):
        reads = -(-across // most)
        block = window[0], window[1], min(-(-across // reads) * window[2], binned.shape[2])
        if need(block) <= room and reads * len(grid) // across >= 4 * budget.workers:
            return block
    return window


def _scan_windows(binned: Volume, bank: TemplateBank, window: Shape, blocks: Grid) -> list[Scan]:
    found = []
    for block in blocks:
        read = block.padded(bank.halo, binned.shape)
        values = binned.read(read)
        for box in Grid(block, window):
            outer = box.padded(bank.halo, binned.shape)
            own = values if box == block else values[outer.slices_in(read)].copy()
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                found.append(_scan_window(own, outer, bank, box))
            del own
        del values
    return found


def _scan_window(values: Voxels, outer: Box, bank: TemplateBank, window: Box) -> Scan:
    sky, band = _flatten(values, bank)
    found, flux_noise = [np.empty((0, COLUMNS), np.float32)], band
    if not np.isfinite(band).any():
        return Scan(found[0], 0, math.nan)

    flux_size = min(bank.sizes, key=lambda size: abs(size - _FLUX_SIZE * bank.beam))
    horn_size = min(bank.sizes[1:] or bank.sizes)
    trend = None
    for size in sorted(bank.sizes, key=lambda size: size == horn_size):
        smoothed = SmoothedWindow(values, np.isfinite(sky), band, bank, size, trend)
        trend = smoothed.spreads if trend is None else trend
        found.append(smoothed.peaks())
        if size == flux_size:
            flux_noise = smoothed.bin_noise
        if size == horn_size:  # the last
            peaks = smoothed.as_discs(distinct(np.concatenate(found), bank))
        del smoothed

    y, x = (np.rint(peaks[:, axis]).astype(int).clip(0, outer.shape[axis] - 1) for axis in (Y, X))
    local = np.nan_to_num(sky, nan=np.nanmedian(sky))[y, x]
    usual = np.fmin(flux_noise, noise.running_median(flux_noise, bank.widths[-1] // 2))
    peaks[:, NOISE], peaks[:, USUAL_NOISE] = (local * _rms(n, peaks) for n in (flux_noise, usual))
    peaks[:, : X + 1] += outer.start
    # Two windows may place one peak a little differently, so both keep those near their border.
    margin = np.column_stack([peaks[:, WIDTH] / 4, peaks[:, SIZE] / 2, peaks[:, SIZE] / 2]) + 1
    places = peaks[:, : X + 1]
    own = ((places >= window.start - margin) & (places < window.stop + margin)).all(axis=1)
    # numpy holds the GIL while it counts floats, but not booleans.
    bins = np.count_nonzero(values[window.slices_in(outer)] != 0)
    typical = float(np.nanmedian(sky) * np.nanmedian(flux_noise))
    return Scan(peaks[own], int(bins), typical)


def _flatten(values: Voxels, bank: TemplateBank) -> tuple[Levels, Levels]:
    """Divide by the noise over the sky, in place. Return that, and what is left in each channel."""
    (nz, ny, nx), per_pixel = values.shape, bank.independence(0)
    offsets = np.zeros(nz, np.float32)
    filtering.rescale(values, offsets, np.ones((ny, nx), np.float32))
    band = noise.steadied(*noise.channel_noise(values, per_pixel))
    sky = noise.sky_noise(values, band, per_pixel, bank.beam)
    scales = np.nan_to_num(1 / sky, posinf=0).astype(np.float32)
    if per_pixel * np.count_nonzero(scales) > _SAMPLES_FOR_A_PEDESTAL:
        step = max(int(bank.beam * 0.8), 1)
        offsets = _medians(values, scales, step)
    filtering.rescale(values, offsets, scales)
    return sky, noise.steadied(*noise.channel_noise(values, per_pixel))


def _medians(values: Voxels, scales: Voxels, step: int) -> Voxels:
    """Return the median of each channel's non-zero values, scaled, in every `step`th pixel."""
    rows = np.empty((len(values), scales[::step, ::step].size), np.float32)
    counts, channels = np.empty(len(rows), np.int64), np.arange(len(rows))
    _sample_pixels(values, scales, step, rows, counts)
    rows.sort(axis=1)  # which puts blanks last
    middle = (rows[channels, (counts - 1) // 2] + rows[channels, counts // 2]) / 2
    return np.asarray(np.nan_to_num(middle), np.float32)


@kernel
def _sample_pixels(
    values: Voxels, scales: Voxels, step: int, rows: Voxels, counts: Indices
) -> None:
    """Fill `rows` with every `step`th pixel, scaled, and count those that are not blank."""
    for z in range(len(values)):
        row, size, count = rows[z], 0, 0
        for y in range(0, values.shape[1], step):
            for x in range(np.uint64(0), np.uint64(values.shape[2]), np.uint64(step)):
                row[np.uint64(size)] = values[z, y, x] * scales[y, x]
                size += 1
        for i in range(row.size):
            count += abs(row[i]) > 0
            row[i] = row[i] if abs(row[i]) > 0 else np.float32(np.nan)
        counts[z] = count


def _rms(levels: Levels, peaks: Peaks) -> Levels:
    """Return the root mean square of each channel's level, over the channels of each peak."""
    squares = np.append(0, np.nancumsum(levels**2))
    counts = np.append(0, np.cumsum(np.isfinite(levels)))
    first = np.rint(peaks[:, Z] - (peaks[:, WIDTH] - 1) / 2).astype(int)
    stop = first + peaks[:, WIDTH].astype(int)
    rms = np.sqrt((squares[stop] - squares[first]) / (counts[stop] - counts[first]))
    return np.asarray(np.nan_to_num(rms, nan=np.nanmedian(levels)))
