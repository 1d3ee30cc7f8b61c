"""Applies marks to a finished run, and writes the final catalogue and mask."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chunkfinder.cube.spectral_axis import SPECTRAL_UNITS
from chunkfinder.cube.units import conversion
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.errors import InputError, warn
from chunkfinder.output.publish import Publisher, Target
from chunkfinder.output.vetting.marks import (
    MATCHED_COLUMNS,
    Columns,
    coordinate_system,
    match_marks,
    read_marks,
)
from chunkfinder.output.vetting.mask import copy_mask
from chunkfinder.output.vetting.rows import CatalogueFile

STATES = ("real", "false", "unsure", "unmarked")


class Vetted(NamedTuple):
    counts: dict[str, int]  # of the run's sources in each state
    files: list[Path]


def apply_marks(run: Path, files: Sequence[Path], keep: Collection[str], folder: Path) -> Vetted:
    """Write in `folder` the sources of a run whose state is in `keep`. They keep their IDs."""
    listed, mask = run / "catalogue.ecsv", run / "mask.fits"
    if not listed.is_file():
        raise InputError(
            f"{run} has no catalogue.ecsv. Give the output.directory of a finished run that had "
            "catalogue in output.products; after a run of many cubes, that of one cube."
        )
    catalogue = CatalogueFile(listed)
    if "mark" in catalogue.units:
        raise InputError(f"{run} is vetted already. Give the directory of the run itself.")
    columns = catalogue.columns(MATCHED_COLUMNS)
    marks = _gather(files, catalogue, columns)
    kept = np.full(len(columns["id"]), "unmarked" in keep)
    kept[list(marks)] = [(mark or "unmarked") in keep for mark, _ in marks.values()]
    by_id = np.zeros(int(columns["id"].max(initial=0)) + 1, np.bool_)
    by_id[columns["id"][kept].astype(np.int64)] = True

    writers = {listed.name: partial(catalogue.copy, kept=kept, marks=marks)}
    if mask.is_file():
        writers = {mask.name: partial(copy_mask, mask, kept=by_id), **writers}
    else:
        warn(f"{run} has no mask.fits, so there is no final mask. Add mask to output.products.")
    targets = [Target(name, (folder / name,)) for name in writers]
    publisher, key = Publisher(folder, "vetted", targets, [listed, mask, *files]), key_of(kept)
    publisher.check(overwrite=True)
    publisher.finish_swap()
    publisher.clear_other_work(key)
    for target, write in zip(targets, writers.values(), strict=True):
        publisher.resume(target, key, reuse=False)
        write(publisher.staged(target, key))
        publisher.complete(target, key)
    publisher.swap(key)

    counts = Counter(mark for mark, _ in marks.values() if mark)
    counts["unmarked"] = len(kept) - counts.total()
    return Vetted({state: counts[state] for state in STATES}, publisher.published())


def _gather(
    files: Sequence[Path], catalogue: CatalogueFile, columns: Columns
) -> dict[int, tuple[str, str]]:
    """Return the mark and the note for each row that has one. A later file's mark prevails."""
    marks: dict[int, tuple[str, str]] = {}
    system, unit = coordinate_system(catalogue.meta), catalogue.units["spectral"]
    si = SPECTRAL_UNITS.get(catalogue.meta.get("spectral_type", ""), unit)
    to_si = 1.0 if si == unit else conversion(unit, si, f"The spectral unit of {catalogue.path}")
    for path in files:
        file = read_marks(path)
        if (file.frame, file.axis) != (system["frame"], system["axis"]):
            raise InputError(
                f"{path} has positions in {file.frame} and {file.axis}, but {catalogue.path} in "
                f"{system['frame']} and {system['axis']}. Marks carry over only between runs that "
                "agree in these; input.spectral_type converts a spectral axis."
            )
        pairs = match_marks(file, columns, to_si)
        if file.marks and not len(pairs.first):
            raise InputError(
                f"No mark in {path} lies on a source of {catalogue.path}. Is it another field's?"
            )
        if lost := sorted(set(range(len(file.marks))) - set(pairs.first.tolist())):
            some = ", ".join(
                f"{file.marks[n].name} ({file.marks[n].mark or 'a note'})" for n in lost[:5]
            )
            more = f" and {len(lost) - 5:,} more" if lost[5:] else ""
            warn(f"No source of this run takes these marks in {path}: {some}{more}.")
        changed = 0
        for n, row in zip(pairs.first.tolist(), pairs.second.tolist(), strict=True):
            new, (mark, note) = file.marks[n], marks.get(row, ("", ""))
            changed += bool(mark and new.mark and mark != new.mark)
            notes = dict.fromkeys(filter(None, (note, new.note)))
            marks[row] = new.mark or mark, "; ".join(notes)
        if changed:
            warn(f"{path} overrules an earlier file on {changed:,} of the sources.")
    return marks
