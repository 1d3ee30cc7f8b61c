"""Headers of images that do not hold the cube's own values."""

from typing import Literal, TypeVar

from astropy.io import fits

from chunkfinder.cube.header import Cards, header_text

Axes = Literal["input", "cube", "sky"]
Header = TypeVar("Header", fits.Header, Cards)


def with_unit(header: Header, unit: str) -> Header:
    """A copy of a header, with another unit or none."""
    header = header.copy()
    if unit:
        header["BUNIT"] = header_text(unit)
    else:
        header.pop("BUNIT", None)
    header.pop("BTYPE", None)
    return header
