"""One source's figure: its spectra, whole and zoomed, beside its outlined moment map."""

from __future__ import annotations

import textwrap
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from chunkfinder.measure.flags import flag_names
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Findings
from chunkfinder.output.plots import style
from chunkfinder.output.plots.kinematics import KinematicPanels
from chunkfinder.output.views import axes as labels
from chunkfinder.output.views.captions import angle_unit, source_facts
from chunkfinder.output.views.gather import levels
from chunkfinder.output.views.portraits import Portrait
from chunkfinder.output.views.stamps import Stamp

Line = tuple[NDArray[np.float32] | None, dict[str, Any]]
_DATA = {"color": style.DATA, "linewidth": 0.6, "drawstyle": "steps-mid"}
_HALO = [withStroke(linewidth=2, foreground="white")]
_DASHES = ("--", ":")


class _Layout(NamedTuple):
    """Places are fractions of the figure: left, bottom, width and height."""

    inches: tuple[float, float]
    maps: list[tuple[float, float, float, float]]  # moment 0, then any moment 1 and slice
    spectra: tuple[float, float, float, float] = (0, 0, 0, 0)


_IMAGE = _Layout((6.2, 4.2), [(0.2, 0.04, 0.56, 0.81)])
_PLAIN = _Layout((11.0, 4.2), [(0.635, 0.11, 0.27, 0.72)], (0.075, 0.11, 0.545, 0.72))
_KINEMATIC = _Layout(
    (11.0, 6.8),
    [(left, 0.555, 0.215, 0.348) for left in (0.015, 0.32, 0.69)],
    (0.075, 0.07, 0.905, 0.375),
)


