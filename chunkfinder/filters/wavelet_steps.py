"""The wavelet reconstruction of one array too large for memory, a step at a time through scratch.

This repeats the arithmetic of `atrous.reconstruct` on whole Volumes, bit for bit. If enough planes
fit in memory, a step takes several scales, as `wavelet_sweeps` does. Otherwise it smooths one scale
along some axes, in blocks that span them. Either way, neither memory nor reading grows with the
spacing of the taps. At most four cubes are in scratch at once: a smoothing, the next, the result so
far, and the one being written.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, TypeVar, cast

import numpy as np

from chunkfinder.engine.blocks import WHOLE_PLANES, WHOLE_SPECTRA, Axes, Box, Shape
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.errors import InputError
from chunkfinder.filters.atrous import DIVERGED, WaveletParameters, smooth_along
from chunkfinder.filters.wavelet_store import Stored
from chunkfinder.filters.wavelet_sweeps import Layout, Sweeps
from chunkfinder.statistics.quantiles import Distribution, Sample, describe
from chunkfinder.store.keep import FILL_BYTES, find_kept, keep, storing_stage
from chunkfinder.volumes.arithmetic import Difference, blank_infinities
from chunkfinder.volumes.spanning import Spanning
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

_Answer = TypeVar("_Answer")

_NAME = "wavelet steps"
_ROWS: Axes = (False, False, True)
_COLUMNS: Axes = (False, True, False)


def reconstruct(
    whole: Spanning, parameters: WaveletParameters, engine: Engine
) -> tuple[Volume, bool]:
    """Reconstruct the source of `whole` as one array, and say whether that converged."""
    data, robust = whole.source, parameters.robust
    steps = _Steps(whole, engine)
    held = steps.held
    counts = data.counts()
    blanks = counts is None or counts.total < math.prod(data.shape)

    def residual() -> Volume:
        return Difference(data, held["result"]) if "result" in held else data

    def smooth() -> Volume:
        return held.get("smooth") or residual()

    def coefficients() -> Volume:
        return Difference(smooth(), held["smoother"])

    def smoothed(axes: Axes, scale: int, first: bool, last: bool) -> Volume:
        source = smooth() if first else held["smoother"]
        return _Smoothed(
            source, axes, 1 << scale, parameters.taps, smooth() if last and blanks else None
        )

    def updated(threshold: float, last: bool) -> Volume:
        return _Updated(coefficients(), threshold, held.get("result"), held["smoother"], last)

    def together(name: str, scale: int) -> Sweeps:
        return Sweeps(name, smooth(), held.get("result"), scale, sigma, parameters)

    def axis_by_axis(name: str, scale: int) -> int:
        sweeps = steps.recall(lambda: _sweeps(data, parameters, engine.budget))
        for axes in sweeps:
            make = partial(smoothed, axes, scale, axes == sweeps[0], axes == sweeps[-1])
            steps.store("smoother", f"{name}: smooth {''.join(compress('zyx', axes))}", make)
        threshold, cut, last = math.inf, parameters.cuts[scale], scale + 1 == len(parameters.cuts)
        if cut < math.inf:
            threshold = steps.measure(name, coefficients, robust, spread=False) + cut * sigma
        if cut < math.inf or last:
            steps.store("result", f"{name}: add", partial(updated, threshold, last))
        steps.end_scale(last)
        return 1

    sigma = steps.measure("wavelet: noise", residual, robust, spread=True)
    if math.isnan(sigma):
        return data, True

    spread, start = 0.0, sigma
    for iteration in range(parameters.max_iterations):
        name, scale = f"wavelet pass {iteration + 1}", 0
        while scale < len(parameters.cuts):
            taken = steps.sweep(partial(together, name, scale))
            scale += taken or axis_by_axis(f"{name}, scale {scale + 1}", scale)
        previous, spread = spread, steps.measure(f"{name}: residual", residual, robust, spread=True)
        start = max(start, spread) if iteration == 0 else start
        if not spread < math.inf or spread > DIVERGED * start > 0:
            break
        if iteration > 0 and abs(spread - previous) <= parameters.convergence * spread:
            return steps.finish(), True
    return steps.finish(), False


def begun(whole: Spanning, engine: Engine) -> bool:
    """Whether an earlier run took any steps of this reconstruction."""
    return (engine.scratch.folder(_NAME, whole.key) / "state").exists()


class _Steps:
    """Takes each step once, however often the run is killed.

    The loop in `reconstruct` always starts from the top. Steps that an earlier run finished are
    passed over, and give the answers that they gave then; `held` has the cubes that the first
    unfinished step needs.
    """

    def __init__(self, whole: Spanning, engine: Engine) -> None:
        self.held: dict[str, Volume] = {}
        self._engine, self._shape = engine, whole.shape
        self._path = engine.scratch.folder(_NAME, whole.key) / "state"
        self._stores: dict[str, Stored] = {}  # where each of `held` is
        self._spent: list[Stored] = []  # to be freed once the present step is on record
        self._answers: list[Any] = []
        self._position = 0
        with contextlib.suppress(records.Damaged):
            self._restore()

    def recall(self, compute: Callable[[], _Answer]) -> _Answer:
        """Take the next step, unless it was taken before."""
        if self._position == len(self._answers):
            self._spent = list(self._stores.values())
            self._answers.append(compute())
            doomed = [stored for stored in self._spent if stored not in self._stores.values()]
            self._engine.on_disk(records.save, self._path, (self._answers, self._stores, doomed))
            self._free(doomed)
        self._position += 1
        return cast(_Answer, self._answers[self._position - 1])

    def store(self, role: str, name: str, make: Callable[[], Volume]) -> None:
        """Compute a Volume into scratch, in place of the one that had this role."""
        self.recall(lambda: self._keep(role, name, make()))

    def sweep(self, make: Callable[[], Sweeps]) -> int:
        """Take some scales together, and return how many: none if their planes do not fit."""

        def compute() -> int:
            if (sweeps := self._laid_out(make())) is None:
                return 0
            self._drop("smooth")
            stores, volumes = sweeps.stores(), sweeps.run(self._engine)
            self._spent += stores
            for role, stored, volume in zip(("smooth", "result"), stores, volumes, strict=True):
                if volume is not None:
                    self.held[role], self._stores[role] = volume, stored
            return sweeps.layout.levels

        return self.recall(compute)

    def finish(self) -> Volume:
        """Return the result, stored so that any box of it is quick to read."""

        def compute() -> None:
            if self._stores["result"].spacing is not None:
                self._keep("result", "wavelet: put in order", self.held["result"])

        self.recall(compute)
        return self.held["result"]

    def measure(self, name: str, make: Callable[[], Volume], robust: bool, spread: bool) -> float:
        """The middle or the spread of a Volume."""

        def compute() -> float:
            scratch = self._engine.scratch
            before = set(scratch.used)
            if robust and spread:
                sample = Sample.of(make())
                summary = Distribution(sample, self._engine, name, guess=True).summarise()
            else:
                summary = describe(make(), self._engine, name, robust=robust, deviation=False)
            for histogram in scratch.used - before:
                scratch.free(histogram)
            found = summary.spread(robust) if spread else summary.middle(robust)
            return self._engine.known(found, planned=1.0)  # so a plan has two passes, the fewest

        return self.recall(compute)

    def end_scale(self, last: bool) -> None:
        """The smoother cube becomes the next scale's input; the next pass starts afresh."""

        def compute() -> None:
            self.held["smooth"] = self.held.pop("smoother")
            self._stores["smooth"] = self._stores.pop("smoother")
            if last:
                self._drop("smooth")

        self.recall(compute)

    def _keep(self, role: str, name: str, volume: Volume) -> None:
        self.held[role] = keep(volume, self._engine, name)
        self._stores[role] = Stored(name, volume.key)

    def _drop(self, role: str) -> None:
        self.held.pop(role, None)
        self._stores.pop(role, None)

    def _free(self, stores: Iterable[Stored]) -> None:
        for stored in stores:
            self._engine.scratch.free(stored.folder(self._engine))

    def _laid_out(self, sweeps: Sweeps) -> Sweeps | None:
        """Go on with an earlier run's layout if it still fits, or else choose one afresh."""
        path, budget = self._path.with_name("layout"), self._engine.budget
        with contextlib.suppress(records.Damaged):
            position, layout, stores = records.load(path)
            if position == self._position:
                earlier = replace(sweeps, layout=Layout(*layout))
                if list(earlier.stores()) == stores and earlier.fits(budget, 1):
                    return earlier
                self._free(Stored(*stored) for stored in stores)
        if (layout := next(sweeps.layouts(budget), None)) is None:
            return None
        sweeps = replace(sweeps, layout=layout)
        self._free(sweeps.stores())  # shards of two layouts must not mix
        self._engine.on_disk(records.save, path, (self._position, layout, list(sweeps.stores())))
        return sweeps

    def _restore(self) -> None:
        answers, roles, doomed = records.load(self._path)
        stores = {role: Stored(*stored) for role, stored in roles.items()}
        found = {
            role: stored.in_order(kept)
            for role, stored in stores.items()
            if (kept := find_kept(stored.key, self._shape, self._engine, stored.name))
        }
        if len(found) == len(stores):
            self.held.update(found)
            self._stores, self._answers = stores, answers
        else:  # what a lost cube was made from is gone too, so start again
            doomed += stores.values()
        self._free(Stored(*stored) for stored in doomed)


