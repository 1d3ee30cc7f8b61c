"""Headers of images that do not hold the cube's own values."""

from typing import Literal

from astropy.io import fits

from chunkfinder.cube.header import header_text

Axes = Literal["input", "cube", "sky"]


def with_unit(header: fits.Header, unit: str) -> fits.Header:
    """A copy of a header, with another unit or none."""
    header = header.copy()
    if unit:
        header["BUNIT"] = header_text(unit)
    else:
        header.remove("BUNIT", ignore_missing=True)
    header.remove("BTYPE", ignore_missing=True)
    return header
