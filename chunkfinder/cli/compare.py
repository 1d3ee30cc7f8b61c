"""`chunkfinder compare`: which sources two runs share, and which only one of them found."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from chunkfinder.cli.display import plural, show
from chunkfinder.cli.summary import aligned
from chunkfinder.errors import InputError
from chunkfinder.measure.known.compare import pair_catalogues, read_catalogue

_LISTED = 5


def compare_runs(first: Path, second: Path, radius: float | None, output: Path | None) -> None:
    """Print a summary, and write a row for each pair and each unpaired source to `output`."""
    if radius is not None and not 0 < radius <= 648_000:
        raise InputError(f"--radius is {radius:g}. Give a positive angle, in arcseconds.")
    if output is not None and output.exists():
        raise InputError(f"{output} exists. Move it, or give --output another name.")
    catalogues = read_catalogue(first), read_catalogue(second)
    table = pair_catalogues(*catalogues, radius, f"{first} and {second}")
    both = table[(table["id_a"] > 0) & (table["id_b"] > 0)]
    lines = [
        f"{side}: {path}, {plural(len(catalogue), 'source')}"
        for side, path, catalogue in zip("AB", (first, second), catalogues, strict=True)
    ]
    lines += ["", f"In both: {len(both):,}"]
    for label, name in (("Separation", "separation"), ("Flux, B over A", "flux_ratio")):
        lines += _spread(label, both[name])
    for own, other in ("ab", "ba"):
        lines += _unpaired(table[table[f"id_{other}"] == 0], own, other)
    if output is not None:
        try:
            with output.open("x", encoding="utf-8", newline="") as file:
                table.write(file, format="ascii.ecsv")
        except OSError as error:
            raise InputError(f"{output} cannot be written: {error.strerror}.") from None
        lines += ["", f"Wrote {output}"]
    show("\n".join(lines))


def _spread(label: str, column: Column) -> list[str]:
    values = np.asarray(column)[np.isfinite(column)]
    if not len(values):
        return []
    low, median, high = np.percentile(values, [16, 50, 84])
    middle = f" (68% from {low:.3g} to {high:.3g})" if len(values) > 2 else ""
    return [f"  {label}: median {median:.3g} {column.unit or ''}".rstrip() + middle]


def _unpaired(table: Table, own: str, other: str) -> list[str]:
    lines = ["", f"Only in {own.upper()}: {len(table):,}"]
    if not len(table):
        return lines
    if pieces := int((table["within"] > 0).sum()):
        lines[-1] += f", of which {pieces:,} within a source of {other.upper()}"
    flux = table[f"flux_{own}"]
    rows = [["id", "name", "flux_integrated", "within"], ["", "", str(flux.unit or ""), ""]]
    for row in table[np.argsort(-np.abs(np.asarray(flux)), kind="stable")[:_LISTED]]:
        cells = row[f"id_{own}"], row[f"name_{own}"], f"{row[flux.name]:.4g}", row["within"] or ""
        rows.append([str(cell) for cell in cells])
    more = [f"  and {len(table) - _LISTED:,} fainter"] if len(table) > _LISTED else []
    return [*lines, *aligned(rows, left=1), *more]
