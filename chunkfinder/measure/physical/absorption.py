"""The continuum behind an absorption line, and its optical depth, at the deepest pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from chunkfinder.detect.scans import ranges
from chunkfinder.measure.cutouts import Boxes, Cutouts, Reals
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.measure.results import Columns
from chunkfinder.volumes.volume import Volume


@dataclass(frozen=True)
class Absorption:
    """Measures optical depths. Both cubes have the input's sign and unit."""

    observed: Volume
    continuum: Volume
    steps: Reals  # each channel's width in km/s

    def __call__(self, reducer: Reducer, found: Columns) -> Columns:
        boxes = reducer.boxes
        peaks = np.column_stack([found[f"{axis}_peak"] for axis in "zyx"]) - boxes.anchor
        fill = partial(_fill, (self.observed, self.continuum))
        result = reducer.take(Reduction("absorption", _start, fill), peaks.astype(np.float64))
        observed, continuum = result.spectra.T
        # A line that reaches zero, or has no continuum to absorb, has no optical depth.
        depths = np.where((observed > 0) & (continuum > 0), np.log(continuum / observed), np.nan)
        areas = depths * self.steps[ranges(boxes.start[:, 0], result.lengths)]
        areas[np.isnan(observed + continuum)] = 0
        deepest = result.offsets[:-1] + peaks[:, 0]
        return {
            "continuum": continuum[deepest],
            "optical_depth_peak": depths[deepest],
            "optical_depth_integrated": np.add.reduceat(areas, result.offsets[:-1]),
        }


def _start(boxes: Boxes, peaks: Reals) -> Partial:
    return Partial.empty(np.ascontiguousarray(boxes.extents[:, 0]), spectra=2)


def _fill(volumes: tuple[Volume, Volume], cutouts: Cutouts, peaks: Reals, result: Partial) -> None:
    boxes = cutouts.boxes
    pixels = (peaks + boxes.anchor).astype(np.int32)
    # Of the parts of a wide source, one holds the pixel.
    holding = np.flatnonzero(((pixels >= boxes.start) & (pixels < boxes.stop)).all(axis=1))
    if not len(holding):
        return
    lines, origins = boxes.select(holding), result.offsets[holding]
    lines.start[:, 1:], lines.stop[:, 1:] = pixels[holding, 1:], pixels[holding, 1:] + 1
    for box, parts in Cutouts(lines, cutouts.index, cutouts.layout).slabs():
        lengths = parts["z1"] - parts["z0"]
        z, y, x = ranges(parts["z0"], lengths), *(parts[n].repeat(lengths) for n in ("y0", "x0"))
        rows = z + (origins[parts["row"]] + parts["dz"]).repeat(lengths)
        for column, volume in enumerate(volumes):
            result.spectra[rows, column] = volume.read(box)[z, y, x]
