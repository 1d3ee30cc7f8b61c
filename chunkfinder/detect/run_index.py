"""Sources saved in scratch, so that a task can read just the runs in its box."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import LENGTH, Runs, Sources, X, Y, Z, no_runs, offsets_of, paint_runs
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.store.rows import read_fully

BAND = 32  # rows; the file is sorted by band and then channel, so a box is a slice of each band
_FIELDS = 6  # of int32: a run, its label and a checksum
_RECORD = 4 * _FIELDS
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_PIECE = 1 << 16  # runs handled at a time
READ_BYTES = 4 * _RECORD * _PIECE  # the workspace of a read
BYTES_PER_RUN = 64  # the peak of a read, for each run that it returns


@dataclass(frozen=True)
class RunIndex:
    """A file of records: where each band and channel starts, and then the labelled runs."""

    path: Path
    shape: Shape
    key: str  # of the sources and their order
    run_count: int

    @staticmethod
    def save(sources: Sources, shape: Shape, engine: Engine) -> RunIndex:
        """Write the index of sources in a cube of this shape, unless it is in scratch already."""
        key = key_of(RunIndex, sources, shape)
        index = RunIndex(engine.scratch.folder("runs", key) / "runs", shape, key, len(sources.runs))
        if not records.has_size(index.path, index._position(index.run_count)):
            engine.on_disk(index._write, sources)
        return index

    def read(self, box: Box) -> tuple[Runs, NDArray[np.int32]]:
        """The runs in a box, cut to it, and the index of each one's source.

        They are sorted by source, then z, y and x.
        """
        pieces = [(no_runs(), np.empty(0, np.int32)), *self.pieces(box)]
        runs, labels = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        del pieces
        # Bands come in order of y, so a stable sort by source and z completes the order.
        order = np.argsort(labels.astype(np.int64) * self.shape[0] + runs[:, Z], kind="stable")
        return np.take(runs, order, axis=0), labels[order]

    def paint(self, box: Box) -> NDArray[np.int32]:
        """The box as an array that holds each source's index plus 1, and 0 elsewhere."""
        mask = np.zeros(box.shape, np.int32)
        for runs, labels in self.pieces(box):
            paint_runs(runs, labels, *box.start, mask)
        return mask

    def pieces(self, box: Box) -> Iterator[tuple[Runs, NDArray[np.int32]]]:
        """What `read` gives, in the order of the file and a bounded number at a time."""
        box = box.overlap(Box.of(self.shape))
        if not box.size:
            return
        limits = np.array([*box.start, *box.stop, self.shape[0], self._cells + 1])
        cursor = np.array([box.start[1] // BAND - 1, 0, 0])
        count = most = min(self.run_count + 1, _PIECE)
        rows = np.empty((most // 4 + 1, _FIELDS), np.int32)
        while count == most:
            runs, labels = np.empty((most, 4), np.int32), np.empty(most, np.int32)
            try:
                with open(self.path, "rb", buffering=0) as file:
                    count = _next_piece(file.fileno(), limits, cursor, rows, runs, labels)
            except FileNotFoundError:
                count = -1
            if count < 0:
                message = f"{self.path} is damaged. Run the same command again."
                raise records.Damaged(message, self.path)
            yield runs[:count], labels[:count]

    @property
    def _cells(self) -> int:
        return -(-self.shape[1] // BAND) * self.shape[0]

    def _position(self, run: int) -> int:
        return _RECORD * (self._cells + 1 + run)

    def _write(self, sources: Sources) -> None:
        cells = sources.runs[:, Y] // BAND * np.int32(self.shape[0]) + sources.runs[:, Z]
        table = offsets_of(np.bincount(cells, minlength=self._cells))
        order = np.argsort(cells, kind="stable")
        labels = sources.labels()

        def append(*columns: NDArray[np.integer]) -> None:
            fields = np.column_stack(columns)
            rows = np.zeros((len(fields), _FIELDS), "<i4")
            rows[:, : fields.shape[1]] = fields
            _add_checksums(rows, file.tell() // _RECORD)
            file.write(rows.data)

        with records.replacing(self.path) as temporary, temporary.open("wb") as file:
            for start in range(0, len(table), _PIECE):
                append(*np.divmod(table[start : start + _PIECE], 1 << 31))
            for start in range(0, len(order), _PIECE):
                part = order[start : start + _PIECE]
                append(sources.runs[part], labels[part])


@inner
def _checksum(rows: NDArray[np.int32], row: int, place: int) -> np.int32:
    """A hash of a record and its place. Each has its own, as a task may read just a few."""
    mixed = np.uint64(place + 1) * _MIXER
    for field in range(_FIELDS - 1):
        mixed = (mixed ^ np.uint64(np.uint32(rows[row, field]))) * _MIXER
    return np.int32(mixed >> np.uint64(32))


@kernel
def _add_checksums(rows: NDArray[np.int32], first: int) -> None:
    for row in range(len(rows)):
        rows[row, _FIELDS - 1] = _checksum(rows, row, first + row)


@inner
def _read_records(file: int, first: int, count: int, rows: NDArray[np.int32]) -> bool:
    whole = read_fully(file, np.int64(rows.ctypes.data), _RECORD * count, _RECORD * first)
    for row in range(count):
        whole &= rows[row, _FIELDS - 1] == _checksum(rows, row, first + row)
    return whole


@kernel
def _next_piece(
    file: int,
    limits: NDArray[np.int64],
    cursor: NDArray[np.int64],
    rows: NDArray[np.int32],
    runs: Runs,
    labels: NDArray[np.int32],
) -> int:
    """Fill `runs` and `labels` with a box's next runs. Return their number, or -1 on failure.

    `limits` holds the box, the cube's channels and the record of the first run. `cursor` holds
    the band, and the next and the last run to read in it.
    """
    y0, x0, y1, x1 = limits[1], limits[2], limits[4], limits[5]
    count = 0
    while count < len(runs):
        if cursor[1] == cursor[2]:
            if (cursor[0] + 1) * BAND >= y1:
                break
            cursor[0] += 1
            for end in range(2):
                if not _read_records(file, cursor[0] * limits[6] + limits[3 * end], 1, rows):
                    return -1
                cursor[1 + end] = (np.int64(rows[0, 0]) << 31) + rows[0, 1]
        size = min(cursor[2] - cursor[1], len(rows), len(runs) - count)
        if not _read_records(file, limits[7] + cursor[1], size, rows):
            return -1
        cursor[1] += size
        for i in range(size):
            start, stop = max(rows[i, X], x0), min(rows[i, X] + rows[i, LENGTH], x1)
            if start < stop and y0 <= rows[i, Y] < y1:
                runs[count, Z], runs[count, Y] = rows[i, Z], rows[i, Y]
                runs[count, X], runs[count, LENGTH] = start, stop - start
                labels[count] = rows[i, 4]
                count += 1
    return count
