"""The stage that drops candidates for their sign, their signal-to-noise ratio or reliability."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.positions import read_positions
from chunkfinder.config.settings import (
    NoiseSettings,
    ReliabilitySettings,
    Settings,
    SmoothAndClipSettings,
)
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.reach import Reach, halo_of, merging_reach
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.errors import InputError
from chunkfinder.filters.products import Prepared
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.gather import plan_gather, run_recipe
from chunkfinder.measure.moments import Moments
from chunkfinder.measure.patch import Boxes, Reals
from chunkfinder.measure.reliability import BYTES_PER_CANDIDATE, judge, plan_reliability
from chunkfinder.measure.results import Columns, Diagnostics, Screened
from chunkfinder.statistics.sampled import plan_sampled_noise, sampled_noise

_LABELS = {
    "peak": "log10(peak / noise)",
    "sum": "log10(sum / noise)",
    "mean": "log10(mean / noise)",
    "pix": "log10(voxels)",
    "fill": "log10(fill)",
    "chan": "channels",
    "std": "standard deviation / noise",
    "skew": "skewness",
    "kurt": "excess kurtosis",
}
_LOGARITHMIC = ("peak", "sum", "mean", "pix", "fill")


def screen(
    sources: Sources, prepared: Prepared, cube: Cube, settings: Settings, engine: Engine
) -> Screened:
    """Apply `reject.negative`, `reject.min_snr` and `reliability`. The order is kept."""
    if not sources.size or not _needs_voxels(settings):
        return Screened(sources)
    boxes, voxels = Boxes.of(sources), sources.voxel_counts()
    found = _moments(sources, boxes, prepared, settings, engine)
    noise = sampled_noise(prepared.searched, NoiseSettings(), engine)
    if not noise > 0:
        if settings.reliability or settings.reject.min_snr is not None:
            raise InputError(
                "reliability and reject.min_snr measure the noise from the negative voxels, and "
                f"{cube.name} has too few. Set both to none."
            )
        noise = np.nan
    total, negative = found["sum"] / noise, (found["sum"] < 0) & _finds_both_signs(settings)
    snr = np.where(negative, -total, total) / np.sqrt(voxels * _beam_areas(boxes, cube))
    columns: Columns = {}
    if settings.measure.survey_columns:
        columns = {name: found[name] for name in ("skewness", "kurtosis")}
        columns |= {"snr_mean": total / voxels, "snr_std": found["std"] / noise}
        columns["flags"] = flags_where(Flag.BLANK_IN_REACH, found["blank_in_reach"])

    keep = ~negative if settings.reject.negative else np.ones(sources.size, bool)
    if settings.reject.min_snr is not None:
        keep &= snr >= settings.reject.min_snr
    diagnostics = None
    if options := settings.reliability:
        features = _features(found, noise, voxels, boxes, options)
        keep &= snr > options.min_snr
        compared = ~(negative & _hold_positions(boxes, negative, cube, options))
        compared &= found["sum"] != 0
        eligible = keep & (voxels > options.min_pixels)
        sides = compared & ~negative, compared & negative
        columns["reliability"], diagnostics = _reliability(
            features, sides, eligible, keep, options, engine
        )
        keep &= sides[0] & (columns["reliability"] >= options.threshold)
    kept = {name: values[keep] for name, values in columns.items()}
    return Screened(sources.select(keep), kept, negative[keep], diagnostics)


def plan_screen(prepared: Prepared, cube: Cube, settings: Settings, budget: Budget) -> list[Stage]:
    """The stages of `screen`, as if every block held a candidate. Checks the positions too."""
    if not _needs_voxels(settings):
        return []
    stages = [_stage(prepared, settings, budget)]
    stages += plan_sampled_noise(prepared.searched, NoiseSettings(), budget)
    if settings.reliability:
        _ignored_pixels(cube, settings.reliability)
        stages.append(plan_reliability(budget, len(settings.reliability.features)))
    return stages


def _finds_both_signs(settings: Settings) -> bool:
    clips = isinstance(settings.filter, SmoothAndClipSettings)
    return bool(clips or settings.input.mask or settings.reliability)


def _needs_voxels(settings: Settings) -> bool:
    return (
        _finds_both_signs(settings)
        or settings.reject.min_snr is not None
        or settings.measure.survey_columns
    )


def _reach(prepared: Prepared, settings: Settings) -> tuple[Reach | None, Shape]:
    """Where to look for blanks, if they are looked for, and the halo that it takes."""
    if not settings.measure.survey_columns:
        return None, (0, 0, 0)
    reach = merging_reach(settings.merge, prepared.searched.shape)
    return reach, halo_of(reach)


def _stage(prepared: Prepared, settings: Settings, budget: Budget, held: int = 0) -> Stage:
    return plan_gather("screen", [prepared.searched], _reach(prepared, settings)[1], budget, held)


def _moments(
    sources: Sources, boxes: Boxes, prepared: Prepared, settings: Settings, engine: Engine
) -> Columns:
    searched, (reach, halo) = prepared.searched, _reach(prepared, settings)
    held = sources.nbytes + sources.size * BYTES_PER_CANDIDATE
    stage = _stage(prepared, settings, engine.budget, held)
    index = RunIndex.save(sources, searched.shape, engine.scratch)
    key, channels = fingerprint(searched.key, reach), np.zeros(sources.size, np.int64)
    return run_recipe(Moments(searched, reach), boxes, index, halo, stage, engine, key, channels)


def _beam_areas(boxes: Boxes, cube: Cube) -> Reals:
    """The mean area of the beam, in pixels, over each source's channels; 1 if it is unknown."""
    if cube.beam is None:
        return np.ones(boxes.size)
    below = np.concatenate([[0.0], np.cumsum(cube.beam.areas)])
    return np.asarray((below[boxes.stop[:, 0]] - below[boxes.start[:, 0]]) / boxes.extents[:, 0])


