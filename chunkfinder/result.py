"""What `find` and `open_result` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import cards_of
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Box, Grid, triple
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.output.apertures import overlapping
from chunkfinder.output.saved import SavedSources
from chunkfinder.readers.spectral import as_dask, as_spectral_cube
from chunkfinder.statistics.summary import Statistics

if TYPE_CHECKING:
    from astropy.table import Table

_MASK_BLOCK = (32, 512, 1024)


class Source:
    """The voxels of one source. Pixels are 0-based in the full cube, and ordered z, y, x."""

    def __init__(self, result: Result, index: int) -> None:
        self._result = result
        self._own = result._saved.sources.select(np.array([index]))
        start, stop = self._own.bounds()
        self._box = Box(triple(start[0]), triple(stop[0]))
        self.id = index + 1

    def __repr__(self) -> str:
        return f"<Source {self.id}: {self._own.voxel_counts()[0]} voxels>"

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """The bounding box, as slices of the full cube in z, y and x."""
        return self._box.shifted(self._result._saved.origin).slices

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which voxels of the bounding box belong to the source, indexed z, y, x."""
        return self._own.paint(self._box).astype(np.bool_)

    def cubelet(self, margin: int = 10) -> Any:
        """Return the input around the source as a lazy SpectralCube, indexed z, y, x.

        Parameters
        ----------
        margin
            Pixels and channels to add on each side, as far as the searched region allows.
        """
        cube = self._result._open_cube()
        box = self._box.padded((margin, margin, margin), cube.shape)
        data = as_dask(cube.calibrated(cube.voxels))[box.slices]
        return as_spectral_cube(data, cube.image_header(box, "cube"))


class _SourceList(Sequence[Source]):
    """Makes each Source when it is asked for, as there may be a million."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def __len__(self) -> int:
        return self._result._saved.sources.size

    @overload
    def __getitem__(self, index: int) -> Source: ...
    @overload
    def __getitem__(self, index: slice) -> list[Source]: ...
    def __getitem__(self, index: int | slice) -> Source | list[Source]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return Source(self._result, range(len(self))[index])


class Result:
    """The outcome of a search. Row i of `catalogue` and item i of `sources` have the ID i + 1."""

    def __init__(
        self,
        catalogue: Table,
        statistics: Statistics,
        warnings: Sequence[str],
        saved: SavedSources,
        open_cube: Callable[[], Cube],
    ) -> None:
        self.catalogue = catalogue
        self.statistics = statistics
        self.warnings = list(warnings)
        self._saved, self._open_cube = saved, cache(open_cube)

    def __repr__(self) -> str:
        return f"<chunkfinder.Result: {len(self.sources)} sources>"

    @property
    def sources(self) -> Sequence[Source]:
        """The voxels of each source, in the order of the catalogue."""
        return _SourceList(self)

    @cached_property
    def mask(self) -> Any:
        """Source IDs, 0 elsewhere, over the searched region: a dask array with the input's axes."""
        header = self._saved.input_header
        lengths = tuple(header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"]))
        axes = AxisOrder.find(cards_of(header), lengths)
        return axes.from_zyx(self._labels).reshape(lengths[::-1])

    def mask_cube(self) -> Any:
        """Return the mask of source IDs as a lazy SpectralCube, indexed z, y, x."""
        header = self._saved.header.copy()
        header.remove("BUNIT", ignore_missing=True)
        return as_spectral_cube(self._labels, header)

    @cached_property
    def _labels(self) -> Any:
        import dask.array

        grid = Grid(Box.of(self._saved.shape), _MASK_BLOCK)
        chunks = dask.array.core.normalize_chunks(_MASK_BLOCK, self._saved.shape)
        painter = _Painter(self._saved.sources)
        name = f"mask-{key_of(self._saved.sources, self._saved.shape)}"
        graph: dict[Any, Any] = {name: painter}
        for index in grid.indices(grid.box):
            graph[(name, *index)] = (_Painter.paint, name, grid.block_at(index))
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.int32))


class _Painter:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._start, self._stop = sources.bounds()

    def paint(self, box: Box) -> NDArray[np.int32]:
        near = np.flatnonzero(overlapping(self._start, self._stop, box))
        ids = np.concatenate([[0], near + 1]).astype(np.int32)
        return ids[self._sources.select(near).paint(box)]
