"""The outcome of a search, as Python sees it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import cards_of
from chunkfinder.engine.checkpoint.keys import attributes_of
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube
from chunkfinder.readers.spectral import as_spectral_cube
from chunkfinder.result import html
from chunkfinder.result.sources import SourceList
from chunkfinder.result.voxels import SourceVoxels
from chunkfinder.statistics.summary import Statistics

if TYPE_CHECKING:
    from astropy.table import Table


class Result:
    """The outcome of a search. Row i of `catalogue` and item i of `sources` have the ID i + 1.

    `find` and `open_result` make one. It can be pickled.
    """

    def __init__(
        self,
        catalogue: Table,
        statistics: Statistics,
        warnings: Sequence[str],
        voxels: SourceVoxels,
        settings: dict[str, Any],
        cube: Cube | None = None,
    ) -> None:
        self.catalogue = catalogue
        self.statistics = statistics
        self.warnings = list(warnings)
        self._voxels, self._settings, self._cube = voxels, settings, cube

    def __repr__(self) -> str:
        return f"<chunkfinder.Result: {len(self.sources)} sources>"

    def _repr_html_(self) -> str:
        notes = html.notes_html(self._voxels.shape, self.statistics, self.warnings)
        return f"<div>{self.sources._repr_html_()}{notes}</div>"

    def __getstate__(self) -> dict[str, Any]:
        return attributes_of(self)  # the lazy masks are made again

    @property
    def sources(self) -> SourceList:
        """The voxels of each source, in the order of the catalogue.

        Index it with a number, a slice, or an array of numbers or booleans.
        """
        return SourceList(self, range(len(self._voxels.counts)))

    @cached_property
    def mask(self) -> Any:
        """A dask array of the searched region with the input's axes. It holds source IDs, or 0."""
        header = self._voxels.input_header
        lengths = tuple(header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"]))
        axes = AxisOrder.find(cards_of(header), lengths)
        return axes.from_zyx(self._labels).reshape(lengths[::-1])

    def mask_cube(self) -> Any:
        """Return the mask of source IDs as a lazy SpectralCube, indexed z, y, x."""
        header = self._voxels.header.copy()
        header.remove("BUNIT", ignore_missing=True)
        return as_spectral_cube(self._labels, header)

    @cached_property
    def _labels(self) -> Any:
        return self._voxels.labels()

    def _input(self) -> Cube:
        """The cube that was searched, opened when it is first needed."""
        if self._cube is None:
            settings = InputSettings.model_validate(self._settings["input"])
            if settings.path is None:
                raise InputError(
                    "This run searched an array, which was not saved. Cut your own with "
                    "source.slices."
                )
            cube = open_cube(settings.path, settings)
            if cube.shape != self._voxels.shape:
                raise InputError(f"{settings.path} has changed in size. Run the search again.")
            self._cube = cube
        return self._cube
