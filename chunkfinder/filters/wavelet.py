"""The wavelet reconstruction of a cube: each spectrum, each channel, or the whole of it."""

from __future__ import annotations

import math
from itertools import compress
from pathlib import Path

from chunkfinder.config.sections.search import WaveletSettings
from chunkfinder.engine.blocks import WHOLE_PLANES, WHOLE_SPECTRA, Axes, Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.errors import InputError, warn
from chunkfinder.filters import atrous, wavelet_steps
from chunkfinder.filters.atrous import WaveletParameters
from chunkfinder.store.keep import keep, storing_stage
from chunkfinder.volumes.spanning import Spanning
from chunkfinder.volumes.volume import Volume, Voxels

_NAME = "wavelet"
_AXES: dict[int, Axes] = {1: WHOLE_SPECTRA, 2: WHOLE_PLANES, 3: (True, True, True)}
# Spectra are turned into rows this many voxels at a time, so that they stay in the cache.
_BATCH_VOXELS = 1 << 15
# One task has one core and no checkpoint, so a larger array goes through scratch even if it fits.
_LARGEST_IN_MEMORY = 1 << 29


class Reconstructed(Spanning):
    """Each array that spans `axes`, replaced by its reconstruction."""

    # A task that meets an array that does not converge makes this file. Unlike a task's result,
    # it is still there for the run that resumes or reuses the work.
    marker: Path | None = None

    def __init__(self, source: Volume, axes: Axes, parameters: WaveletParameters) -> None:
        super().__init__(source, axes)
        self.parameters = parameters

    def compute(self, box: Box) -> Voxels:
        values = self.source.read(box)
        if self.axes == WHOLE_SPECTRA:
            spectra = values.reshape(len(values), -1)
            step = max(_BATCH_VOXELS // len(values), 1)
            for first in range(0, spectra.shape[1], step):
                # Transposing only the compact copy spares the cache a block's long strides.
                rows = spectra[:, first : first + step].copy().T.copy()
                self.replace(rows[:, None, None])
                spectra[:, first : first + step] = rows.T.copy()
        else:
            self.replace(values[:, None] if self.axes == WHOLE_PLANES else values[None])
        return values

    def replace(self, items: Voxels) -> None:
        """Put the result in place of each of `items`, whose axes are item, z, y, x."""
        if atrous.reconstruct(items, self.parameters) and self.marker:
            self.marker.touch()

    def workspace(self, block: Shape) -> int:
        batch = max(_BATCH_VOXELS, block[0]) if self.axes == WHOLE_SPECTRA else 0
        three_copies, small_buffers = 3 * 4 * batch, 1 << 16
        return atrous.workspace(tuple(compress(block, self.axes))) + three_copies + small_buffers


def reconstruct(volume: Volume, settings: WaveletSettings, robust: bool, engine: Engine) -> Volume:
    """Return a Volume's wavelet reconstruction, kept in scratch. `robust` noise is the MADFM's."""
    lazy = _reconstructed(volume, settings, robust)
    scales = len(lazy.parameters.cuts)
    if settings.min_scale > scales:
        warn(
            f"filter.min_scale is {settings.min_scale}, but this cube has only {scales} wavelet "
            "scales, so the reconstruction is its smoothest background alone."
        )

    if wavelet_steps.begun(lazy, engine) or _needs_steps(lazy, engine.budget):
        kept, converged = wavelet_steps.reconstruct(lazy, lazy.parameters, engine)
    else:
        kept, converged = keep_reconstructed(lazy, engine, _NAME)
    if not converged:
        part = {1: " of some spectra", 2: " of some channels", 3: ""}[settings.dimensions]
        warn(
            f"The wavelet reconstruction{part} diverged, or had not converged after "
            f"filter.max_iterations ({settings.max_iterations}) passes. The last pass is used, and "
            "may hold false sources. Raise filter.convergence"
            + (", or use another filter.kernel than haar." if settings.kernel == "haar" else ".")
        )
    return kept


def keep_reconstructed(volume: Reconstructed, engine: Engine, name: str) -> tuple[Volume, bool]:
    """Compute a Volume into scratch, and say whether all of its arrays converged."""
    volume.marker = engine.scratch.folder(f"{name} convergence", volume.key) / "failed"
    return keep(volume, engine, name), not volume.marker.exists()


def _reconstructed(volume: Volume, settings: WaveletSettings, robust: bool) -> Reconstructed:
    axes = _AXES[settings.dimensions]
    sides = tuple(compress(volume.shape, axes))
    shortest = atrous.shortest_side(settings.kernel, len(sides))
    if min(sides) < shortest:
        names = tuple(compress("zyx", axes))
        raise InputError(
            f"filter.dimensions: {settings.dimensions} with the {settings.kernel} kernel needs at "
            f"least {shortest} pixels along {', '.join(names)}, but there are {min(sides)} along "
            f"{names[sides.index(min(sides))]}. Change filter.dimensions (1 is each spectrum, "
            "2 each image), or use another filter."
        )
    cuts = atrous.scale_cuts(
        settings.kernel, sides, settings.snr, settings.min_scale, settings.max_scale
    )
    taps = atrous.TAPS[settings.kernel]
    parameters = WaveletParameters(
        taps, cuts, robust, settings.convergence, settings.max_iterations
    )
    return Reconstructed(volume, axes, parameters)


def _needs_steps(volume: Reconstructed, budget: Budget) -> bool:
    """Whether the cube is one array to the wavelet, and too large for one task."""
    voxels = math.prod(volume.shape)
    if math.prod(compress(volume.shape, volume.axes)) < voxels:
        return False
    try:
        storing_stage(volume, budget, _NAME)
    except InputError:
        return True
    return voxels > _LARGEST_IN_MEMORY
