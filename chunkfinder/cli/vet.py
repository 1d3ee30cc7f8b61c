"""`chunkfinder vet`: its options, and what it prints."""

from __future__ import annotations

from pathlib import Path

from chunkfinder.cli.display import plural, short_path, show
from chunkfinder.errors import InputError
from chunkfinder.output.vetting.apply import STATES, apply_marks


def vet_run(run: Path, files: list[Path], keep: str, output: Path | None) -> None:
    """Apply files of marks to a run, keeping the states that `keep` lists between commas."""
    states = keep.lower().replace(",", " ").split()
    if not states or not set(states) <= set(STATES):
        raise InputError(f"--keep is '{keep}'. List some of {', '.join(STATES)}.")
    run = run.parent if run.name in ("report.html", "catalogue.ecsv") else run
    folder = (output or run / "vetted").absolute()
    counts, written = apply_marks(run, files, states, folder)
    kept = sum(count for state, count in counts.items() if state in states)
    tally = ", ".join(f"{count:,} {state}" for state, count in counts.items())
    show(f"Of {plural(sum(counts.values()), 'source')}: {tally}. Kept {kept:,}.")
    show(f"Results are in {short_path(folder)}:\n  {', '.join(path.name for path in written)}")
