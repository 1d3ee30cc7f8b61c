"""The cores and memory this process may use: not the whole node, when it shares one."""

import math
import os
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from chunkfinder.engine.plan.budget import MIB


def available_cores(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """The fewest cores among those of the CPU affinity, the cgroup and the batch job."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, _job_cores(environ)]
    for group in _cgroups("cpu", root):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limit for limit in limits if limit > 0)


def available_memory(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """The fewest bytes among those of the node, the cgroup, the batch job and `ulimit -m`."""
    job_cores = _count(environ, "SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK")
    limits = [
        psutil.virtual_memory().total,
        resource.getrlimit(resource.RLIMIT_RSS)[0],
        _count(environ, "SLURM_MEM_PER_NODE") * MIB,
        _count(environ, "SLURM_MEM_PER_CPU") * MIB * job_cores,
        # PBS gives the memory of the whole job, over all of its nodes.
        _count(environ, "PBS_VMEM") // (_count(environ, "PBS_NNODES", "PBS_NUM_NODES") or 1),
    ]
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min(limit for limit in limits if limit > 0)


def _job_cores(environ: Mapping[str, str]) -> int:
    if "PBS_JOBID" in environ:
        return _count(environ, "NCPUS", "PBS_NUM_PPN")
    return _count(environ, "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")


def _count(environ: Mapping[str, str], *names: str) -> int:
    """The first of these variables that holds a whole number, or 0."""
    return next((int(environ[name]) for name in names if environ.get(name, "").isdecimal()), 0)


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup directories, v1 and v2, with their parents, whose limits bind too."""
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = mount / controller if controllers else mount
            group = Path(name.lstrip("/"))
            yield from (top / part for part in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """The numbers in a cgroup file; none if it is absent or says "max" or -1 (no limit)."""
    words = _text(path).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
