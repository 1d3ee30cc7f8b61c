"""From peaks to galaxies: each peak's mask is grown, and those of one galaxy are joined.

Two masks that touch are one galaxy unless the emission falls away between them. The horns and
clumps of a disc are bridged, whereas neighbours that are resolved have a deep saddle.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched import growth
from chunkfinder.detect.finders.matched.peaks import (
    HORN,
    SIZE,
    SNR,
    WIDTH,
    Indices,
    Peaks,
    X,
    Y,
    Z,
    connect,
    neighbours,
)
from chunkfinder.detect.finders.matched.templates import TemplateBank
from chunkfinder.detect.finders.matched.territories import extents_of
from chunkfinder.detect.merge import join_runs
from chunkfinder.detect.scans import LENGTH, Runs, Sources, offsets_of
from chunkfinder.detect.search import Allowance, detection_scratch
from chunkfinder.engine.blocks import Shape, with_halo
from chunkfinder.engine.engine import Engine
from chunkfinder.volumes.volume import Volume

# What has less than this share of its neighbour's flux, and touches it, is one of its clouds.
_LEAST_FLUX_SHARE = 0.05
# A galaxy with so many peaks, and none stronger than this, is large and dim.
_MANY_PEAKS, _DIM_SNR = 3, 15.0
_WIDEST_GAP = 3  # within one line, in narrowest widths: 75 km/s for the usual templates
_PEAKS_PER_TASK, _FEWEST_TASKS = 256, 8
_PATCH = 256  # bins; a task's peaks come from one such cube, or from a few in a row


class Galaxies(NamedTuple):
    """Masks in bins, and the row of the strongest peak of each."""

    masks: Sources
    strongest: Indices


class _Batch(NamedTuple):
    """What `growth.Grown` holds, for several peaks."""

    masks: Sources
    fluxes: NDArray[np.float64]
    borders: Indices  # rows of a peak and its neighbour
    saddles: NDArray[np.float64]


def nearby_groups(peaks: Peaks, bank: TemplateBank) -> Indices:
    """Return for each peak the first of those whose templates are chained to its own."""
    labels = np.arange(len(peaks))
    connect(labels, *_nearby(peaks, bank))
    return labels


def _nearby(peaks: Peaks, bank: TemplateBank) -> tuple[Indices, Indices]:
    """Return the pairs of peaks whose templates lie within two beams and about 100 km/s."""
    radii = 0.5 * np.hypot(bank.beam, peaks[:, SIZE]) + bank.beam
    depths = peaks[:, WIDTH] / 2 + 2 * bank.widths[0]
    first, second = neighbours(peaks, 2 * depths.max(initial=1), 2 * radii.max(initial=1))
    along, up, across = (peaks[first, axis] - peaks[second, axis] for axis in (Z, Y, X))
    close = np.hypot(up, across) <= radii[first] + radii[second]
    close &= np.abs(along) <= depths[first] + depths[second]
    return first[close], second[close]


def find_galaxies(binned: Volume, bank: TemplateBank, peaks: Peaks, engine: Engine) -> Galaxies:
    """Return the galaxies that positive peaks make. The peaks come strongest first."""
    compute = partial(_find_galaxies, binned, bank, peaks, engine)
    return engine.remember("grow masks", compute, Galaxies)


def unbinned(masks: Sources, binning: Shape, shape: Shape, flagged: NDArray[np.bool_]) -> Sources:
    """Return masks of bins as masks of voxels, without the flagged channels."""
    along, up, across = binning
    runs = np.repeat(masks.runs * np.array([along, up, across, across], np.int32), along * up, 0)
    offsets = np.divmod(np.tile(np.arange(along * up, dtype=np.int32), len(masks.runs)), up)
    runs[:, Z] += offsets[0]
    runs[:, Y] += offsets[1]
    del offsets
    np.minimum(runs[:, LENGTH], shape[2] - runs[:, X], out=runs[:, LENGTH])
    usable = np.append(~flagged, np.zeros(along, bool))[runs[:, Z]] & (runs[:, Y] < shape[1])
    labels = np.repeat(masks.labels(), along * up)[usable]
    runs = runs[usable]
    return _sorted(runs, labels, masks.size, shape)


def _sorted(runs: Runs, labels: NDArray[np.integer], count: int, shape: Shape) -> Sources:
    rows = (labels.astype(np.int64) * shape[0] + runs[:, Z]) * shape[1] + runs[:, Y]
    order = np.lexsort((runs[:, X], rows))
    del rows
    return Sources(np.take(runs, order, axis=0), offsets_of(np.bincount(labels, minlength=count)))


def _find_galaxies(binned: Volume, bank: TemplateBank, peaks: Peaks, engine: Engine) -> Galaxies:
    largest = with_halo((1, 1, 1), growth.farthest(bank), binned.shape)
    boxes = binned.need(largest) + growth.BYTES_PER_BIN * math.prod(largest)
    runs = 16 * _PEAKS_PER_TASK * largest[0] * largest[1] // 8  # a mask fills little of its box
    stage = engine.budget.stage(
        "grow masks",
        (1, 1, 1),
        lambda _: boxes + runs + 5 * peaks.nbytes,
        passes=0,
        held=Allowance(engine.budget).while_searching(binned.shape),
        scratch_bytes=detection_scratch(binned.shape, engine.budget),
    )
    order = np.lexsort((peaks[:, : X + 1] // _PATCH).T[::-1])
    tasks = min(max(-(-len(peaks) // _PEAKS_PER_TASK), _FEWEST_TASKS), len(peaks))
    items = np.array_split(order, tasks) if tasks else []
    batches: dict[int, _Batch] = {}
    allowance, held = Allowance(engine.budget), 0

    def take(number: int, batch: _Batch) -> None:
        nonlocal held
        batches[number], held = batch, held + len(batch.masks.runs)
        allowance.check(held * bank.binning[0] * bank.binning[1], len(peaks))

    engine.run(stage, partial(_grow_batch, binned, bank, peaks), take, items=items, kind=_Batch)
    if not batches:
        return Galaxies(Sources.empty(), order)
    masks, *rest = zip(*(batches.pop(number) for number in range(tasks)), strict=True)
    found, (fluxes, borders, saddles) = Sources.concatenate(masks), map(np.concatenate, rest)
    del masks
    labels = np.arange(len(peaks))
    first, second = _one_line(peaks, bank)
    plausible = _can_be_one(peaks, first, second, bank)
    connect(labels, first[plausible], second[plausible])
    plausible = _can_be_one(peaks, borders[:, 0], borders[:, 1], bank)
    _join(labels, fluxes[np.argsort(order)], borders[plausible], saddles[plausible])
    _join_dim(labels, peaks, bank)
    strongest, owners = np.unique(np.repeat(labels[order], found.run_counts), return_inverse=True)
    return Galaxies(join_runs(_sorted(found.runs, owners, len(strongest), binned.shape)), strongest)


def _grow_batch(binned: Volume, bank: TemplateBank, peaks: Peaks, rows: Indices) -> _Batch:
    places, reach = peaks[:, : X + 1], np.array(growth.rivalry(bank))
    inside = (places >= places[rows].min(axis=0) - reach) & (
        places <= places[rows].max(axis=0) + reach
    )
    near = np.flatnonzero(inside.all(axis=1))
    rivals = peaks[near]
    with np.errstate(divide="ignore", invalid="ignore"):
        grow = partial(growth.grow, binned, bank, rivals, extents_of(rivals, bank.beam))
        grown = [grow(row) for row in np.searchsorted(near, rows).tolist()]
    masks, fluxes, touching, saddles = zip(*grown, strict=True)
    sources = Sources(np.concatenate(masks), offsets_of(np.array([len(runs) for runs in masks])))
    borders = np.repeat(rows, [len(others) for others in touching]), near[np.concatenate(touching)]
    return _Batch(sources, np.array(fluxes), np.column_stack(borders), np.concatenate(saddles))


def _can_be_one(
    peaks: Peaks, first: Indices, second: Indices, bank: TemplateBank
) -> NDArray[np.bool_]:
    """Say which pairs are not a faint peak that would make a line wider than any galaxy's."""
    span = (
        np.abs(peaks[first, Z] - peaks[second, Z])
        + (peaks[first, WIDTH] + peaks[second, WIDTH]) / 2
    )
    faint = np.minimum(peaks[first, SNR], peaks[second, SNR]) < _DIM_SNR / 2
    return np.asarray(~faint | (span <= max(bank.widths[-1], 20 * bank.widths[0])))


