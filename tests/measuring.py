"""Screens and measures sources that a test has drawn, without searching for them."""

import numpy as np
from astropy.io import fits
from cubes import make_header

from chunkfinder.config.settings import Settings
from chunkfinder.detect.finders.finder import Detection
from chunkfinder.detect.scans import Sources, offsets_of
from chunkfinder.measure.catalogue import measure
from chunkfinder.measure.screening.screen import Screening, screen
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.readers.open import open_cube
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.volume import ArrayVolume

NO_WCS = {f"{key}{axis}": None for key in ("CTYPE", "CUNIT") for axis in (1, 2, 3)}
MIDDLE, SPREAD = 0.25, 2.0


def sources_of(labels):
    """The sources of an array that numbers them, with 0 between."""
    padded = np.pad(labels, ((0, 0), (0, 0), (1, 1)))
    z, y, x = np.nonzero((labels > 0) & (labels != padded[..., :-2]))
    last = np.nonzero((labels > 0) & (labels != padded[..., 2:]))[2]
    owner = labels[z, y, x]
    runs = np.stack([z, y, x, last + 1 - x], axis=1)[np.argsort(owner, kind="stable")]
    return Sources(runs.astype(np.int32), offsets_of(np.unique(owner, return_counts=True)[1]))


def cube_of(data, cards=None, settings=None):
    hdu = fits.PrimaryHDU(np.asarray(data, np.float32), make_header(data.shape, **(cards or {})))
    return open_cube(hdu, (settings or Settings()).input)


def catalogue(engine, data, labels, cards=None, searched=None, cube=None, volume=None, **sections):
    """`data` is the measured cube, already negated if need be, and `searched` the thresholded."""
    settings = Settings.model_validate(sections)
    cube = cube or cube_of(data, cards, settings)

    def volume_of(values):
        return ArrayVolume(np.asarray(values, np.float32).reshape(labels.shape))

    measured = volume or volume_of(data)
    searched = measured if searched is None else volume_of(searched)
    prepared = Prepared(searched, measured, settings.input.negate, bool(settings.scale_noise))
    statistics = Statistics(0, *[np.nan] * 4, MIDDLE, SPREAD)
    both_signs = bool(settings.filter or settings.reliability)
    detection = Detection(None, searched, statistics, None, both_signs, not settings.filter)
    rules = Screening.of(settings)
    screened = screen(sources_of(labels), prepared, both_signs, cube, rules, engine)
    return measure(screened, prepared, detection, cube, settings.measure, engine), screened
