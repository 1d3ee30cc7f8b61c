"""A source's moment-1 map and position-velocity slice, drawn from its stamp."""

from __future__ import annotations

import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Found
from chunkfinder.output.plots import style
from chunkfinder.output.views.axes import spectral_axis, with_unit
from chunkfinder.output.views.captions import angle_unit
from chunkfinder.output.views.stamps import Panel, Stamp

Extent = tuple[float, float, float, float]


class KinematicPanels:
    """Draws one stamp after another on the same two axes."""

    def __init__(self, findings: Found, field: Axes, cut: Axes) -> None:
        self.cube, self.axis = findings.cube, spectral_axis(findings.cube)
        self.field, self.cut = field, cut
        doppler = matplotlib.colormaps["RdYlBu_r" if self.axis.receding > 0 else "RdYlBu"]
        brightness = style.colour_map(data_sign(findings), style.BLANK)
        self.colours = {
            field: style.colour_bar(field, doppler, with_unit("Moment 1", self.axis.unit)),
            cut: style.colour_bar(cut, brightness, with_unit("Brightness", self.cube.unit)),
        }
        field.set(xticks=[], yticks=[])
        cut.set_ylabel(self.axis.label)
        for axis in (cut.xaxis, cut.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))

    def draw(self, stamp: Stamp | None) -> None:
        for axes in self.colours:
            style.clear(axes)
            axes.set_visible(stamp is not None)
        if stamp is not None:
            self._draw_field(stamp)
            self._draw_cut(stamp)

    def _draw_field(self, stamp: Stamp) -> None:
        window, (ny, nx) = stamp.window, stamp.moment1.values.shape
        left, bottom, size = window["x0"] - 0.5, window["y0"] - 0.5, window["binning"]
        extent = left, left + nx * size, bottom, bottom + ny * size
        self._show(self.field, stamp.moment1._replace(marked=stamp.moment0.marked), extent, "equal")
        turn, middle = math.radians(window["angle"]), np.array([window["x"], window["y"]])
        half = 0.85 * window["reach"] * size * np.array([-math.sin(turn), math.cos(turn)])
        arrow = {"arrowstyle": "->", "color": style.INK, "linewidth": 0.7}
        tip, tail = tuple(middle + half), tuple(middle - half)
        self.field.annotate("", tip, tail, arrowprops=arrow, annotation_clip=False)

    def _draw_cut(self, stamp: Stamp) -> None:
        window, coordinates = stamp.window, self.cube.coordinates
        half, unit = (window["reach"] + 0.5) * window["binning"], "pixels"
        if coordinates.has_sky:
            size, unit = angle_unit(half * coordinates.pixel_size)
            half *= coordinates.pixel_size / size
        channels = np.array([0, len(stamp.pv.values) * window["z_binning"], window["nz"]])
        first, last, end = coordinates.spectral(window["z0"] + channels - 0.5) * self.axis.scale
        self._show(self.cut, stamp.pv, (-half, half, first, last), "auto")
        self.cut.set(xlabel=f"Offset along the arrow ({unit})", ylim=sorted([first, end]))

    def _show(self, axes: Axes, panel: Panel, extent: Extent, aspect: str) -> None:
        colours: ScalarMappable = self.colours[axes]
        scale = style.fit_colours(colours, panel.values)
        axes.imshow(panel.values, cmap=colours.cmap, norm=scale, extent=extent)
        colour = style.RED if axes is self.cut else style.DATA
        edges = LineCollection(_edges(panel, extent), colors=colour, linewidths=0.8)
        axes.add_collection(edges, autolim=False)
        axes.set(xlim=extent[:2], ylim=extent[2:], aspect=aspect)


def _edges(panel: Panel, extent: Extent) -> list[np.ndarray]:
    """The sides that lie between a marked cell and another, each as its two ends."""
    marked, (ny, nx) = np.pad(panel.marked, 1), panel.marked.shape
    upright = np.argwhere(marked[1:-1, 1:] != marked[1:-1, :-1])[:, None] + [[0, 0], [1, 0]]
    level = np.argwhere(marked[1:, 1:-1] != marked[:-1, 1:-1])[:, None] + [[0, 0], [0, 1]]
    left, right, bottom, top = extent
    sides = np.concatenate([upright, level])[..., ::-1]
    return list(sides * [(right - left) / nx, (top - bottom) / ny] + [left, bottom])