class SourceFigure:
    """Draws one source after another on the same axes, which take long to make.

    With `kinematics` it has room for moment 1 and a slice, which come from the source's stamp.
    """

    def __init__(self, findings: Findings, kinematics: bool = False) -> None:
        self.findings, cube = findings, findings.cube
        self.axis, self.levels = labels.spectral_axis(cube), levels(findings)
        duchamp, is_image = findings.settings.output.duchamp, cube.shape[0] == 1
        self.outlined = duchamp is None or duchamp.draw_borders
        kinds = ["peak", "integrated"]
        if duchamp:
            kinds = ["peak" if duchamp.spectral_method == "peak" else "integrated"]
        self.layout = _IMAGE if is_image else _KINEMATIC if kinematics else _PLAIN
        self.figure, height = Figure(self.layout.inches), self.layout.inches[1]
        self.title = self.figure.text(0.015, 1 - 0.21 / height, "", size=11, weight="bold")
        self.facts = self.figure.text(0.015, 1 - 0.4 / height, "", size=7.5 if is_image else 8.5)
        self.panels = {} if is_image else self._spectrum_axes(kinds)
        self.map, *others = (self.figure.add_axes(place) for place in self.layout.maps)
        self.map.set(xticks=[], yticks=[])
        colours = style.colour_map(data_sign(findings), style.BLANK)
        self.colours = style.colour_bar(self.map, colours, labels.moment_label(cube))
        self.kinematics = KinematicPanels(findings, *others) if others else None

    def draw(self, portrait: Portrait, stamp: Stamp | None = None) -> Figure:
        for axes in (self.map, *(axes for pair in self.panels.values() for axes in pair)):
            style.clear(axes)
        if self.kinematics:
            self.kinematics.draw(stamp)
        columns, row = self.findings.measured.columns, portrait.row
        self.title.set_text(f"{columns['id'][row]}   {columns['name'][row]}")
        facts = source_facts(self.findings, row, self.axis)
        words = [facts.pop("Position"), *(f"{name} {text}" for name, text in facts.items())]
        self.facts.set_text("     ".join(words))
        self._draw_map(portrait)
        for kind, (band, zoom) in self.panels.items():
            lines, box = self._lines(portrait, kind), portrait.frame.box
            near = labels.zoomed_channels(box.start[0], box.stop[0], len(portrait.peak))
            self._draw_spectrum(band, portrait, lines, slice(None))
            if near:
                self._draw_spectrum(zoom, portrait, lines, near)
            zoom.set_visible(near is not None)
            beside = cast(SubplotSpec, band.get_subplotspec()).get_position(self.figure)
            width = beside.width if near else self.layout.spectra[2]
            band.set_position((beside.x0, beside.y0, width, beside.height))
            if kind == "peak":
                band.legend(
                    loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0, fontsize=7.5
                )
        return self.figure

    def _spectrum_axes(self, kinds: list[str]) -> dict[str, tuple[Axes, Axes]]:
        names = {
            "peak": labels.with_unit("Peak pixel", self.levels.unit),
            "integrated": labels.with_unit("Integrated", labels.summed_unit(self.findings.cube)),
        }
        left, bottom, width, height = self.layout.spectra
        grid = self.figure.add_gridspec(
            len(kinds), 2, left=left, right=left + width, bottom=bottom, top=bottom + height,
            wspace=0.12 / width, hspace=0.08, width_ratios=(5, 3),
        )  # fmt: skip
        panels = {}
        for n, kind in enumerate(kinds):
            band, zoom = panels[kind] = (
                self.figure.add_subplot(grid[n, 0]),
                self.figure.add_subplot(grid[n, 1]),
            )
            band.set_ylabel(names[kind])
            for axes, most in ((band, 6), (zoom, 3)):
                axes.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
                axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
                axes.tick_params(labelbottom=kind == kinds[-1])
                axes.set_xlabel(self.axis.label if kind == kinds[-1] else "")
        return panels

    def _lines(self, portrait: Portrait, kind: str) -> list[Line]:
        if kind == "integrated":
            return [(portrait.integrated, _DATA)]
        base = np.zeros_like(portrait.peak) if portrait.baseline is None else portrait.baseline
        lines: list[Line] = [
            (portrait.peak, {**_DATA, "label": "Data"}),
            (portrait.baseline, {"color": style.GREEN, "linewidth": 0.9, "label": "Baseline"}),
            (portrait.filtered, {"color": style.BLUE, "linewidth": 1.1, "label": "Filtered"}),
        ]
        for (name, level), dash in zip(self.levels.lines.items(), _DASHES, strict=False):
            look = {"color": style.RED, "linewidth": 0.8, "linestyle": dash, "label": name}
            lines.append((base + np.float32(level), look))
        return lines

    def _draw_spectrum(
        self, axes: Axes, portrait: Portrait, lines: list[Line], channels: slice
    ) -> None:
        cube, box, along = self.findings.cube, portrait.frame.box, self.axis.values[channels]
        for values, look in lines:
            if values is not None:
                axes.plot(along, values[channels], **look)
        axes.relim()
        axes.autoscale(axis="y")
        axes.set(xlim=(along.min(), along.max()), ylim=axes.get_ylim())
        axes.axhline(0, color=style.FAINT, linewidth=0.5, zorder=1)
        ends = (
            cube.coordinates.spectral(np.array([box.start[0], box.stop[0]]) - 0.5) * self.axis.scale
        )
        axes.axvspan(*ends, color=style.DETECTED, linewidth=0.3, zorder=0, label="Detected")
        for n, span in enumerate(labels.flagged_spans(cube)):
            axes.axvspan(
                *span, color=style.FLAGGED, linewidth=0.3, zorder=0, label="" if n else "Flagged"
            )

    def _draw_map(self, portrait: Portrait) -> None:
        cube, columns, row = self.findings.cube, self.findings.measured.columns, portrait.row
        extent, axes = portrait.frame.extent, self.map
        scale = style.fit_colours(self.colours, portrait.moment)
        axes.imshow(portrait.moment, cmap=self.colours.cmap, norm=scale, extent=extent)
        if self.outlined:
            style.draw_outlines(axes, [portrait.outlines], style.RED, 1.0)
        x, y = columns["x_peak"][row] - cube.origin[2], columns["y_peak"][row] - cube.origin[1]
        axes.plot(
            x, y, "P", markersize=6, color="white", markeredgecolor=style.INK, markeredgewidth=0.4
        )
        style.draw_beam(axes, cube, portrait.frame)
        self._draw_scale_bar(extent[1] - extent[0])
        flags = textwrap.fill(", ".join(flag_names(int(columns["flags"][row]))), 45)
        axes.text(0.5, -0.02, flags, ha="center", va="top", size=7, transform=axes.transAxes)
        axes.set(xlim=extent[:2], ylim=extent[2:])

    def _draw_scale_bar(self, pixels: float) -> None:
        coordinates, axes = self.findings.cube.coordinates, self.map
        width, sign = pixels, " pix"
        if coordinates.has_sky:
            size, sign = angle_unit(pixels * coordinates.pixel_size / 2)
            width = pixels * coordinates.pixel_size / size
        length = MaxNLocator(1, steps=[1, 2, 3, 5, 10]).tick_values(0, width / 7)[-1]
        look: dict[str, Any] = {
            "color": style.INK,
            "transform": axes.transAxes,
            "path_effects": _HALO,
        }
        axes.plot([0.95 - length / width, 0.95], [0.045, 0.045], linewidth=1.2, **look)
        axes.text(0.95 - length / width / 2, 0.06, f"{length:g}{sign}", ha="center", **look)
