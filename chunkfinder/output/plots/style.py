"""The look that all figures share, which is also the report's."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.output.footprints import Outlines
from chunkfinder.output.views.axes import beam_outline
from chunkfinder.output.views.binning import Frame

INK, DATA, FAINT = "#1c2430", "#39424e", "#8a94a1"
BLUE, RED, GREEN = "#1d6fc0", "#d9480f", "#2b8a3e"
DETECTED, FLAGGED, BLANK = "#d9f0f3", "#e1e1e1", "#dee1e5"
# With no date in it, the same search gives the same file.
PDF_METADATA = {"CreationDate": None, "Creator": "chunkfinder"}

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a file name or a unit is only a dollar sign
    "font.size": 8.5,
    "axes.linewidth": 0.7,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # placing it automatically measures every tick label again
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    "image.origin": "lower",
    "image.interpolation": "none",
    "savefig.dpi": 170,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw with these settings, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def save(figure: Figure, path: Path, tight: bool = False) -> None:
    """Write a PNG file if the name says so, and otherwise a PDF file."""
    options: dict[str, Any] = {"format": "pdf", "metadata": PDF_METADATA}
    if path.suffix.lower() == ".png":
        options = {"format": "png", "pil_kwargs": {"compress_level": 3}}
    figure.savefig(path, bbox_inches="tight" if tight else None, **options)


def colour_map(sign: float, blank: str) -> matplotlib.colors.Colormap:
    """Light to dark in the direction of the sources."""
    return matplotlib.colormaps["YlGnBu" if sign > 0 else "YlGnBu_r"].with_extremes(bad=blank)


def colour_bar(axes: Axes, colours: matplotlib.colors.Colormap, label: str) -> ScalarMappable:
    """Put a bar beside a map, and return what `fit_colours` takes to set its range."""
    mapping = ScalarMappable(cmap=colours)
    axes.figure.colorbar(mapping, cax=axes.inset_axes((1.02, 0, 0.04, 1)), label=label)
    return mapping


def fit_colours(bar: ScalarMappable, values: NDArray[np.floating]) -> Normalize:
    """Stretch a colour bar over these values, and return its scale."""
    low, high = (float(np.nan_to_num(end.reduce(values, axis=None))) for end in (np.fmin, np.fmax))
    if not high > low:
        low, high = low - (abs(low) / 1e4 or 1), low + (abs(low) / 1e4 or 1)
    bar.set_clim(low, high)
    return Normalize(low, high)


def clear(axes: Axes) -> None:
    """Remove what was drawn, and keep the ticks and labels, which take long to make."""
    for artist in (*axes.lines, *axes.patches, *axes.images, *axes.collections, *axes.texts):
        artist.remove()


def draw_outlines(axes: Axes, outlines: list[Outlines], colour: str, width: float) -> None:
    """Draw the outlines of sources on a map."""
    polygons = [
        polygon
        for one in outlines
        for polygon in np.split(np.column_stack([one.x, one.y]), one.offsets[1:-1])
    ]
    lines = PolyCollection(polygons, facecolors="none", edgecolors=colour, linewidths=width)
    axes.add_collection(lines, autolim=False)


def draw_beam(axes: Axes, cube: Cube, frame: Frame) -> None:
    """In the lower left corner, unless it would hide much of the map."""
    left, right, bottom, top = frame.extent
    outline = beam_outline(cube, (left + right) / 2, (bottom + top) / 2)
    if outline is not None and np.ptp(outline) < (right - left) / 2:
        corner = np.array([left, bottom]) + 0.03 * (right - left) - outline.min(axis=1)
        axes.add_artist(Polygon(outline.T + corner, fc="#ffffffb0", ec=INK, lw=0.7))
