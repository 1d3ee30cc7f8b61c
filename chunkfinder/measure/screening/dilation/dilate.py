"""The stage that dilates the masks of the sources which passed screening."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.sections.search import DilateSettings
from chunkfinder.config.settings import NoiseSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.measure.cutouts import Boxes
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.results import Screened
from chunkfinder.measure.screening.dilation.direction import Direction
from chunkfinder.measure.screening.dilation.extend import extend
from chunkfinder.measure.screening.dilation.extent import Extent, find_extent
from chunkfinder.measure.screening.dilation.steps import BLANK, EDGE, NEIGHBOUR
from chunkfinder.measure.screening.features import last_voxels
from chunkfinder.prepare.flagging import Blanked, Blanks
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.sampled import sampled_noise
from chunkfinder.volumes.volume import Volume

_BYTES_PER_SOURCE = 400  # that the driver holds meanwhile, beside the runs
_HARMLESS_NOISE = 0.8, 1.25  # within these, the cube is as good as in units of its noise


def dilate(
    screened: Screened,
    prepared: Prepared,
    both_signs: bool,
    cube: Cube,
    options: DilateSettings,
    engine: Engine,
) -> Screened:
    """Extend each source along the spectrum, and then on the sky, while its sum still grows.

    Sources never merge. Where two reach a voxel, the one whose last voxel comes later has it.

    Parameters
    ----------
    both_signs
        Whether the finder detects negative voxels too.

    Returns
    -------
    Screened
        The same sources, in that order of precedence. What screening measured stays as it was.
    """
    volume, shape, before = prepared.searched, cube.shape, screened.sources
    unit = 1.0
    if options.as_sofia and engine.known(before.size, planned=1):
        unit = _sofia_unit(volume, options.threshold, engine)
    if cube.flagged.any():
        volume = Blanked(volume, Blanks(cube.flagged))
    last = last_voxels(before, shape)
    order = np.argsort(-last)
    sources = before.select(order)
    boxes = Boxes.of(sources)
    columns = {name: values[order] for name, values in screened.columns.items()}
    columns["fill"] = sources.voxel_counts() / boxes.extents.prod(axis=1)
    columns["last_voxel"] = last[order]
    at_edge = (boxes.start == 0) | (boxes.stop == shape)
    edges = flags_where(Flag.SPATIAL_EDGE, at_edge[:, 1:].any(axis=1))
    edges |= flags_where(Flag.SPECTRAL_EDGE, at_edge[:, 0] & (shape[0] > 2))
    flags = columns.get("flags", np.zeros(sources.size, np.int32))

    totals = np.full(sources.size, np.nan)
    negative = None if screened.negative is None else screened.negative[order]
    for direction in Direction.both(options.steps_z, options.steps_xy, shape):
        if not direction.most:
            continue
        with engine.holding(before.nbytes + sources.nbytes + sources.size * _BYTES_PER_SOURCE):
            index = RunIndex.save(sources, shape, engine)
            extent = find_extent(
                index, Boxes.of(sources), totals, volume, direction, options.threshold, unit, engine
            )
            sources = extend(sources, index, extent.steps, volume, direction, engine)
        totals, met = extent.totals, _met(extent, direction)
        flags |= flags_where(Flag.BLANK_IN_REACH, met[:, BLANK])
        flags |= flags_where(Flag.NEIGHBOUR, met[:, NEIGHBOUR])
        edge = Flag.SPECTRAL_EDGE if direction.along_z else Flag.SPATIAL_EDGE
        edges |= flags_where(edge, met[:, EDGE])
        if both_signs or prepared.given_mask is not None:
            negative = totals < 0
    columns["flags"] = flags
    if options.as_sofia:
        columns["edge_flags"] = edges
    return replace(screened, sources=sources, columns=columns, negative=negative)


def _met(extent: Extent, direction: Direction) -> NDArray[np.bool_]:
    """What each source met. As in SoFiA, the step that failed counts along z but not on the sky."""
    tried = np.minimum(extent.steps + direction.along_z, direction.most)
    return np.asarray(extent.first_met <= tried[:, None])


def _sofia_unit(volume: Volume, threshold: float, engine: Engine) -> float:
    """The noise, by which SoFiA divides a source's own sum but not the sums of its steps."""
    noise = sampled_noise(volume, NoiseSettings(), engine)
    if not noise > 0:
        return 1.0
    if threshold > 0 and not _HARMLESS_NOISE[0] < noise < _HARMLESS_NOISE[1]:
        warn(
            "As in SoFiA, dilation compares each step's flux with the source's sum in units of the "
            f"noise ({noise:.3g}), so its threshold of {threshold:g} acts as about "
            f"{threshold / noise:.3g}. Add --set dilate.as_sofia=false to compare flux with flux."
        )
    return noise
