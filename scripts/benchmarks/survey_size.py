"""A 2 TB cube without its voxels: an empty sparse file, or the search on synthetic runs."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from chunkfinder.config.settings import ComputeSettings, MergeSettings, RejectSettings
from chunkfinder.detect.link import Linker
from chunkfinder.detect.masks import DetectionMask, Levels, MarkedRuns
from chunkfinder.detect.merge import Merger
from chunkfinder.detect.reach import merging_reach, piece_reach
from chunkfinder.detect.reject import Limits
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import clip_runs
from chunkfinder.detect.search import search, search_stage
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.simulate.cube import simulated_header
from chunkfinder.simulate.noise import Noise
from chunkfinder.store.fits_writer import create_image

SHAPE = (3842, 10683, 12254)
_SPACING = (37, 107, 123)  # shares no factor with the blocks, so that sources straddle them
_SHEET = 20  # the channel of a source that covers the whole field


class Lattice(DetectionMask):
    """A million sources of 3 x 3 x 3 voxels, a faint chain beside each, and one wide sheet."""

    volume = Noise(SHAPE, 0, 3.0)  # never read
    key = "lattice"

    def levels(self, box: Box) -> Levels:
        raise NotImplementedError("only runs are made")

    def scan(self, box: Box, single: bool, most: int) -> MarkedRuns:
        def near(axis: int, length: int) -> np.ndarray:
            places = np.arange(box.start[axis], box.stop[axis])
            return places[places % _SPACING[axis] < length]

        first = np.arange(box.start[2] // _SPACING[2] * _SPACING[2], box.stop[2], _SPACING[2])
        sheet = [_SHEET], np.arange(box.start[1], box.stop[1]), [0], [SHAPE[2]]
        grids = (
            (near(0, 3), near(1, 3), first, [3]),
            (near(0, 6), near(1, 1), first + 60, [1]),
            sheet,
        )
        parts = [np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, 4) for grid in grids]
        runs, _ = clip_runs(np.concatenate(parts).astype(np.int32), box)
        runs = runs[np.lexsort(runs.T[2::-1])]
        return MarkedRuns(runs, (runs[:, 0] == _SHEET) | (runs[:, 2] % _SPACING[2] < 3))


def reduce(scratch: Path) -> None:
    merge, mask = MergeSettings(), Lattice()
    linker = Linker(SHAPE, merging_reach(merge, SHAPE), piece_reach(merge, SHAPE))
    merger = Merger(linker, Limits(RejectSettings(min_channels=1), SHAPE))
    compute = ComputeSettings.model_validate({"memory": "2 GiB"})
    with open_engine(compute, scratch, "lattice", []) as engine:
        blocks = len(search_stage(mask, merger, engine.budget, "search").grid)
        sources = search(mask, merger, engine, "search")
        RunIndex.save(sources, SHAPE, engine)
    expected = 1 + np.prod([-(-n // step) for n, step in zip(SHAPE, _SPACING, strict=True)])
    if sources.size != expected:
        sys.exit(f"{sources.size} sources were found, not {expected}")
    print(f"{blocks:,} blocks, {sources.size:,} sources, {len(sources.runs):,} runs")


def write_sparse(path: Path) -> None:
    header = simulated_header(SHAPE, 3.0)
    for name in ("NAXIS", "CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"):
        header.rename_keyword(f"{name}3", f"{name}4")
    header.update(NAXIS=4, NAXIS3=1, CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0)
    create_image(path, header, np.float32)


if __name__ == "__main__":
    {"reduce": reduce, "sparse": write_sparse}[sys.argv[1]](Path(sys.argv[2]))
