"""Disk space: the check before a run, and the message when it runs out all the same."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import psutil

from chunkfinder.engine.checkpoint.scratch import Scratch
from chunkfinder.engine.plan.budget import MIB, format_bytes
from chunkfinder.engine.plan.recorder import Plan
from chunkfinder.errors import InputError, RunError

_LOCAL_KINDS = {"apfs", "btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}
_NO_ROOM = {
    errno.ENOSPC: "The disk is full (no space left)",
    errno.EDQUOT: "The disk quota is used up",
    errno.EFBIG: "The limit on the size of a file on this disk was reached",
}


def check_disk(plan: Plan, scratch: Path, output: Path) -> None:
    """Refuse a run whose files cannot fit, allowing for those that earlier runs left for it."""
    scratch_disk, output_disk = nearest_existing(scratch), nearest_existing(output)
    scratch_bytes, files = plan.scratch_bytes, plan.scratch_files
    output_bytes = sum(stage.output_bytes for stage in plan.stages)
    together = scratch_disk.stat().st_dev == output_disk.stat().st_dev
    alongside = output_bytes if together else 0

    free, free_files = _free(scratch_disk)
    if scratch_bytes + alongside > free or files > free_files:
        sizes = list(_sizes(Scratch(scratch).entries()))
        needed = max(scratch_bytes - sum(sizes), 0) + alongside
        if needed > free:
            raise InputError(
                f"This run needs {format_bytes(needed)} of disk space in {scratch}"
                + (f" ({format_bytes(alongside)} of it for the results)" if alongside else "")
                + f", but {format_bytes(free)} is free. Put compute.scratch or output.directory "
                "on a larger disk, or set input.convert to false to search the cube in place."
            )
        if files - len(sizes) > free_files:
            raise InputError(
                f"This run needs {files - len(sizes):,} files in {scratch}, but that disk has "
                f"room for {free_files:,.0f}. Put compute.scratch on another disk."
            )
    free, _ = _free(output_disk)
    if output_bytes > free:
        raise InputError(
            f"The results need {format_bytes(output_bytes)} of disk space in {output}, but "
            f"{format_bytes(free)} is free. Put output.directory on a larger disk, or ask for "
            "fewer output.products."
        )


@contextlib.contextmanager
def explaining_full_disk(directories: Sequence[Path]) -> Iterator[None]:
    """Turn a write that failed for lack of room in these directories into a RunError."""
    try:
        yield
    except OSError as error:
        full = [path for path in directories if _free(nearest_existing(path))[0] < MIB]
        # numpy and astropy report a short write without its error number.
        reason = _NO_ROOM.get(error.errno or (errno.ENOSPC if full else 0))
        if reason is None:
            raise
        where = error.filename or "in " + " or ".join(map(str, dict.fromkeys(full or directories)))
        raise RunError(
            f"{reason} while writing {where}. Make room, then run the same command again: "
            "it goes on from the work that is finished."
        ) from error


def is_local(path: Path) -> bool:
    """Whether a path is known to be on this node's own disk, and not a shared file system."""
    place = nearest_existing(path).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if place.is_relative_to(m.mountpoint)]
    mounts.sort(key=lambda mount: len(mount.mountpoint))
    return bool(mounts) and mounts[-1].fstype in _LOCAL_KINDS


def nearest_existing(path: Path) -> Path:
    """Return a path, or else its nearest parent that exists."""
    path = path.absolute()
    return next(parent for parent in (path, *path.parents) if os.path.exists(parent))


def _free(path: Path) -> tuple[int, float]:
    """The bytes and the files that there is room for. Some disks do not count files."""
    disk = os.statvfs(path)
    return disk.f_bavail * disk.f_frsize, disk.f_favail if disk.f_files else float("inf")


def _sizes(folders: Iterable[Path]) -> Iterator[int]:
    for folder in folders:
        for directory, _, names in os.walk(folder):
            for name in names:
                with contextlib.suppress(OSError):
                    yield os.lstat(os.path.join(directory, name)).st_size
