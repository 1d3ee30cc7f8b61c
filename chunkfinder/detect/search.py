"""The search: tasks that scan and merge blocks, then a tree of tasks that merge their fragments.

Fragments pass between tasks through files in scratch. Only settled sources reach the driver.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.masks import DetectionMask
from chunkfinder.detect.merge import BYTES_PER_RUN, Fragments, Merged, Merger
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Box, Grid, Shape, triple, with_halo
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import MIB, Budget, Stage, format_bytes
from chunkfinder.errors import InputError

# The peak memory of the later stages on the driver, which sets how many detections fit.
_DRIVER_BYTES_PER_RUN, _DRIVER_BYTES_PER_SOURCE = 56, 640
# A block is scanned whole if it has up to one run in this many voxels, and else in halves.
_VOXELS_PER_RUN = 32
# Twice what the voxels above 3 sigma in pure noise would take, were each a fragment.
_VOXELS_PER_SCRATCH_BYTE = 8
_FEWEST_RUNS = 1 << 12
_TASK_VOXELS = 1 << 12
_FAN_IN = 8
_LARGE_FRAGMENT = 256  # runs


class _Node(NamedTuple):
    """A box of the cube, and the size of the file of its fragments: 0 if there is none."""

    box: Box
    file_size: int
    run_count: int
    large_runs: int  # those of its large fragments, which are all but sure to reach the driver


class _Outcome(NamedTuple):
    settled: Sources
    node: _Node


class _Group(NamedTuple):
    box: Box
    children: list[_Node]


def search(mask: DetectionMask, merger: Merger, engine: Engine, name: str) -> Sources:
    """Link the voxels of a mask into objects, and return them in the order of their first voxels.

    `merger` says which voxels belong together, and which objects are rejected.
    """
    sources = engine.remember(name, partial(_search, mask, merger, engine, name), Sources)
    engine.scratch.free(engine.folder("fragments", _search, mask, merger))
    Allowance(engine.budget).check(len(sources.runs), sources.size)
    return sources


def detection_scratch(shape: Shape, budget: Budget) -> int:
    """Return the scratch that a plan allows a stage for what it keeps of the detections."""
    return min(math.prod(shape) // _VOXELS_PER_SCRATCH_BYTE + 4 * MIB, Allowance(budget).limit)


def search_stage(mask: DetectionMask, merger: Merger, budget: Budget, name: str) -> Stage:
    """Return the blocks in which a mask is scanned."""
    volume, halo = mask.volume, merger.linker.halo
    held = Allowance(budget).while_searching(volume.shape)

    def scanning(block: Shape) -> int:
        return _scan_bytes(mask, with_halo(block, halo, volume.shape))

    # Half of a task's room is left for the runs that it keeps from one block to the next.
    stage = budget.stage(
        name,
        volume.shape,
        lambda block: 2 * scanning(block),
        whole=volume.whole,
        align=volume.align,
        task_voxels=mask.task_voxels or _TASK_VOXELS,
        held=held,
        reads=volume.voxels_read,
        halo=halo,
    )
    share = budget.share(budget.usable - held, stage.concurrency)
    most = scanning(stage.grid.block) + BYTES_PER_RUN * math.prod(stage.tasks.block)
    need = max(min(share, most), stage.need)
    peak = stage.peak + stage.concurrency * (need - stage.need)
    scratch = detection_scratch(volume.shape, budget)
    return replace(stage, need=need, peak=peak, scratch_bytes=scratch, files=2 * len(stage.tasks))


def _scan_bytes(mask: DetectionMask, padded: Shape) -> int:
    return mask.need(padded) + BYTES_PER_RUN * _most_runs(padded)


def _most_runs(padded: Shape) -> int:
    return max(math.prod(padded) // _VOXELS_PER_RUN, _FEWEST_RUNS)


@dataclass(frozen=True)
class Allowance:
    """How many detections the memory limit has room for."""

    budget: Budget

    @property
    def limit(self) -> int:
        return self.budget.usable * 4 // 5

    def while_searching(self, shape: Shape) -> int:
        """The most that the driver holds while tasks run: 16 bytes a run, and their offsets."""
        per_run, most_per_voxel = 17, 24  # at worst, each voxel is a run and a source
        return min(self.limit * per_run // _DRIVER_BYTES_PER_RUN, most_per_voxel * math.prod(shape))

    def check(self, runs: int, sources: int, searched: float = 1.0) -> None:
        size = runs * _DRIVER_BYTES_PER_RUN + sources * _DRIVER_BYTES_PER_SOURCE
        if size > self.limit:
            part = "" if searched == 1 else f" in the first {searched:.1%} of the cube"
            raise _too_many(f"{sources:,} sources and {runs:,} runs{part}", size, self.limit)


def _too_many(found: str, size: int, limit: int) -> InputError:
    return InputError(
        f"The detections do not fit in memory: {found} need {format_bytes(size)}, and "
        f"compute.memory leaves {format_bytes(limit)} for them. Raise the threshold or the growth "
        "level, raise the minimum sizes in reject, or raise compute.memory."
    )


def _search(mask: DetectionMask, merger: Merger, engine: Engine, name: str) -> Sources:
    stage = search_stage(mask, merger, engine.budget, name)
    tree = _Tree(engine, merger, name, engine.folder("fragments", _search, mask, merger))
    tree.run(stage, partial(_search_blocks, mask, merger, stage), None)
    grid, level = stage.tasks, 0
    while len(grid) > 1:
        grid, level = grid.coarsened(len(grid) // _FAN_IN), level + 1
        tree.merge_into(grid, level)
    sources = Sources.concatenate(tree.settled)
    tree.settled.clear()
    return sources.select(np.argsort(merger.linker.positions(sources.runs[sources.offsets[:-1]])))


class _Tree:
    """The driver's side: the sources settled so far, and the nodes that still have fragments."""

    def __init__(self, engine: Engine, merger: Merger, name: str, folder: Path) -> None:
        self._engine, self._merger, self._name, self._folder = engine, merger, name, folder
        self._allowance = Allowance(engine.budget)
        self._runs = self._on_their_way = self._sources = self._voxels = 0
        self.settled: list[Sources] = []
        self.nodes: list[_Node] = []

    def run(self, stage: Stage, task: partial[Merged], items: list[_Group] | None) -> None:
        self.nodes, self._on_their_way = [], 0
        saving = partial(_save_fragments, task, self._folder)
        self._engine.run(
            stage,
            saving,
            self._take,
            items=items,
            kind=_Outcome,
            valid=self._valid,
            folder=self._folder,
        )
        self.nodes.sort()

    def merge_into(self, grid: Grid, level: int) -> None:
        children = defaultdict(list)
        for node in self.nodes:
            children[grid.block_at(next(grid.indices(node.box)))].append(node)
        runs = max(sum(node.run_count for node in nodes) for nodes in children.values() or [[]])
        budget, need = self._engine.budget, BYTES_PER_RUN * runs + MIB
        held = sum(part.nbytes for part in self.settled)
        if need > budget.usable - held:
            raise _too_many(f"{runs:,} runs that cross blocks", need, budget.usable - held)
        stage = replace(budget, block=grid.block).stage(
            f"{self._name}: merge {level}", grid.box.shape, lambda _: need, held=held, passes=0
        )
        groups = [_Group(*entry) for entry in children.items()]
        self.run(stage, partial(_merge_children, self._merger, self._folder), groups)

    def _take(self, _: int, outcome: _Outcome) -> None:
        settled, node = outcome
        self.settled.append(settled)
        if node.file_size:
            self.nodes.append(node)
        self._runs += len(settled.runs)
        self._on_their_way += node.large_runs
        self._sources += settled.size
        self._voxels += node.box.size
        searched = min(self._voxels / math.prod(self._merger.linker.shape), 1.0)
        self._allowance.check(self._runs + self._on_their_way, self._sources, searched)

    def _valid(self, _: object, outcome: _Outcome) -> bool:
        box, size, *_ = outcome.node
        return not size or records.has_size(_file(self._folder, box), size)


