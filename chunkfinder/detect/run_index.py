"""Sources saved in scratch, so that a task can read just the runs in its box."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Runs, Sources, Y, Z, clip_runs, no_runs, offsets_of, paint_runs
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.scratch import Scratch

_BAND = 32  # rows; the file is sorted by band and then channel, so a box is a slice of each band
_RECORD = 20  # bytes: a run and its label
_PIECE = 1 << 16  # runs handled at a time
READ_BYTES = 4 * _RECORD * _PIECE  # the workspace of a read
BYTES_PER_RUN = 64  # the peak of a read, for each run that it returns


@dataclass(frozen=True)
class RunIndex:
    """A file of offsets, one for each band and channel, and then the labelled runs."""

    path: Path
    shape: Shape
    key: str  # a fingerprint of the sources and their order
    run_count: int

    @staticmethod
    def save(sources: Sources, shape: Shape, scratch: Scratch) -> RunIndex:
        key = records.fingerprint(sources, shape)
        index = RunIndex(scratch.folder("runs", key) / "runs", shape, key, len(sources.runs))
        if not records.has_size(index.path, index._position(index.run_count)):
            index._write(sources)
        return index

    def read(self, box: Box) -> tuple[Runs, NDArray[np.int32]]:
        """The runs in a box, cut to it, and the index of each one's source.

        They are sorted by source, then z, y and x.
        """
        pieces = [(no_runs(), np.empty(0, np.int32)), *self._pieces(box)]
        runs, labels = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        del pieces
        # Bands come in order of y, so a stable sort by source and z completes the order.
        order = np.argsort(labels.astype(np.int64) * self.shape[0] + runs[:, Z], kind="stable")
        return np.take(runs, order, axis=0), labels[order]

    def paint(self, box: Box) -> NDArray[np.int32]:
        """The box as an array that holds each source's index plus 1, and 0 elsewhere."""
        mask = np.zeros(box.shape, np.int32)
        for runs, labels in self._pieces(box):
            paint_runs(runs, labels, *box.start, mask)
        return mask

    def _pieces(self, box: Box) -> Iterator[tuple[Runs, NDArray[np.int32]]]:
        box = box.overlap(Box.of(self.shape))
        if not box.size:
            return
        if not records.has_size(self.path, self._position(self.run_count)):
            raise records.Damaged(f"{self.path} is damaged. Run the same command again.", self.path)
        (z0, y0, _), (z1, y1, _) = box
        with self.path.open("rb", buffering=0) as file:
            for band in range(y0 // _BAND, (y1 - 1) // _BAND + 1):
                table = os.pread(file.fileno(), 8 * (z1 - z0 + 1), 8 * (band * self.shape[0] + z0))
                first, end = np.frombuffer(table, "<i8")[[0, -1]].tolist()
                for start in range(first, end, _PIECE):
                    size = _RECORD * min(_PIECE, end - start)
                    data = os.pread(file.fileno(), size, self._position(start))
                    rows = np.frombuffer(data, "<i4").reshape(-1, 5)
                    runs, kept = clip_runs(rows[:, :4], box)
                    yield runs, rows[kept, 4]

    @property
    def _cells(self) -> int:
        return -(-self.shape[1] // _BAND) * self.shape[0]

    def _position(self, run: int) -> int:
        return 8 * (self._cells + 1) + _RECORD * run

    def _write(self, sources: Sources) -> None:
        cells = sources.runs[:, Y] // _BAND * np.int32(self.shape[0]) + sources.runs[:, Z]
        table = offsets_of(np.bincount(cells, minlength=self._cells))
        order = np.argsort(cells, kind="stable")
        labels = sources.labels()
        with records.replacing(self.path) as temporary, temporary.open("wb") as file:
            file.write(table.astype("<i8").data)
            for start in range(0, len(order), _PIECE):
                part = order[start : start + _PIECE]
                file.write(np.column_stack([sources.runs[part], labels[part]]).astype("<i4").data)
