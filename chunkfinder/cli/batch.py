"""`chunkfinder run` on many cubes."""

from collections.abc import Callable, Sequence
from pathlib import Path

from chunkfinder.batch.jobs import make_jobs
from chunkfinder.batch.join import check_joined, write_joined
from chunkfinder.batch.search import Outcome, search_cube
from chunkfinder.cli.display import plural, say, short_path, show, showing_warnings
from chunkfinder.cli.summary import aligned
from chunkfinder.config.settings import Settings
from chunkfinder.engine.lifetime import take_mpi_role
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import collecting_warnings


def run_batch(
    cubes: Sequence[Path], load: Callable[[list[str]], Settings], progress: Progress
) -> int:
    """Search each cube and join their catalogues. Returns the exit status."""
    with collecting_warnings() as notes:
        jobs, whole = make_jobs(cubes, load)
    take_mpi_role(whole.compute)
    directory, outcomes = whole.output.directory, []
    check_joined(directory, whole.output.overwrite)
    for number, job in enumerate(jobs, 1):
        progress.note(f"Cube {number} of {len(jobs)}: {job.name}")
        with showing_warnings(f"{job.name}: "):
            outcomes.append(outcome := search_cube(job, notes, progress))
        if outcome.status:
            say(f"Error in {job.name}: {outcome.error}")
    done = {o.job.name: o.job.settings.output.directory for o in outcomes if not o.status}
    failed = [outcome.job.name for outcome in outcomes if outcome.status]
    lines = [*aligned([["cube", "sources", "warnings", ""], *map(_row, outcomes)], left=0), ""]
    if done:
        catalogues = {name: folder / "catalogue.ecsv" for name, folder in done.items()}
        joined = short_path(write_joined(catalogues, failed, directory))
        sources = plural(sum(outcome.sources for outcome in outcomes), "source")
        lines.append(f"{joined} lists {sources} from {plural(len(done), 'cube')}.")
        lines.append(f"Each cube's own results are in {short_path(directory) / 'CUBE'}.")
    if failed:
        lines.append(
            f"{plural(len(failed), 'cube')} failed, with the errors above. The same command will "
            "search only what failed."
        )
    show("\n".join(lines))
    # 2 says that bad input was the only trouble.
    return min((outcome.status for outcome in outcomes if outcome.status), default=0)


def _row(outcome: Outcome) -> list[str]:
    if outcome.status:
        return [outcome.job.name, "-", "-", "failed"]
    counts = f"{outcome.sources:,}", str(outcome.warnings)
    return [outcome.job.name, *counts, "reused" if outcome.reused else ""]
