"""A weights cube for a simulated cube, and the check of a catalogue against its truth table."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from chunkfinder.engine.blocks import Box
from chunkfinder.store.fits_writer import create_image


def write_weights(cube: Path, path: Path) -> None:
    """Weights that fall to a half towards the corners, as in a mosaic."""
    image = create_image(path, fits.getheader(cube), np.float32)
    nz, ny, nx = image.axes.shape
    y, x = np.ogrid[-1 : 1 : ny * 1j, -1 : 1 : nx * 1j]  # type: ignore[misc]
    plane = (1 - (x * x + y * y) / 4).astype(np.float32)
    for z in range(nz):
        image.write(Box((z, 0, 0), (z + 1, ny, nx)), plane)


def count_found(truth_path: Path, catalogue_path: Path) -> None:
    """Print how many of the simulated sources lie within a detected one's box."""
    truth, found = Table.read(truth_path), Table.read(catalogue_path)
    inside = np.ones((len(truth), len(found)), bool)
    for axis in "xyz":
        centre = np.asarray(truth[axis])[:, None]
        inside &= (centre >= found[f"{axis}_min"] - 0.5) & (centre <= found[f"{axis}_max"] + 0.5)
    print(f"{inside.any(axis=1).sum()} of {len(truth)} injected sources found")


if __name__ == "__main__":
    {"weights": write_weights, "found": count_found}[sys.argv[1]](*map(Path, sys.argv[2:]))
