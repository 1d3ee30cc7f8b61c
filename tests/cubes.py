"""Small FITS cubes with a sane WCS and beam, for any test.

Pixels are 6 arcsec, the beam is 18 arcsec (3 pixels), and channels are 20 kHz of HI. Keyword
arguments add or replace cards, and None removes one.
"""

import math

import numpy as np
from astropy.io import fits

from chunkfinder.config.settings import InputSettings
from chunkfinder.readers.open import open_cube
from chunkfinder.volumes.volume import Volume

PIXEL = 6 / 3600
BEAM_AREA = math.pi * 3**2 / (4 * math.log(2))
REST_FREQUENCY = 1420405751.786
AXES = {
    "x": {"CTYPE": "RA---SIN", "CUNIT": "deg", "CRPIX": 5.0, "CRVAL": 150.0, "CDELT": -PIXEL},
    "y": {"CTYPE": "DEC--SIN", "CUNIT": "deg", "CRPIX": 4.0, "CRVAL": -30.0, "CDELT": PIXEL},
    "z": {"CTYPE": "FREQ", "CUNIT": "Hz", "CRPIX": 1.0, "CRVAL": 1.41e9, "CDELT": 2e4},
    "s": {"CTYPE": "STOKES", "CUNIT": "", "CRPIX": 1.0, "CRVAL": 1.0, "CDELT": 1.0},
}


def make_header(shape, order=None, **cards):
    """A header for an array of this shape. `order` names the FITS axes, first to last: "xysz"."""
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(shape)})
    for number, length in enumerate(shape[::-1], 1):
        header[f"NAXIS{number}"] = length
    for number, axis in enumerate(order or ("z", "xy", "xyz", "xyzs")[len(shape) - 1], 1):
        header.update({f"{key}{number}": value for key, value in AXES[axis].items()})
    header.update(RADESYS="FK5", EQUINOX=2000.0, SPECSYS="BARYCENT", RESTFRQ=REST_FREQUENCY)
    header.update(BUNIT="Jy/beam", BMAJ=3 * PIXEL, BMIN=3 * PIXEL, BPA=0.0)
    for key, value in cards.items():
        if value is None:
            header.remove(key, ignore_missing=True)
        else:
            header[key] = value
    return header


def write_cube(path, data, order=None, **cards):
    """Write an array as it is, except that float64 becomes float32. Returns the path."""
    data = np.asarray(data)
    data = data.astype(np.float32) if data.dtype == np.float64 else data
    hdu = fits.PrimaryHDU(data, make_header(data.shape, order, **cards))
    # astropy drops these from the header of a new HDU.
    hdu.header.update({key: cards[key] for key in ("BSCALE", "BZERO", "BLANK") if key in cards})
    hdu.writeto(path, overwrite=True, output_verify="ignore")
    return path


def make_cube(path, data, cards=None, **settings):
    """Write a cube and open it with these input settings."""
    return open_cube(write_cube(path, data, **(cards or {})), InputSettings(**settings))


class Unread(Volume):
    """A cube of any size for a plan, or for work that must read no voxel."""

    def __init__(self, shape, workspace=0):
        self.shape, self.workspace = shape, workspace

    def read(self, box):
        raise AssertionError("no voxel may be read")

    def need(self, block):
        return super().need(block) + self.workspace