def _file(folder: Path, box: Box) -> Path:
    return folder / f"{box.label}.fragments"


def _save_fragments(task: partial[Merged], folder: Path, item: Grid | _Group) -> _Outcome:
    settled, fragments = task(item)
    size = 0
    if fragments.parts.size:
        records.save(_file(folder, item.box), fragments)
        size = _file(folder, item.box).stat().st_size
    counts = fragments.parts.run_counts
    large = int(counts[counts >= _LARGE_FRAGMENT].sum())
    return _Outcome(settled, _Node(item.box, size, int(counts.sum()), large))


def _merge_children(merger: Merger, folder: Path, group: _Group) -> Merged:
    pieces = (records.load(_file(folder, node.box), Fragments) for node in group.children)
    return merger.merge_fragments(Fragments.concatenate(list(pieces)), group.box)


def _search_blocks(mask: DetectionMask, merger: Merger, stage: Stage, batch: Grid) -> Merged:
    shape, linker = mask.volume.shape, merger.linker
    scanning = _scan_bytes(mask, with_halo(batch.block, linker.halo, shape))
    most_kept = (stage.need - scanning) // BYTES_PER_RUN
    sparse = mask.sparse(batch.box.padded(linker.halo, shape))
    most = _most_runs(with_halo(batch.block, linker.halo, shape))
    results: list[Merged] = []
    kept, waiting = 0, [batch.box] if sparse else list(batch)
    while waiting:
        block = waiting.pop()
        padded = block.padded(linker.halo, shape)
        # Where the halo is most of what is scanned, halves would only repeat the work.
        middle = triple((low + high) // 2 for low, high in zip(*block, strict=True))
        least = Box.of((1, 1, 1)).shifted(middle).padded(linker.halo, shape)
        can_halve = padded.size > 2 * least.size
        marked = (sparse or mask).scan(
            padded, linker.splits_runs, most if can_halve else padded.size
        )
        if marked is None:
            waiting.extend(_halves(block))
            continue
        results.append(merger.merge_block(marked, block))
        kept += results[-1].run_count
        if kept > most_kept:
            found = f"{kept:,} runs in one task's {batch.box.size:,} voxels"
            raise _too_many(found, kept * BYTES_PER_RUN, most_kept * BYTES_PER_RUN)
    if len(results) == 1:
        return results[0]
    settled = [result.settled for result in results]
    fragments = Fragments.concatenate([result.fragments for result in results])
    results.clear()
    merged = merger.merge_fragments(fragments, batch.box)
    return Merged(Sources.concatenate([*settled, merged.settled]), merged.fragments)


def _halves(box: Box) -> Grid:
    longest = box.shape.index(max(box.shape))
    return Grid(box, triple(-(-n // 2) if a == longest else n for a, n in enumerate(box.shape)))
