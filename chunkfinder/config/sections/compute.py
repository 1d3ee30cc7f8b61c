"""Settings for where and how a search runs. None of them changes its results."""

import difflib
import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from chunkfinder.config.sections.section import Section, setting
from chunkfinder.config.sections.values import (
    Bytes,
    FilePath,
    Integer,
    Listed,
    PositiveCount,
    Real,
    Text,
    as_path,
    one_line,
)

SCHEDULERS = ("auto", "threads", "processes", "slurm", "pbs", "mpi")


def as_scheduler(value: Any, base: Path = Path()) -> str:
    """A scheduler's name or address as it is, or the absolute path of its file."""
    if isinstance(value, str) and (value in SCHEDULERS or "://" in value):
        return one_line(value)
    if isinstance(value, str | Path) and value:
        path = as_path(value, base)
        if "/" in str(value) or path.suffix == ".json" or os.path.isfile(path):
            return str(path)
    near = difflib.get_close_matches(str(value).lower(), SCHEDULERS, 1)
    raise ValueError(
        f"must be {', '.join(SCHEDULERS)}, tcp://host:port or the path of a scheduler file"
        + "".join(f"; did you mean {name}?" for name in near)
    )


def _walltime(value: Any) -> str:
    if not re.fullmatch(r"(?:[0-9]{1,3}-)?[0-9]{1,4}:[0-5][0-9]:[0-5][0-9]", str(value)):
        raise ValueError("must be hours:minutes:seconds, such as 04:00:00")
    return str(value)


def _lines(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Workers = Annotated[Integer, Field(ge=1, le=100_000)]
Lines = Annotated[tuple[Annotated[str, AfterValidator(one_line)], ...], BeforeValidator(_lines)]


class ComputeSettings(Section):
    """The memory, cores and scheduler to use."""

    memory: Bytes | None = setting(
        None,
        "The memory limit on each node, such as 8 GiB; for slurm and pbs, of each batch job. If "
        "none, three quarters of what the node, the container or the batch job allows.",
    )
    workers: Workers | None = setting(
        None,
        "The cores to use on each node; for slurm and pbs, in each batch job (8, if none). If "
        "none, the cores this process may use, or all of a running cluster's.",
    )
    scheduler: Annotated[str, BeforeValidator(lambda value: as_scheduler(value))] = setting(
        "auto",
        f"{', '.join(SCHEDULERS)}, a dask scheduler's address (tcp://host:port), or "
        "the path of its scheduler file. auto is threads, or for a large cube on more than 8 "
        "cores, several processes of a few threads.",
    )
    block: Annotated[tuple[PositiveCount, PositiveCount, PositiveCount], Listed] | None = setting(
        None, "The block shape as [z, y, x]. If none, it is planned from the memory limit."
    )
    scratch: FilePath | None = setting(
        None, "Where the store and checkpoints go. If none, inside the output directory."
    )
    jobs: Workers = setting(1, "For slurm and pbs: the number of batch jobs to submit.")
    queue: Text | None = setting(None, "For slurm and pbs: the queue or partition.")
    account: Text | None = setting(None, "For slurm and pbs: the account to charge.")
    walltime: Annotated[str, BeforeValidator(_walltime)] = setting(
        "01:00:00", "For slurm and pbs: each job's time limit."
    )
    job_directives: Lines = setting((), "For slurm and pbs: more #SBATCH or #PBS options.")
    job_prologue: Lines = setting((), "For slurm and pbs: shell lines run before a worker starts.")
    interface: Text | None = setting(None, "For slurm, pbs and mpi: the network, such as ib0.")
    dashboard: Text | None = setting(
        None, "Serve dask's dashboard at this address, such as 127.0.0.1:8787. Off, if none."
    )
    timeout: Annotated[Real, Field(gt=0, le=1e8)] | None = setting(
        None, "Seconds to wait for a cluster's workers. If none, 60, or a day for a batch queue."
    )
