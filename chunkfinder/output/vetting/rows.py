"""A run's catalogue.ecsv, read and copied a few rows at a time, as it may have a million."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from chunkfinder.errors import InputError
from chunkfinder.output.tables.table import SLICE_ROWS, one_line

_ADDED = {"mark": "real, false, unsure or unmarked", "note": "The note made in the report"}


class CatalogueFile:
    """Reads the form that `delimited.write_ecsv` gives: a header of JSON, and a line to a row."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._lines() as file:
            self._comments = list(itertools.takewhile(lambda line: line.startswith("#"), file))
            entries = [json.loads(line[4:]) for line in self._comments[3:-1]]
            self.units: dict[str, str] = {e["name"]: e.get("unit", "") for e in entries}
            self.meta: dict[str, Any] = json.loads("".join(self._comments[-1:])[len("# meta: ") :])

    def columns(self, numbers: Sequence[str]) -> dict[str, NDArray[Any]]:
        """Return these numeric columns, and the names."""
        parts: dict[str, list[NDArray[Any]]] = {name: [np.empty(0)] for name in numbers}
        parts["name"] = [np.empty(0, str)]
        with self._lines() as file:
            *places, place = (list(self.units).index(name) for name in parts)
            rows = self._rows(file)
            while lines := list(itertools.islice(rows, SLICE_ROWS)):
                form: dict[str, Any] = {"delimiter": " ", "quotechar": '"', "comments": None}
                values = np.loadtxt(lines, usecols=places, ndmin=2, **form).T
                names = np.loadtxt(lines, object, usecols=place, ndmin=1, **form).astype(str)
                for part, column in zip(parts.values(), (*values, names), strict=True):
                    part.append(column.copy())
        return {name: np.concatenate(parts.pop(name)) for name in list(parts)}

    def copy(
        self, path: Path, kept: NDArray[np.bool_], marks: Mapping[int, tuple[str, str]]
    ) -> None:
        """Write the kept rows unchanged, with the mark and the note that `marks` has for each."""
        added = [{"name": n, "datatype": "string", "description": d} for n, d in _ADDED.items()]
        with self._lines() as file, path.open("w", encoding="utf-8", newline="\n") as final:
            final.writelines(self._comments[:-1])
            final.writelines(f"# - {json.dumps(entry)}\n" for entry in added)
            final.write(self._comments[-1] + " ".join([*self.units, *_ADDED]) + "\n")
            for row, line in itertools.compress(enumerate(self._rows(file)), kept):
                mark, note = marks.get(row, ("", ""))
                note = one_line(" ".join(note.split())).replace('"', '""')
                final.write(f'{line.rstrip()} {mark or "unmarked"} "{note}"\n')

    def _rows(self, file: TextIO) -> Iterator[str]:
        return itertools.islice(file, len(self._comments) + 1, None)

    @contextmanager
    def _lines(self) -> Iterator[TextIO]:
        try:
            with self.path.open(encoding="utf-8-sig") as file:
                yield file
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path} is damaged, or has been saved by another program. Run the search "
                "again to restore it; finished work is reused."
            ) from None
