"""Which voxels belong to which source: from runs in memory, or from a run's mask file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.errors import InputError, silencing_warnings
from chunkfinder.output.apertures import overlapping
from chunkfinder.output.saved import SavedSources
from chunkfinder.readers.open import open_cube
from chunkfinder.readers.spectral import as_dask

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.table import Table

_MASK_BLOCK = (32, 512, 1024)
_VOXELS_AT_A_TIME = 1 << 22


class SourceVoxels(ABC):
    """Pixels are those of the searched region, as z, y, x. Source i has the ID i + 1."""

    origin: Shape  # of the region in the full cube
    shape: Shape
    header: fits.Header  # of the region, with the axes x, y and z
    input_header: fits.Header  # the same, with the input's own axes
    start: NDArray[np.int32]  # of each source's box, (n, 3)
    stop: NDArray[np.int32]
    counts: NDArray[np.int64]  # of each source's voxels

    def box(self, index: int) -> Box:
        return Box(triple(self.start[index]), triple(self.stop[index]))

    @abstractmethod
    def own(self, index: int) -> Sources:
        """The runs of one source."""

    @abstractmethod
    def labels(self) -> Any:
        """A dask array of source IDs, with 0 elsewhere."""


class HeldRuns(SourceVoxels):
    """The sources of a search in this process, or of a run that saved `sources`."""

    def __init__(self, saved: SavedSources) -> None:
        self.origin, self.shape, self._sources = saved.origin, saved.shape, saved.sources
        self.header, self.input_header = saved.header, saved.input_header
        self.start, self.stop = saved.sources.bounds()
        self.counts = saved.sources.voxel_counts()

    def own(self, index: int) -> Sources:
        first, end = self._sources.offsets[index : index + 2]
        return Sources(self._sources.runs[first:end], np.array([0, end - first]))

    def labels(self) -> Any:
        import dask.array

        grid = Grid(Box.of(self.shape), _MASK_BLOCK)
        chunks = dask.array.core.normalize_chunks(_MASK_BLOCK, self.shape)
        name = f"mask-{key_of(self._sources, self.shape)}"
        graph: dict[Any, Any] = {name: self}
        for index in grid.indices(grid.box):
            graph[(name, *index)] = (HeldRuns._paint, name, grid.block_at(index))
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.int32))

    def _paint(self, box: Box) -> NDArray[np.int32]:
        near = np.flatnonzero(overlapping(self.start, self.stop, box))
        ids = np.concatenate([[0], near + 1]).astype(np.int32)
        return ids[self._sources.select(near).paint(box)]


class MaskFile(SourceVoxels):
    """The sources in a mask of IDs. The catalogue gives their boxes, so only those are read."""

    def __init__(self, path: Path, catalogue: Table, origin: Shape) -> None:
        with silencing_warnings():  # the run gave those that its header deserves
            mask = open_cube(path)
        self._path, self._volume, self.origin, self.shape = path, mask.voxels, origin, mask.shape
        self.header, self.input_header = (
            mask.image_header(axes="cube", standard=True),
            mask.image_header(),
        )
        catalogue = catalogue[np.argsort(catalogue["id"])]  # an editor may have sorted it
        first, last = (
            np.column_stack([catalogue[f"{axis}_{end}"].value for axis in "zyx"]) - origin
            for end in ("min", "max")
        )
        self.start, self.stop = first.astype(np.int32), (last + 1).astype(np.int32)
        self.counts = np.array(catalogue["n_voxels"], np.int64)

    def own(self, index: int) -> Sources:
        box, parts = self.box(index), [Sources.empty().runs]
        _, ny, nx = box.shape
        rows = max(_VOXELS_AT_A_TIME // nx, 1)
        for part in Grid(Box.of(box.shape), (max(rows // ny, 1), min(rows, ny), nx)):
            part = part.shifted(box.start)
            inside = self._volume.read(part) == index + 1
            z, y, x = np.nonzero(np.diff(inside, prepend=False, append=False))
            starts = np.column_stack([z, y, x])[::2] + part.start
            parts.append(np.column_stack([starts, x[1::2] - x[::2]]).astype(np.int32))
        runs = np.concatenate(parts)
        if runs[:, -1].sum() != self.counts[index]:
            raise InputError(
                f"{self._path} does not hold source {index + 1} as the catalogue lists it. Open "
                "the result again, or run the search again."
            )
        return Sources(runs, np.array([0, len(runs)]))

    def labels(self) -> Any:
        return as_dask(self._volume).astype(np.int32)
