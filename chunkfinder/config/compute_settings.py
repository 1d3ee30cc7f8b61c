"""Settings for where and how a search runs. None of them changes its results."""

from typing import Annotated

from pydantic import Field

from chunkfinder.config.section import Section, setting
from chunkfinder.config.values import (
    Bytes,
    FilePath,
    Integer,
    Listed,
    Positive,
    PositiveCount,
    Text,
)

SCHEDULERS = ("threads", "processes", "slurm", "pbs", "mpi")
Workers = Annotated[Integer, Field(ge=1, le=100_000)]


class ComputeSettings(Section):
    """The memory, cores and scheduler to use."""

    memory: Bytes | None = setting(
        None,
        "The memory limit on each node, such as 8 GiB. If none, a share of what the "
        "container or the batch job allows.",
    )
    workers: Workers | None = setting(
        None, "Tasks run at once on each node. If none, the cores this process may use."
    )
    scheduler: Annotated[str, Field(min_length=1, max_length=4096)] = setting(
        "threads",
        f"{', '.join(SCHEDULERS)}, a dask scheduler's address (tcp://host:port), or "
        "the path of its scheduler file.",
    )
    block: Annotated[tuple[PositiveCount, PositiveCount, PositiveCount], Listed] | None = setting(
        None, "The block shape as [z, y, x]. If none, it is planned from the memory limit."
    )
    scratch: FilePath | None = setting(
        None, "Where the store and checkpoints go. If none, inside the output directory."
    )
    jobs: Workers = setting(1, "For slurm and pbs: the batch jobs to submit, one node each.")
    queue: Text | None = setting(None, "For slurm and pbs: the queue or partition.")
    account: Text | None = setting(None, "For slurm and pbs: the account to charge.")
    walltime: Text | None = setting(None, "For slurm and pbs: each job's time limit, as 02:00:00.")
    dashboard: Text | None = setting(None, "Serve dask's dashboard at this address. Off, if none.")
    timeout: Positive = setting(600.0, "Seconds to wait for a cluster's first worker.")
