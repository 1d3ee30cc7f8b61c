import os

import pytest

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.plan import resources
from chunkfinder.engine.plan.budget import MIB
from chunkfinder.engine.plan.nodes import plan_budget


@pytest.fixture(autouse=True)
def big_node(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_cgroup_v2_limits_of_a_parent_bind(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/memory.max": f"{700 * MIB}\n",
        "sys/fs/cgroup/job/cpu.max": "250000 100000\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
    }
    lay_out(tmp_path, files)
    assert resources.available_memory({}, tmp_path) == 700 * MIB
    assert resources.available_cores({}, tmp_path) == 3


def test_cgroup_v1_in_a_container_that_sees_only_its_own_group(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{600 * MIB}\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "400000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    }
    lay_out(tmp_path, files)
    assert resources.available_memory({}, tmp_path) == 600 * MIB
    assert resources.available_cores({}, tmp_path) == 4
    lay_out(tmp_path, {"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1\n"})
    assert resources.available_cores({}, tmp_path) == 64


@pytest.mark.parametrize(
    ("environ", "cores", "mebibytes"),
    [
        (
            {"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_NODE": "900"},
            6,
            900,
        ),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_CPU": "100"}, 8, 800),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "100"}, 4, 400),
        ({"PBS_JOBID": "1", "NCPUS": "5", "PBS_VMEM": str(1000 * MIB), "PBS_NNODES": "2"}, 5, 500),
        ({"NCPUS": "5", "SLURM_CPUS_ON_NODE": "junk", "SLURM_MEM_PER_NODE": "300"}, 64, 300),
    ],
)
def test_batch_jobs(tmp_path, environ, cores, mebibytes):
    assert resources.available_cores(environ, tmp_path) == cores
    assert resources.available_memory(environ, tmp_path) == mebibytes * MIB


def test_only_the_worker_processes_that_fit_are_planned(caplog):
    budget = plan_budget(ComputeSettings(scheduler="processes", workers=32, memory="2 GiB"))
    assert 1 < budget.workers < 32
    assert budget.usable > 0
    assert f"{budget.workers} of the 32" in caplog.text
    assert plan_budget(ComputeSettings(workers=32, memory="2 GiB")).workers == 32


@pytest.mark.parametrize(
    ("settings", "voxels", "processes"),
    [
        ({"workers": 128}, 1 << 34, 32),
        ({"workers": 128, "memory": "8 GiB"}, 1 << 34, 6),
        ({"workers": 128}, 1 << 24, None),
        ({"workers": 8}, 1 << 34, None),
        ({"workers": 128, "scheduler": "threads"}, 1 << 34, None),
        ({"workers": 128, "scheduler": "slurm"}, 0, 32),
        ({"workers": 18, "scheduler": "slurm"}, 0, 6),
        ({"workers": 8, "scheduler": "slurm"}, 0, 1),
    ],
)
def test_only_a_wide_node_with_a_large_cube_is_split(settings, voxels, processes):
    budget = plan_budget(ComputeSettings(**{"memory": "200 GiB", **settings}), None, voxels)
    assert (None if budget.shared else budget.processes) == processes
    assert budget.workers == settings["workers"]