class _Smoothed(Spanning):
    """One scale's smoothing along some axes, blanks read as zero, then blanked like `pattern`."""

    def __init__(
        self,
        source: Volume,
        axes: Axes,
        spacing: int,
        taps: tuple[float, ...],
        pattern: Volume | None,
    ) -> None:
        super().__init__(source, axes, pattern)
        self.spacing, self.taps, self.pattern = spacing, taps, pattern

    def compute(self, box: Box) -> Voxels:
        values = self.source.read(box)
        values[np.isnan(values)] = 0
        for axis in (2, 1, 0):
            if self.axes[axis] and self.shape[axis] > 1:
                values = smooth_along(values, axis, self.spacing, self.taps)
        if self.pattern is not None:
            values[np.isnan(self.pattern.read(box))] = np.nan
        return values

    def workspace(self, block: Shape) -> int:
        mirrored_line, blank_mask = 3 * 4 * max(block), math.prod(block)
        blanking = self.pattern.need(block) + blank_mask if self.pattern else 0
        return max(voxel_bytes(block) + mirrored_line, blanking)


class _Updated(Derived):
    """The result so far, plus the coefficients beyond a threshold, plus the `last` smoothing."""

    def __init__(
        self, source: Volume, threshold: float, result: Volume | None, smoother: Volume, last: bool
    ) -> None:
        self.threshold = threshold
        self.addends = [v for v in (result, smoother if last else None) if v is not None]
        super().__init__(source, *self.addends)

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        with np.errstate(over="ignore", invalid="ignore"):
            values *= np.abs(values) > np.float32(self.threshold)
            values += 0  # no negative zeros, as in a sum that starts from zero
            for addend in self.addends:
                values += addend.read(box)
        return blank_infinities(values)

    def need(self, block: Shape) -> int:
        magnitudes_and_mask = voxel_bytes(block) + math.prod(block)
        beside = max([magnitudes_and_mask] + [v.need(block) for v in self.addends])
        return max(self.source.need(block), voxel_bytes(block) + beside)


def _sweeps(data: Volume, parameters: WaveletParameters, budget: Budget) -> list[Axes]:
    """The axes that each smoothing step takes: both sky axes at once, if a plane fits."""
    nz, ny, nx = data.shape
    sky = [WHOLE_PLANES]
    try:
        residual = Difference(data, data)  # the real one reads a store, which takes FILL_BYTES
        smoothed = _Smoothed(residual, WHOLE_PLANES, 1, parameters.taps, residual)
        storing_stage(smoothed, budget.less(FILL_BYTES), _NAME)
    except InputError:
        sky = [_ROWS, _COLUMNS]
    return (sky if ny * nx > 1 else []) + ([WHOLE_SPECTRA] if nz > 1 else [])
