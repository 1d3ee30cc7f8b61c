"""From detected voxels to sources: merge, grow and reject, in the order asked for."""

from __future__ import annotations

import math
from dataclasses import replace

from chunkfinder.config.sections.search import MergeSettings, RejectSettings
from chunkfinder.detect.link import Linker
from chunkfinder.detect.masks import (
    AmendedMask,
    DetectionMask,
    SeededMask,
    Segmentation,
    ThresholdMask,
)
from chunkfinder.detect.merge import Merger
from chunkfinder.detect.reach import merging_reach, piece_reach
from chunkfinder.detect.reject import Limits
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.detect.search import search
from chunkfinder.engine.engine import Engine
from chunkfinder.prepare.prepared import Prepared


def find_sources(
    mask: ThresholdMask,
    prepared: Prepared,
    merge: MergeSettings,
    reject: RejectSettings,
    engine: Engine,
) -> Sources:
    """Link a finder's voxels into sources, grow those, and keep the ones within the limits.

    To grow is to link at the lower threshold, and keep the objects that hold a detected voxel.

    Returns
    -------
    Sources
        Runs of voxels in the searched region, ordered by each source's first voxel in z, y, x.
    """
    shape, (seed, faint, _) = mask.volume.shape, mask.thresholds
    if isinstance(mask, Segmentation):
        return Limits(reject, shape).apply(mask.sources)
    linker = Linker(shape, merging_reach(merge, shape), piece_reach(merge, shape))
    first = Merger(linker, Limits(reject, shape))
    if reject.when == "last" or (reject.when == "before_growth" and faint == math.inf):
        return search(amended(mask, prepared, merge.positive_only), first, engine, "search")
    if reject.when == "before_merging":
        first = replace(first, linker=replace(linker, close=linker.pieces))
    seeds = amended(mask.at(seed), prepared, merge.positive_only)
    survivors = RunIndex.save(search(seeds, first, engine, "search"), shape, engine)
    # The user's mask gave seeds, which have had their test; only the sign limits growth.
    room = amended(mask.at(faint), replace(prepared, given_mask=None), merge.positive_only)
    return search(SeededMask(room, survivors), Merger(linker, None), engine, "grow")


def amended(mask: ThresholdMask, prepared: Prepared, positive_only: bool = False) -> DetectionMask:
    """Return a finder's mask with the user's own added, and without negative voxels if asked."""
    if prepared.given_mask is None and not positive_only:
        return mask
    return AmendedMask(mask, prepared.searched, prepared.given_mask, positive_only, mask.flagged)
