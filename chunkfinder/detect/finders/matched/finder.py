"""The matched finder, from the prepared cube to masks and their reliability."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.sections.search import MatchedSettings, StatisticsSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Annotations, Detection, Finder
from chunkfinder.detect.finders.levels import noise_sample, statistics_of
from chunkfinder.detect.finders.matched.calibration import Calibration
from chunkfinder.detect.finders.matched.galaxies import find_galaxies, nearby_groups, unbinned
from chunkfinder.detect.finders.matched.peaks import NOISE, SNR, Peaks, X
from chunkfinder.detect.finders.matched.scan import scan
from chunkfinder.detect.finders.matched.templates import TemplateBank
from chunkfinder.detect.masks import Segmentation
from chunkfinder.engine.blocks import Box, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.quantiles import Distribution, Sample
from chunkfinder.store.keep import keep
from chunkfinder.volumes.binning import Binned, SomeChannels
from chunkfinder.volumes.volume import Volume

_WORTH_STORING = 4  # voxels to a bin; a cube that shrinks less is binned again at each read
_BLOCK_BINS = 1 << 21
# The statistics of single voxels set no threshold here, so a sample of the channels serves.
_SAMPLE_VOXELS, _FEWEST_CHANNELS = 1 << 21, 8
_UNIT_REACH = (2, 4, 4)  # voxels round a peak in which the searched and measured cubes are compared
_MOST_TASKS = 1024


@dataclass(frozen=True)
class MatchedFinder(Finder):
    """Finds galaxies with a bank of templates, down to a chosen share of false detections."""

    smooths_flagged_channels = True

    method: MatchedSettings
    statistics: StatisticsSettings

    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        data, bank = prepared.searched, TemplateBank.of(cube, self.method)
        binned: Volume = Binned(data, bank.binning)
        if math.prod(bank.binning) >= _WORTH_STORING:
            binned = keep(binned, engine, "bin", voxels=_BLOCK_BINS)
        found = scan(binned, bank, engine)

        # A large galaxy has many peaks, but counts as one candidate.
        sides = found.peaks[found.peaks[:, SNR] > 0], found.peaks[found.peaks[:, SNR] < 0]
        groups = [nearby_groups(peaks, bank) for peaks in sides]
        snrs = [np.abs(peaks[:, SNR], dtype=np.float64) for peaks in sides]
        candidates = [snr[np.unique(first)] for snr, first in zip(snrs, groups, strict=True)]
        calibration = Calibration.of(candidates[0], candidates[1], found.bins, bank)
        least = calibration.threshold(self.method.false_fraction)

        # The fainter peaks beside a bright one are likely to be its outskirts.
        peaks = sides[0][(snrs[0] >= least) | (snrs[0][groups[0]] >= 2 * least)]
        masks, strongest = find_galaxies(binned, bank, peaks, engine)
        snr = peaks[strongest, SNR].astype(np.float64)
        passed = snr >= least
        peaks, snr = peaks[strongest[passed]], snr[passed]
        sources = unbinned(masks.select(passed), bank.binning, cube.shape, cube.flagged)

        distribution = Distribution(self._sample(data, cube), engine, "statistics")
        summary = distribution.summarise()
        statistics = statistics_of(summary, summary, self.statistics.robust)
        noise = peaks[:, NOISE] * _unit_factors(prepared, peaks, bank, engine)
        columns = {
            "snr_matched": snr,
            "reliability": calibration.reliability(snr),
            "voxel_noise": noise * statistics.spread / found.noise,
            # A horn or a wing that is missed, or wrongly added, is worth about one in S/N.
            "mask_uncertainty": 1 / snr,
            "summed_noise": noise * math.sqrt(bank.binning[0]),
        }
        false = float(calibration.false_above(least)) if len(snr) else 0.0
        return Detection(
            Segmentation.of(sources, cube.flagged, cube.shape, engine),
            data,
            replace(statistics, snr_threshold=least, expected_false=false),
            distribution.counts,
            annotations=Annotations(sources.runs[sources.offsets[:-1], : X + 1], columns),
        )

    def _sample(self, data: Volume, cube: Cube) -> Sample:
        """Return evenly spaced channels of the statistics region."""
        _, box, flagged = noise_sample(data, cube, self.statistics)
        (first, y0, x0), (stop, y1, x1) = box
        usable = first + np.flatnonzero(~flagged[first:stop])
        usable = usable if usable.size else np.array([first])
        count = max(_SAMPLE_VOXELS // ((y1 - y0) * (x1 - x0)), _FEWEST_CHANNELS)
        step = -(-len(usable) // count)
        channels = usable[step // 2 :: step].tolist()
        return Sample.of(SomeChannels(data, channels), Box((0, y0, x0), (len(channels), y1, x1)))


def _unit_factors(
    prepared: Prepared, peaks: Peaks, bank: TemplateBank, engine: Engine
) -> NDArray[np.float64]:
    """Return what turns the searched cube's unit into that of the fluxes, at each peak."""
    if not prepared.rescaled:
        return np.ones(len(peaks))
    volumes, box = (prepared.measured, prepared.searched), triple(2 * n for n in _UNIT_REACH)
    need = sum(volume.need(box) for volume in volumes)
    stage = engine.budget.stage("noise in flux units", (1, 1, 1), lambda _: need, passes=0)
    places = np.rint((peaks[:, : X + 1] + 0.5) * bank.binning).astype(np.int64)
    items = np.array_split(places, min(-(-len(places) // 64), _MOST_TASKS)) if len(places) else []
    return np.concatenate([[], *engine.map(stage, partial(_ratios, *volumes), items=items)])


def _ratios(measured: Volume, searched: Volume, places: NDArray[np.int64]) -> NDArray[np.float64]:
    ratios = np.full(len(places), np.nan)
    for row, place in enumerate(map(triple, places)):
        box = Box(place, place).padded(_UNIT_REACH, measured.shape)
        fluxes, values = np.abs(measured.read(box)), np.abs(searched.read(box))
        if (both := (fluxes > 0) & (values > 0)).any():
            ratios[row] = np.median(fluxes[both] / values[both])
    return ratios