def _one_line(peaks: Peaks, bank: TemplateBank) -> tuple[Indices, Indices]:
    """Return the pairs of peaks that are parts of one line: close on the sky and in velocity."""
    radii, gap = 0.5 * np.hypot(bank.beam, peaks[:, SIZE]), _WIDEST_GAP * bank.widths[0]
    first, second = neighbours(peaks, 2 * bank.widths[-1] + gap, 4 * radii.max())
    along, up, across = (peaks[second, axis] - peaks[first, axis] for axis in (Z, Y, X))
    joined = np.abs(along) <= (peaks[first, WIDTH] + peaks[second, WIDTH]) / 2 + gap
    joined &= np.hypot(up, across) <= np.minimum(radii[first], radii[second]) + bank.beam / 2
    for rows, sign in ((first, 1), (second, -1)):
        far, y, x = sign * peaks[rows, HORN:].T
        within = (along * far > 0) & (np.abs(along) <= np.abs(far) + 1)
        joined |= within & (np.hypot(up - y, across - x) <= radii[rows] + bank.beam / 2)
    return first[joined], second[joined]


def _join(
    labels: Indices, fluxes: NDArray[np.float64], borders: Indices, saddles: NDArray[np.float64]
) -> None:
    """Join the peaks whose masks are bridged, or of which one is a cloud of the other."""
    count, (first, second) = len(fluxes), borders.T.copy()
    touch = np.isin(first * count + second, second * count + first)  # both reach their border
    bridged = touch & (saddles >= growth.LEAST_SADDLE)
    connect(labels, first[bridged], second[bridged])
    totals = np.bincount(labels, fluxes, count)[labels]
    clouds = touch & (totals[first] < _LEAST_FLUX_SHARE * totals[second])
    connect(labels, first[clouds], second[clouds])


def _join_dim(labels: Indices, peaks: Peaks, bank: TemplateBank) -> None:
    """Join to a large, dim galaxy whatever lies near it, as noise alone opens gaps in its mask."""
    dim = (np.bincount(labels)[labels] >= _MANY_PEAKS) & (peaks[labels, SNR] < _DIM_SNR)
    first, second = _nearby(peaks, bank)
    joined = (dim[first] | dim[second]) & (
        peaks[np.minimum(labels[first], labels[second]), SNR] < 2 * _DIM_SNR
    )
    connect(labels, first[joined], second[joined])
