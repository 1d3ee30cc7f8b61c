"""The memory plan: from what a task needs to a block shape and a number of tasks at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from chunkfinder.engine.blocks import NO_AXES, Axes, Box, Grid, Shape, triple
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.errors import InputError

MIB = 1 << 20

# Resident bytes before any voxel is read: the interpreter, the libraries, and numba at work.
DRIVER_OVERHEAD = 352 * MIB
WORKER_OVERHEAD = 304 * MIB

# Large enough that halos and Python's overhead are small, small enough to share out evenly.
BLOCK_VOXELS = 1 << 23
# For a stage with no halo: a block that stays in the cache, and that the C allocator reuses.
CACHED_VOXELS = 1 << 21
# Rather than go below this, run fewer tasks at once.
_SMALLEST_BLOCK_VOXELS = 1 << 16
# Rows are contiguous on disk and in the kernels' inner loops, so x is cut last.
_ASPECT: Shape = (1, 1, 8)
_FEWEST_TASKS, _MOST_TASKS = 16, 4096
# Enlarged blocks are still enough for a cluster, and each step must save this share of the reading.
_FEWEST_ENLARGED, _LEAST_SAVING = 1024, 0.01


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"


class TooLittleMemory(InputError):
    """A stage cannot fit in the memory limit, but would in `enough` bytes."""

    def __init__(self, cause: str, enough: int, block_is_given: bool) -> None:
        super().__init__(cause, enough, block_is_given)
        self.cause, self.enough, self.block_is_given = cause, enough, block_is_given

    def __str__(self) -> str:
        otherwise = ", or make compute.block smaller" if self.block_is_given else ""
        mebibytes = -(-self.enough // MIB)
        return f"{self.cause} Set compute.memory to {mebibytes} MiB or more{otherwise}."


@dataclass(frozen=True)
class Stage:
    """One round of tasks, and what it costs. `chunkfinder plan` prints these."""

    key: ClassVar[str] = ""  # the blocks never show in a result

    name: str
    grid: Grid
    most_tasks: int
    concurrency: int
    need: int  # bytes for one task
    peak: int  # projected bytes for the whole process tree
    passes: float = 1.0  # over its blocks, reading them
    scratch_bytes: int = 0
    output_bytes: int = 0
    files: int = 0
    voxels_a_pass: float = 0.0  # the stored voxels that one pass reads, halos included

    @property
    def voxels_read(self) -> float:
        return self.passes * self.voxels_a_pass

    @property
    def tasks(self) -> Grid:
        """One block of this grid for each task."""
        return self.grid.coarsened(self.most_tasks)

    @property
    def batches(self) -> list[Grid]:
        """The blocks of each task. They depend on the grid alone, not on the workers."""
        return self.grid.batches(self.most_tasks)


@dataclass(frozen=True)
class Budget:
    """The memory and workers that a run may use on one node. All sizes are in bytes."""

    limit: int  # compute.memory
    overhead: int  # interpreters, libraries and the compiler, before any voxel is read
    workers: int
    block: Shape | None = None  # compute.block
    shared: bool = True  # tasks run in the driver's process, and can see its arrays
    processes: int = 1  # that the workers' threads are shared among
    per_process: int | None = None  # for the tasks of one process, if dask limits its memory

    @property
    def usable(self) -> int:
        return self.limit - self.overhead

    @property
    def for_driver(self) -> int:
        """The most that the driver may hold: sources, the catalogue, cubes kept in memory."""
        return max(self.usable // 2, 0)

    def share(self, room: int, tasks: int) -> int:
        """The most for each of so many tasks that run at once in `room` bytes of a node."""
        if self.per_process is None:
            return room // tasks
        return min(room // tasks, self.per_process // -(-tasks // self.processes))

    def less(self, held: int) -> Budget:
        """What is left while the driver holds so many bytes."""
        return replace(self, overhead=self.overhead + held)

    def stage(
        self,
        name: str,
        shape: Shape,
        need: Callable[[Shape], int],
        *,
        whole: Axes = NO_AXES,
        align: Shape = (1, 1, 1),
        voxels: int = BLOCK_VOXELS,
        task_voxels: int = 1 << 22,
        held: int = 0,
        reads: Callable[[Footprint], float] | None = None,
        halo: Shape = (0, 0, 0),
        passes: float = 1.0,
        enlarge: bool = False,
        scratch_bytes: int = 0,
        output_bytes: int = 0,
        files: int = 0,
    ) -> Stage:
        """Choose a stage's blocks and how many tasks run at once, or refuse if one cannot fit.

        Parameters
        ----------
        shape
            The cube's, as z, y, x.
        need
            Gives the peak bytes of one task, for a block shape.
        whole, align
            The axes that each block must span, and the shape that it should be a multiple of.
        voxels, task_voxels
            The most voxels in a block, and about the fewest in a task's batch of blocks.
        held
            The bytes that the driver holds meanwhile.
        reads, halo, passes
            The `voxels_read` of the Volume that tasks read, how far beyond a block they read it,
            and how many times. Without `reads`, each voxel counts once.
        enlarge
            On a large cube, let blocks exceed `voxels` where that saves reading halos.
        scratch_bytes, output_bytes, files
            What the stage writes, its checkpoints included.
        """

        def read_in(block: Shape) -> float:
            boxes = Footprint.tiling(shape, block).padded(halo, shape)
            return reads(boxes) if reads else boxes.size

        room = self.usable - held
        if self.block is None:
            share = self.share(room, self.workers)
            block = _plan_block(shape, need, share, whole, align, voxels)
            if enlarge:
                block = _enlarged(block, shape, lambda b: need(b) <= share, read_in, whole, align)
        else:
            sizes = zip(self.block, shape, whole, strict=True)
            block = triple(n if spans else min(b, n) for b, n, spans in sizes)
        each = need(block)
        if each > room:
            raise TooLittleMemory(
                f"compute.memory is {format_bytes(self.limit)}, too little for the stage '{name}': "
                f"a block of {list(block)} needs {format_bytes(each)} beside "
                f"{format_bytes(self.overhead + held)} for the program.",
                self.overhead + max(held + each, 2 * each if held else 0),
                self.block is not None,
            )
        if self.per_process is not None and each > self.per_process:
            raise InputError(
                f"The workers' own memory limit is too small for the stage '{name}': a block of "
                f"{list(block)} needs {format_bytes(each)}, and a worker has room for "
                f"{format_bytes(self.per_process)}. Start fewer workers on each node, with more "
                "memory each."
            )
        grid = Grid(Box.of(shape), block)
        most = min(max(math.prod(shape) // task_voxels, _FEWEST_TASKS), _MOST_TASKS)
        concurrency = max(min(self.workers, room // max(each, 1)), 1)
        peak = self.overhead + held + concurrency * each
        written = scratch_bytes, output_bytes, files
        return Stage(name, grid, most, concurrency, each, peak, passes, *written, read_in(block))


def _plan_block(
    shape: Shape, need: Callable[[Shape], int], room: int, whole: Axes, align: Shape, voxels: int
) -> Shape:
    block = shape
    while math.prod(block) > voxels or need(block) > room:
        axes = [a for a in range(3) if not whole[a] and block[a] > 1]
        if not axes or math.prod(block) <= min(voxels, _SMALLEST_BLOCK_VOXELS):
            break
        aligned = [a for a in axes if block[a] > align[a]]
        modest = voxels >= BLOCK_VOXELS or math.prod(block) <= 4 * BLOCK_VOXELS
        if not aligned and modest and need(block) <= room:
            break  # cutting into a chunk makes several tasks read it; only memory is worth that
        axes = aligned or axes
        axis = max(axes, key=lambda a: block[a] / _ASPECT[a])
        step = align[axis] if block[axis] > align[axis] else 1
        half = -(-block[axis] // (2 * step)) * step
        block = triple(half if a == axis else b for a, b in enumerate(block))
    return block


def _enlarged(
    block: Shape,
    shape: Shape,
    fits: Callable[[Shape], bool],
    read_in: Callable[[Shape], float],
    whole: Axes,
    align: Shape,
) -> Shape:
    """Double one side of a block at a time, perhaps halving another, while less is then read."""
    most = math.prod(shape) // _FEWEST_ENLARGED
    while math.prod(block) <= most:
        options = []
        halvable = [a for a in (0, 1) if not whole[a] and block[a] % (2 * align[a]) == 0]
        for longer, shorter in itertools.product(range(3), [None, *halvable]):
            sides = [n // 2 if axis == shorter else n for axis, n in enumerate(block)]
            sides[longer] = min(2 * block[longer], shape[longer])
            if math.prod(sides) <= most and fits(option := triple(sides)):
                options.append((read_in(option), math.prod(option), option))
        if not options or min(options)[0] >= (1 - _LEAST_SAVING) * read_in(block):
            break
        block = min(options)[2]
    return block
