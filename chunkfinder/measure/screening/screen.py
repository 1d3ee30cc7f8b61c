"""The stage that drops candidates for their sign, their signal-to-noise ratio or reliability."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.positions import read_positions
from chunkfinder.config.sections.output import MeasureSettings
from chunkfinder.config.sections.search import MergeSettings, RejectSettings
from chunkfinder.config.settings import NoiseSettings, ReliabilitySettings, Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.reach import halo_of, merging_reach
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.cutouts import Boxes, Reals
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.reducer import Holding, measuring_stage, run_measurement
from chunkfinder.measure.results import Columns, Diagnostics, Screened
from chunkfinder.measure.screening.features import LABELS, describe_candidates, feature_values
from chunkfinder.measure.screening.moments import Moments
from chunkfinder.measure.screening.reliability import BYTES_PER_CANDIDATE, judge, reliability_stage
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.sampled import sampled_noise
from chunkfinder.volumes.volume import Volume


class Screening(NamedTuple):
    """The sections of the settings that screening uses."""

    merge: MergeSettings
    reject: RejectSettings
    reliability: ReliabilitySettings | None
    measure: MeasureSettings
    lists_candidates: bool = False

    @staticmethod
    def of(settings: Settings) -> Screening:
        sections = [getattr(settings, name) for name in Screening._fields[:-1]]
        files = settings.output.sofia.files if settings.output.sofia else ()
        return Screening._make([*sections, "candidates" in files])


def screen(
    sources: Sources,
    prepared: Prepared,
    both_signs: bool,
    cube: Cube,
    rules: Screening,
    engine: Engine,
) -> Screened:
    """Drop candidates by sign, integrated S/N, size and reliability, keeping the order.

    Parameters
    ----------
    both_signs
        Whether the finder detects negative voxels too.

    Returns
    -------
    Screened
        The sources that are left, with what was measured to judge them.
    """
    both_signs = both_signs or prepared.given_mask is not None
    needs_noise = rules.reliability is not None or rules.reject.min_snr is not None
    needs_voxels = both_signs or needs_noise or rules.measure.survey_columns
    fewest = rules.reject.min_kept_voxels or 0
    if not ((needs_voxels or fewest) and engine.known(sources.size, planned=1)):
        return Screened(sources)
    boxes, voxels = Boxes.of(sources), sources.voxel_counts()
    found = _moments(sources, boxes, prepared.searched, rules, engine)
    noise = sampled_noise(prepared.searched, NoiseSettings(), engine)
    options = rules.reliability
    if not noise > 0:
        if sources.size and ((options and options.required) or rules.reject.min_snr is not None):
            raise InputError(
                "reliability and reject.min_snr measure the noise from the negative voxels, and "
                f"{cube.name} has too few. Set both to none."
            )
        noise = np.nan
    total, negative = found["sum"] / noise, (found["sum"] < 0) & both_signs
    snr = np.where(negative, -total, total) / np.sqrt(voxels * _beam_areas(boxes, cube))
    columns: Columns = {}
    if rules.measure.survey_columns:
        columns = {name: found[name] for name in ("skewness", "kurtosis")}
        columns |= {"snr_mean": total / voxels, "snr_std": found["std"] / noise}
        columns["flags"] = flags_where(Flag.BLANK_IN_REACH, found["blank_in_reach"])

    keep = ~negative if rules.reject.negative else np.ones(sources.size, bool)
    if rules.reject.min_snr is not None:
        keep &= snr >= rules.reject.min_snr
    keep &= voxels >= fewest
    diagnostics, candidates = None, {}
    if options:
        compared = ~(negative & _hold_positions(boxes, negative, cube, options))
        compared &= found["sum"] != 0
        sides = compared & ~negative, compared & negative
    if options and not _goes_without(options, sides, noise):
        features = feature_values(found, noise, voxels, boxes, options.features)
        strong = (snr if options.snr_per_beam else total / np.sqrt(voxels)) > options.min_snr
        keep &= strong
        eligible = keep & (voxels > options.min_pixels)
        columns["reliability"], diagnostics = _reliability(
            features, sides, eligible, keep, options, engine
        )
        keep &= sides[0] & (columns["reliability"] >= options.threshold)
        if rules.lists_candidates:
            candidates = describe_candidates(sources, found, noise, boxes, cube.shape)
            # Values below the threshold were summed only until they were sure to be below it.
            scale = diagnostics.scale if diagnostics else options.scale
            exact = options.model_copy(update={"threshold": 0, "scale": scale, "auto_scale": False})
            eligible = strong & (voxels > options.min_pixels)
            candidates["rel"] = _reliability(features, sides, eligible, keep, exact, engine)[0]
    kept = {name: values[keep] for name, values in columns.items()}
    return Screened(sources.select(keep), kept, negative[keep], diagnostics, candidates)


def _goes_without(
    settings: ReliabilitySettings, sides: tuple[NDArray[np.bool_], ...], noise: float
) -> bool:
    """Whether an optional reliability has too few negatives to judge the positives. Warns if so."""
    negatives = int(sides[1].sum())
    enough = negatives > len(settings.features) and noise > 0
    if settings.required or enough or not sides[0].any():
        return False
    warn(
        f"There are too few negative detections ({negatives}) to estimate reliability, so no "
        "source is dropped for it, and the faintest may be noise. A larger region would give more."
    )
    return True


def _moments(
    sources: Sources, boxes: Boxes, searched: Volume, rules: Screening, engine: Engine
) -> Columns:
    # Blanks within the merging distance are looked for only for the survey columns.
    reach = merging_reach(rules.merge, searched.shape) if rules.measure.survey_columns else None
    halo = (0, 0, 0) if reach is None else halo_of(reach)
    held = sources.nbytes + sources.size * BYTES_PER_CANDIDATE
    stage = measuring_stage("screen", [searched], halo, engine.budget, held)
    index, channels = RunIndex.save(sources, searched.shape, engine), np.zeros(sources.size, int)
    moments, holding = Moments(searched, reach), Holding((searched,))
    found = run_measurement(moments, boxes, index, halo, stage, engine, channels, holding)
    return defaultdict(lambda: np.empty(0, bool), found)


def _beam_areas(boxes: Boxes, cube: Cube) -> Reals:
    """The mean area of the beam, in pixels, over each source's channels; 1 if it is unknown."""
    if cube.beam is None:
        return np.ones(boxes.size)
    below = np.concatenate([[0.0], np.cumsum(cube.beam.areas)])
    nominal = (below[boxes.stop[:, 0]] - below[boxes.start[:, 0]]) / boxes.extents[:, 0]
    _, y, x = (boxes.start + boxes.stop - 1).T / 2
    return np.asarray(nominal / cube.beam.grid.areas(x, y))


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
        engine.map(reliability_stage(engine.budget, len(settings.features)), id, items=[])
        return reliability, None
    positives, negatives = features[positive], features[sides[1]]
    verdict = judge(positives, negatives, eligible[positive], settings, engine)
    reliability[positive] = verdict.reliability
    kept = passing[positive] & (verdict.reliability >= settings.threshold)
    labels = tuple(LABELS[name] for name in settings.features)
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
