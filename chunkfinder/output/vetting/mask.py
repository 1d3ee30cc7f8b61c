"""A copy of a run's mask with some sources left out, made a piece at a time."""

from __future__ import annotations

import errno
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.header import padded
from chunkfinder.errors import InputError
from chunkfinder.output.tables.fits_table import end_extension, start_extension

_PIECE, _PAGE = 1 << 23, 1 << 12  # bytes: read at a time, and left unwritten if all zero
_GZIP = 31  # zlib's name for the gzip wrapper


def copy_mask(source: Path, path: Path, kept: NDArray[np.bool_]) -> None:
    """Copy a mask in its own form, sparse or compressed. `kept` is indexed by ID."""
    ids = np.where(kept, np.arange(len(kept)), 0).astype(">i4")
    with source.open("rb") as mask, path.open("wb") as final:
        try:
            header = fits.Header.fromfile(mask)
            if header["NAXIS"] and header["BITPIX"] == 32:
                _copy_sparse(mask, final, header.data_size, ids)
            else:
                _copy_tiles(mask, final, ids)
        except (ValueError, KeyError, IndexError, EOFError, zlib.error):
            raise InputError(
                f"{source} is damaged, or is not the mask of the catalogue beside it. Run the "
                "search again to restore it; finished work is reused."
            ) from None


def _copy_sparse(mask: BinaryIO, final: BinaryIO, size: int, ids: NDArray[np.int32]) -> None:
    start, end = mask.tell(), mask.tell() + padded(size)
    if os.fstat(mask.fileno()).st_size < end:
        raise EOFError
    final.write(os.pread(mask.fileno(), start, 0))
    final.truncate(end)
    for place, length in _stored_pieces(mask.fileno(), start, end):
        values = np.frombuffer(os.pread(mask.fileno(), length, place), ">i4").copy()
        used = np.flatnonzero(values)
        values[used] = ids[values[used]]
        used = used[values[used] > 0]
        for group in np.split(used, np.flatnonzero(np.diff(used) > _PAGE // 4) + 1):
            if len(group):
                final.seek(place + 4 * int(group[0]))
                final.write(values[group[0] : group[-1] + 1].data)


def _stored_pieces(descriptor: int, place: int, end: int) -> Iterator[tuple[int, int]]:
    """The place and length of each piece that is not a hole. The mask of 2 TB is mostly holes."""
    while place < end:
        try:
            place = os.lseek(descriptor, place, os.SEEK_DATA)
            stop = os.lseek(descriptor, place, os.SEEK_HOLE)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            stop = end  # this file system cannot tell
        stop = min(stop, end)
        yield from ((first, min(_PIECE, stop - first)) for first in range(place, stop, _PIECE))
        place = stop


def _copy_tiles(mask: BinaryIO, final: BinaryIO, ids: NDArray[np.int32]) -> None:
    """Each distinct tile is done once: the empty ones share their bytes."""
    header = fits.Header.fromfile(mask)
    form = f">i{header['NAXIS1'] // 2}"
    rows = np.frombuffer(mask.read(header["NAXIS1"] * header["NAXIS2"]), form).reshape(-1, 2)
    heap = mask.tell()
    places, first, which = np.unique(rows[:, 1], return_index=True, return_inverse=True)
    lengths = np.zeros(len(places), np.int64)
    # The header is written again once the sizes are known. Its own size does not change.
    header["NAXIS1"] = 16
    start_extension(final, header)
    final.seek(16 * len(rows), os.SEEK_CUR)
    for n, (length, place) in enumerate(rows[first].tolist()):
        tile = zlib.decompress(os.pread(mask.fileno(), length, heap + place), _GZIP)
        lengths[n] = final.write(zlib.compress(ids[np.frombuffer(tile, ">i4")].data, 1, _GZIP))
    end_extension(final)
    header.update(PCOUNT=int(lengths.sum()), TFORM1=f"1QB({lengths.max()})")
    final.seek(0)
    start_extension(final, header)
    final.write(np.column_stack([lengths, lengths.cumsum() - lengths])[which].astype(">i8").data)
