"""The sources of a `Result`, one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.readers.spectral import as_dask, as_spectral_cube
from chunkfinder.result import html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chunkfinder.result.result import Result


class Source:
    """The voxels of one source. Pixels are 0-based in the full cube, and ordered z, y, x."""

    def __init__(self, result: Result, index: int) -> None:
        self._result, self._voxels = result, result._voxels
        self._box = self._voxels.box(index)
        self.id = index + 1

    def __repr__(self) -> str:
        return f"<Source {self.id}: {self._voxels.counts[self.id - 1]} voxels>"

    def _repr_html_(self) -> str:
        return html.sources_html(f"Source {self.id}", self._result.catalogue, [self.id])

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """The bounding box, as slices of the full cube in z, y and x."""
        return self._box.shifted(self._voxels.origin).slices

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which voxels of the bounding box belong to the source, indexed z, y, x."""
        return self.cubelet_mask(0)

    def cubelet(self, margin: int = 10) -> Any:
        """Return the input around the source as a lazy SpectralCube, indexed z, y, x.

        Parameters
        ----------
        margin
            Pixels and channels to add on each side, as far as the searched region allows.
        """
        cube, box = self._result._input(), self._padded(margin)
        data = as_dask(cube.calibrated(cube.voxels))[box.slices]
        return as_spectral_cube(data, cube.image_header(box, "cube", standard=True))

    def cubelet_mask(self, margin: int = 10) -> NDArray[np.bool_]:
        """Return which voxels of the `cubelet` with the same margin belong to the source."""
        return self._own.paint(self._padded(margin)).astype(np.bool_)

    def plot(self) -> Figure:
        """Return a matplotlib Figure of the source's maps and spectra, as in the `plots` product.

        It shows the input as it is: nothing is subtracted or filtered, and no threshold is drawn.
        """
        from chunkfinder.result.plot import source_figure

        result = self._result
        row = result.catalogue[result.catalogue["id"] == self.id]
        if len(row) != 1:
            raise InputError(
                f"Source {self.id} cannot be plotted without its row of the catalogue."
            )
        return source_figure(result._input(), self._own, row, result._settings["input"]["negate"])

    @cached_property
    def _own(self) -> Sources:
        return self._voxels.own(self.id - 1)

    def _padded(self, margin: int) -> Box:
        if margin < 0:
            raise InputError(f"margin must be at least 0; found {margin}.")
        return self._box.padded((margin, margin, margin), self._voxels.shape)


class SourceList(Sequence[Source]):
    """Makes each Source when it is asked for, as there may be a million."""

    def __init__(self, result: Result, indices: range | NDArray[np.int64]) -> None:
        self._result, self._indices = result, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        return f"<{len(self)} sources>"

    def _repr_html_(self) -> str:
        ids = [int(index) + 1 for index in self._indices[: html.MOST_ROWS]]
        return html.sources_html(html.counted(len(self)), self._result.catalogue, ids, len(self))

    @overload
    def __getitem__(self, index: int) -> Source: ...
    @overload
    def __getitem__(self, index: slice) -> list[Source]: ...
    @overload
    def __getitem__(self, index: NDArray[Any] | list[int]) -> SourceList: ...
    def __getitem__(self, index: Any) -> Source | list[Source] | SourceList:
        if isinstance(index, slice):
            return [Source(self._result, int(n)) for n in self._indices[index]]
        if np.ndim(index) == 0:
            return Source(self._result, int(self._indices[range(len(self))[index]]))
        if np.ndim(index) > 1 or isinstance(index, tuple):
            raise IndexError("sources takes a number, a slice, or a list of numbers or booleans")
        # A comparison with a missing value picks nothing.
        if np.ma.is_masked(index) and index.dtype == np.bool_:
            index = index.filled(False)
        picked = np.asarray(index, None if len(index) else np.int64)
        return SourceList(self._result, np.asarray(self._indices, np.int64)[picked])
