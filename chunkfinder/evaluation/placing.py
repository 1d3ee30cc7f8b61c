"""Galaxies for a given cube: with its beam, and where it has room for them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import Settings
from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.reach import halo_of, merging_reach
from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.errors import InputError, warn
from chunkfinder.evaluation.options import Trials
from chunkfinder.simulate.galaxies import Galaxies, Values, scatter_galaxies
from chunkfinder.volumes.volume import Volume, voxel_bytes

# Neighbours are at least this many of the largest FWHM apart, besides the merging distance.
_SPACING = 3
_TRIES_PER_GALAXY = 50
_LATTICES = 20  # tried before a cube is taken to have no room
_PLACES_PER_TASK = 256


@dataclass(frozen=True)
class Obstacles:
    """A cube whose blanks must be avoided, and the sources found in it."""

    volume: Volume
    sources: RunIndex


class Placer:
    """Puts galaxies at random nodes of a lattice, which is shifted anew for each realisation.

    So they cover the cube evenly and never blend. Each has a clear box around it, one of the
    largest FWHM from its centre to each face.
    """

    def __init__(self, cube: Cube, trials: Trials, settings: Settings) -> None:
        if cube.beam is None:
            raise InputError(
                f"{cube.name} has no beam, which the injected sources need. Give input.beam_fwhm "
                "or input.beam_area."
            )
        self._cube, self._trials, self._areas = cube, trials, cube.beam.areas
        self._beams = _beam_covariances(cube)
        sky = math.sqrt(np.linalg.eigvalsh(self._beams).max() + trials.size[1] ** 2)
        fwhm = np.array([trials.width[1] if cube.shape[0] > 1 else 0, sky, sky])
        self._margin = triple(np.ceil(fwhm))
        self._gap = halo_of(merging_reach(settings.merge, cube.shape))
        self._step = np.ceil(_SPACING * fwhm).astype(np.int64) + self._gap + 1
        self._box = nz, ny, nx = triple(2 * n + 1 for n in self._margin)
        if any(np.greater(self._box, cube.shape)):
            raise InputError(
                f"The largest source needs {nx} x {ny} pixels and {nz} channels, but the region is "
                "{2} x {1} x {0}. Lower --width or --size, or use a larger cube.".format(
                    *cube.shape
                )
            )

    @property
    def most(self) -> int:
        """The most galaxies in a realisation."""
        nodes = (np.subtract(self._cube.shape, self._box) // self._step + 1).tolist()
        return int(min(self._trials.sources, math.prod(nodes)))

    @property
    def footprint_runs(self) -> int:
        """The most runs in the footprints of a realisation."""
        return self.most * self._box[0] * self._box[1]

    def plan(self, volume: Volume, budget: Budget) -> Stage:
        def need(block: Shape) -> int:
            masks = 2 * voxel_bytes(with_halo(block, self._gap, volume.shape))
            return volume.need(block) + masks + READ_BYTES

        return replace(budget, block=None).stage(
            "place sources", volume.shape, lambda _: need(self._box), passes=0
        )

    def galaxies(
        self, random: np.random.Generator, unit: float, obstacles: Obstacles | None, engine: Engine
    ) -> Galaxies:
        """One realisation, with peaks in multiples of `unit`."""
        trials, centres = self._trials, self._centres(random, obstacles, engine)
        count = len(centres)
        beam = math.sqrt(np.median(self._areas) * FWHM_PER_SIGMA**2 / (2 * math.pi))
        seed, ranges = int(random.integers(1 << 62)), (trials.peak, trials.width, trials.size)
        horned = trials.profile == "horned" and self._cube.shape[0] > 1
        drawn = scatter_galaxies(self._cube.shape, count, seed, beam, *ranges, horned)
        # Exchange the round beam that they were drawn with for that of each one's channel.
        discs = _covariances(drawn.major, drawn.minor, drawn.angle) - beam**2 * np.eye(2)
        squares, directions = np.linalg.eigh(discs + self._beams[centres[:, 0]])
        angle = np.degrees(np.arctan2(-directions[:, 0, 1], directions[:, 1, 1]))
        z, y, x = (centres + random.uniform(-0.499, 0.499, (count, 3))).T
        minor, major = np.sqrt(squares).T
        placed = replace(
            drawn, x=x, y=y, z=z, peak=drawn.peak * unit, major=major, minor=minor, angle=angle
        )
        if self._cube.shape[0] > 1:
            return placed
        # In an image, this width makes flux_total the sum over the one plane.
        width = np.full(count, FWHM_PER_SIGMA / math.sqrt(2 * math.pi))
        return replace(placed, z=np.zeros(count), w50=width, local_width=width)

    def _centres(
        self, random: np.random.Generator, obstacles: Obstacles | None, engine: Engine
    ) -> Indices:
        name, wanted = self._cube.name, self._trials.sources
        for _ in range(_LATTICES):
            if len(corners := self._corners(random, obstacles, engine)):
                break
        else:
            raise InputError(
                f"{name} has no room for a source between its blanks, flagged channels and "
                "detections. Lower --width or --size, or raise the threshold."
            )
        if len(corners) < wanted:
            warn(
                f"{name} has room for fewer sources than --sources ({wanted}), so fewer are "
                "injected. More --realisations make up for that."
            )
        return np.asarray(corners[:wanted] + self._margin)

    def _corners(
        self, random: np.random.Generator, obstacles: Obstacles | None, engine: Engine
    ) -> Indices:
        """Where the clear boxes of one lattice start, in a random order."""
        cube, wanted = self._cube, self._trials.sources
        span = np.subtract(cube.shape, self._box) + 1
        shift = random.integers(np.minimum(self._step, span))
        nodes = triple(-((shift - span) // self._step))
        tries = min(math.prod(nodes), _TRIES_PER_GALAXY * max(wanted, _PLACES_PER_TASK))
        chosen = np.unravel_index(random.choice(math.prod(nodes), tries, replace=False), nodes)
        corners = np.column_stack(chosen) * self._step + shift
        flagged = np.concatenate([[0], np.cumsum(cube.flagged)])
        corners = corners[flagged[corners[:, 0] + self._box[0]] == flagged[corners[:, 0]]]
        return corners if obstacles is None else self._clear(corners, obstacles, engine)

    def _clear(self, corners: Indices, obstacles: Obstacles, engine: Engine) -> Indices:
        """The corners whose boxes are free, in order, until there are enough."""
        wanted, free = self._trials.sources, corners[:0]
        stage = self.plan(obstacles.volume, engine.budget)
        task = partial(_free_boxes, obstacles, self._box, self._gap)
        while len(free) < wanted and len(corners):
            trying, corners = np.split(corners, [max(2 * (wanted - len(free)), _PLACES_PER_TASK)])
            items = np.array_split(trying, -(-len(trying) // _PLACES_PER_TASK))
            are_free = np.concatenate(engine.map(stage, task, items=items, checkpoint=False))
            free = np.concatenate([free, trying[are_free]])
        return free


def _free_boxes(
    obstacles: Obstacles, size: Shape, gap: Shape, corners: Indices
) -> NDArray[np.bool_]:
    """Whether each box has no blank in it, and no source within the merging distance."""
    volume, sources = obstacles.volume, obstacles.sources

    def is_free(box: Box) -> bool:
        near = sources.paint(box.padded(gap, volume.shape))
        return not (near.any() or np.isnan(volume.read(box)).any())

    return np.array([is_free(Box.of(size).shifted(triple(corner))) for corner in corners])


def _covariances(major: Values, minor: Values, angle: Values) -> Values:
    """Squared FWHMs as (n, 2, 2) matrices in x and y, for angles from +y towards -x."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    axes = np.array([[-sine * major, cosine * minor], [cosine * major, sine * minor]])
    return np.asarray(np.einsum("ikn,jkn->nij", axes, axes))


def _beam_covariances(cube: Cube) -> Values:
    """Each channel's beam in pixels, however the pixels are turned or stretched on the sky."""
    assert cube.beam is not None
    if (wcs := cube.coordinates.celestial) is None:
        squares = cube.beam.areas * FWHM_PER_SIGMA**2 / (2 * math.pi)
        return np.asarray(squares[:, None, None] * np.eye(2))
    major, minor, angle = cube.beam.ellipses.T
    # A position angle turns from north towards east, which is the direction of rising longitude.
    to_pixels = np.linalg.inv(wcs.pixel_scale_matrix)
    return np.asarray(to_pixels @ _covariances(major, minor, -angle) @ to_pixels.T)
