"""Position-velocity slices: bilinear cuts through a cubelet, along a line on the sky."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box


class Line(NamedTuple):
    """Points a pixel apart, in the region's pixels."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]

    @staticmethod
    def through(x: float, y: float, angle: float, box: Box) -> Line:
        """A line as long as a box's longer side, `angle` degrees anticlockwise from +y."""
        half = max(box.shape[1:]) // 2
        steps, turn = np.arange(-half, half + 1), math.radians(angle)
        return Line(x - steps * math.sin(turn), y + steps * math.cos(turn))

    def within(self, tile: Box, box: Box) -> slice:
        """The points that a tile is to sample: those with all four neighbours in the box."""
        (_, y0, x0), (_, y1, x1) = tile
        x, y = self
        inside = (x >= x0) & (x < x1) & (y >= y0) & (y < y1)
        points = np.flatnonzero(inside & (x <= box.stop[2] - 1) & (y <= box.stop[1] - 1))
        return slice(int(points[0]), int(points[-1]) + 1) if len(points) else slice(0, 0)

    def sample(self, points: slice, values: NDArray[Any], held: Box) -> NDArray[np.float64]:
        """Interpolate an array that holds a box at some of the points. The result is (z, point)."""
        x, y = self.x[points], self.y[points]
        x0, y0 = np.floor(x).astype(int) - held.start[2], np.floor(y).astype(int) - held.start[1]
        fx, fy = x % 1, y % 1
        x1, y1 = x0 + (fx > 0), y0 + (fy > 0)
        low = values[:, y0, x0] * (1 - fx) + values[:, y0, x1] * fx
        high = values[:, y1, x0] * (1 - fx) + values[:, y1, x1] * fx
        result: NDArray[np.float64] = low * (1 - fy) + high * fy
        return result


def slice_header(cubelet: fits.Header, length: int, pixel_size: float, angle: float) -> fits.Header:
    """The header of a slice, from that of its cubelet. A `pixel_size` of 0 means no sky WCS."""
    header = fits.Header({"NAXIS": 2, "NAXIS1": length, "NAXIS2": cubelet["NAXIS3"]})
    header.update(CTYPE1="ANGLE", CRPIX1=length // 2 + 1.0, CDELT1=pixel_size or 1.0, CRVAL1=0.0)
    header["CUNIT1"] = "deg" if pixel_size else "pix"
    step = cubelet.get("CD3_3", cubelet.get("CDELT3", 1.0) * cubelet.get("PC3_3", 1.0))
    header.update(CTYPE2=cubelet.get("CTYPE3", "CHANNEL"), CDELT2=step)
    header.update(CRPIX2=cubelet.get("CRPIX3", 1.0), CRVAL2=cubelet.get("CRVAL3", 0.0))
    if "CUNIT3" in cubelet:
        header["CUNIT2"] = cubelet["CUNIT3"]
    for key in ("BUNIT", "OBJECT", "RESTFRQ", "RESTWAV", "SPECSYS"):
        if key in cubelet:
            header[key] = cubelet[key]
    header["PVD_PA"] = (angle, "[deg] Direction of the slice, from +y")
    return header
