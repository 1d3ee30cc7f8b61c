"""`chunkfinder evaluate`: its options, and the short table that it prints."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from chunkfinder.cli.display import plural, short_path, show
from chunkfinder.cli.simulate import check_options
from chunkfinder.cli.summary import aligned, describe_cube
from chunkfinder.config.load import load_settings
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError
from chunkfinder.evaluation.options import FOR_SIMULATED_CUBES, Trials

if TYPE_CHECKING:
    from astropy.table import Row

    from chunkfinder.evaluation.evaluate import Evaluation


def run_evaluation(
    source: Path | None, options: Mapping[str, object], overrides: list[str], progress: Progress
) -> None:
    """Evaluate as a command's options ask. One that is None was not given."""
    trials, settings = check_options(Trials, options), load_settings(source, overrides)
    unusable = [name for name in FOR_SIMULATED_CUBES if name in trials.model_fields_set]
    if unusable and settings.input.path is not None:
        raise InputError(
            f"--{unusable[0].replace('_', '-')} is for simulated cubes, but the cube is "
            f"{settings.input.path}. Leave it out, or add --set input.path=none."
        )

    from chunkfinder.evaluation.evaluate import evaluate

    show(summarise(evaluate(settings, trials, progress)))


def summarise(evaluation: Evaluation) -> str:
    """Completeness and bias against the peak, then reliability, and where the rest is."""
    tables, cube = evaluation.tables, evaluation.cube
    injected = tables["injected"]
    confused = int(injected["confused"].sum())
    rows = [["peak / noise", "injected", "found", "completeness", "68% interval", "flux", "w50"]]
    rows += [
        [
            f"{row['snr_peak_min']:g} to {row['snr_peak_max']:g}",
            f"{row['injected']:,}",
            f"{row['recovered']:,}",
            f"{row['completeness']:.0%}",
            _interval(row, "completeness"),
            *("-" if math.isnan(row[n]) else f"{row[n]:.2f}" for n in ("flux_ratio", "w50_ratio")),
        ]
        for row in tables["completeness_peak"]
        if row["injected"]
    ]
    lines = [
        describe_cube(cube),
        f"Noise {evaluation.noise:.4g}. Injected {plural(len(injected), 'source')} and recovered "
        f"{injected['recovered'].sum():,}."
        + (f" Left out {confused:,} that merged with the cube's own." if confused else ""),
        "",
        *aligned(rows),
        "",
        "Flux and w50 are medians of the measured value over the true one.",
        _reliability(tables["reliability"][0], simulated=cube.path is None),
        "",
        f"Results are in {short_path(evaluation.files[0].parent)}:",
        f"  {', '.join(path.name for path in evaluation.files)}",
    ]
    return "\n".join(lines)


def _interval(row: Row, name: str) -> str:
    return f"{row[f'{name}_low']:.0%} to {row[f'{name}_high']:.0%}"


def _reliability(row: Row, simulated: bool) -> str:
    detections = plural(row["detections"], "detection")
    if math.isnan(row["reliability"]):
        return f"Reliability is unknown{'' if simulated else ' for the cube'}, with {detections}."
    value = f"{row['reliability']:.0%} ({_interval(row, 'reliability')})"
    if simulated:
        return f"Reliability {value}: {row['false']:,} false among {detections}."
    return (
        f"With nothing injected, the cube has {detections}, and {row['opposite']:,} of the "
        f"opposite sign.\nIf its noise is symmetric, the reliability is {value}."
    )