def _features(
    found: Columns,
    noise: float,
    voxels: NDArray[np.int64],
    boxes: Boxes,
    settings: ReliabilitySettings,
) -> Reals:
    total, extents = found["sum"] / noise, boxes.extents
    values = {
        "peak": np.where(total < 0, found["lowest"], found["highest"]) / noise,
        "sum": total,
        "mean": total / voxels,
        "pix": voxels,
        "fill": voxels / extents.prod(axis=1),
        "chan": extents[:, 0],
        "std": found["std"] / noise,
        # A candidate of one value has neither, and counts as Gaussian.
        "skew": np.nan_to_num(found["skewness"]),
        "kurt": np.nan_to_num(found["kurtosis"]),
    }
    features = np.empty((boxes.size, len(settings.features)))
    with np.errstate(divide="ignore"):
        for column, name in enumerate(settings.features):
            value = values[name]
            features[:, column] = np.log10(np.abs(value)) if name in _LOGARITHMIC else value
    return features


def _reliability(
    features: Reals,
    sides: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    eligible: NDArray[np.bool_],
    passing: NDArray[np.bool_],
    settings: ReliabilitySettings,
    engine: Engine,
) -> tuple[Reals, Diagnostics | None]:
    """`sides` picks the positives and the negatives; `passing` have passed the other tests."""
    reliability, positive = np.zeros(len(features)), sides[0]
    if not positive.any():
        return reliability, None
    positives, negatives = features[positive], features[sides[1]]
    verdict = judge(positives, negatives, eligible[positive], settings, engine)
    reliability[positive] = verdict.reliability
    kept = passing[positive] & (verdict.reliability >= settings.threshold)
    labels = tuple(_LABELS[name] for name in settings.features)
    return reliability, Diagnostics(
        settings.features, labels, positives, negatives, kept, *verdict[1:]
    )


def _ignored_pixels(cube: Cube, settings: ReliabilitySettings) -> tuple[Reals, Reals]:
    """The x and y, in the region, of `reliability.positions`."""
    if settings.positions is None:
        return np.empty(0), np.empty(0)
    if not cube.coordinates.has_sky:
        raise InputError(
            f"reliability.positions gives sky positions, but {cube.name} has no celestial WCS. "
            "Remove that setting."
        )
    return cube.coordinates.pixel(*read_positions(settings.positions).T)


def _hold_positions(
    boxes: Boxes, tested: NDArray[np.bool_], cube: Cube, settings: ReliabilitySettings
) -> NDArray[np.bool_]:
    """Which tested boxes hold one of `reliability.positions` within their pixel centres."""
    x, y = _ignored_pixels(cube, settings)
    _, height, width = cube.shape
    inside = (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
    held = np.zeros(boxes.size, bool)
    if not inside.any():
        return held
    # In half pixels, a position is even if on a pixel's centre and odd if between two.
    across, up = ((np.floor(v[inside]) + np.ceil(v[inside])).astype(np.int64) for v in (x, y))
    places = np.sort(up * 2 * width + across)
    rows = np.flatnonzero(tested)
    low, high = (2 * corner[rows].astype(np.int64) for corner in (boxes.start, boxes.stop - 1))
    while len(rows):
        line = low[:, 1] * 2 * width
        before = np.searchsorted(places, line + low[:, 2])
        held[rows] = np.searchsorted(places, line + high[:, 2], "right") > before
        low[:, 1] += 1
        more = ~held[rows] & (low[:, 1] <= high[:, 1])
        rows, low, high = rows[more], low[more], high[more]
    return held
