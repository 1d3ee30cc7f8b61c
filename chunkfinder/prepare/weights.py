"""Weights relative to the greatest: the cutoff of a mosaic's edge, and a weighted search."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_companion
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes


class RelativeWeights(Derived):
    """Weights over their maximum. One that is blank or negative counts as 0."""

    def __init__(self, source: Volume, greatest: float) -> None:
        super().__init__(source)
        self.greatest = greatest

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        np.fmax(values, 0, out=values)
        return np.divide(values, np.float32(self.greatest), out=values)


class WeightCut(Derived):
    """A Volume with `fill` wherever the relative weight does not exceed `fraction`."""

    def __init__(self, source: Volume, weights: Volume, fraction: float, fill: float) -> None:
        super().__init__(source, weights)
        self.weights, self.fraction, self.fill = weights, fraction, fill

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        values[self.weights.read(box) <= np.float32(self.fraction)] = self.fill
        return values

    def need(self, block: Shape) -> int:
        values_and_test = voxel_bytes(block) + math.prod(block)
        return max(self.source.need(block), values_and_test + self.weights.need(block))

    def blanking(self, volume: Volume) -> Volume:
        """Return another Volume, blank where this one is filled."""
        return WeightCut(volume, self.weights, self.fraction, math.nan)


def relative_weights(path: Path, cube: Cube, engine: Engine) -> Volume:
    """Open a cube of weights, and divide it by its maximum over the searched region."""
    weights = open_companion(path, cube, engine)
    found = engine.remember("greatest weight", partial(_greatest, weights, engine))
    if not engine.known(found, planned=1.0) > 0:
        raise InputError(f"{path} has no positive weight in the searched region. Check the file.")
    return RelativeWeights(weights, found)


def _greatest(weights: Volume, engine: Engine) -> float:
    stage = engine.budget.stage("greatest weight", weights.shape, weights.need, align=weights.align)
    return max(engine.map(stage, partial(_greatest_in, weights)), default=0.0)


def _greatest_in(weights: Volume, batch: Grid) -> float:
    return max(float(np.fmax.reduce(weights.read(box), axis=None, initial=0)) for box in batch)
