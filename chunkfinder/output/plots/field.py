"""The field's moment-0 and detection maps, with numbered sources."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from chunkfinder.cube.cube import Cube
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Findings
from chunkfinder.output.plots import style
from chunkfinder.output.tables.table import one_line
from chunkfinder.output.views.axes import moment_label, sky_labels
from chunkfinder.output.views.gather import Views

Kind = Literal["moment", "detection"]
_SIDE = 6.0  # inches, of the map's longer side


def field_figure(findings: Findings, views: Views, kind: Kind) -> Figure:
    """Draw the whole field, as moment 0 or as the number of detected channels."""
    cube, field, duchamp = findings.cube, views.field, findings.settings.output.duchamp
    extent, count = field.frame.extent, findings.measured.sources.size
    figure = Figure((_SIDE, _SIDE))
    axes = _sky_axes(figure, cube)
    if field.backdrop is not None and (duchamp is None or duchamp.draw_blank_edges):
        shades = ListedColormap(["white", style.BLANK])
        axes.imshow(np.isnan(field.backdrop), cmap=shades, vmin=0, vmax=1, extent=extent)

    values, label, sign = field.channels, "Detected channels", 1.0
    if kind == "moment":
        values, label, sign = field.moment, moment_label(cube), data_sign(findings)
    if count:
        low, high = min(float(np.nanmin(values)), 0), max(float(np.nanmax(values)), 0)
        # The square root brings out faint sources beside bright ones.
        scale = Normalize(low, high) if sign < 0 else PowerNorm(0.5, 0, high or 1)
        colours = style.colour_map(sign, "none")
        image = axes.imshow(values, cmap=colours, norm=scale, extent=extent)
        bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label=label)
        if kind == "detection" and high >= 1:
            bar.locator = MaxNLocator(integer=True)
    else:
        axes.text(0.5, 0.5, "No sources were found", ha="center", transform=axes.transAxes)
    if duchamp is None or duchamp.draw_borders:
        style.draw_outlines(axes, [p.outlines for p in views.portraits], style.DATA, 0.4)
    _number_sources(axes, findings, views)
    style.draw_beam(axes, cube, field.frame)
    axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal")
    drawn = len(views.portraits)
    note = f"  (the brightest {drawn:,} of {count:,} sources are numbered)" if drawn < count else ""
    axes.set_title(one_line(cube.name) + note, loc="left")
    return figure


def _sky_axes(figure: Figure, cube: Cube) -> Any:
    """Axes of the region's pixels, labelled with sky positions or else the full cube's pixels."""
    longitude, latitude = sky_labels(cube)
    axes: Any = figure.add_axes((0, 0, 1, 1), projection=cube.coordinates.celestial)
    if not cube.coordinates.has_sky:
        for axis, origin in ((axes.xaxis, cube.origin[2]), (axes.yaxis, cube.origin[1])):
            axis.set_major_locator(MaxNLocator(integer=True))
            axis.set_major_formatter(lambda pixel, _, origin=origin: f"{pixel + origin:g}")
        axes.set(xlabel=longitude, ylabel=latitude)
        return axes
    for axis, label in zip(axes.coords, (longitude, latitude), strict=True):
        axis.set_axislabel(label)
        axis.set_ticks(direction="in")
        axis.set_ticklabel(exclude_overlapping=True)
    if cube.coordinates.lon_name == "RA":
        axes.coords[0].set_separator(("\u02b0", "\u1d50", "\u02e2"))
    axes.coords.grid(color=style.FAINT, alpha=0.35, linewidth=0.4)
    return axes


def _number_sources(axes: Any, findings: Findings, views: Views) -> None:
    columns, (_, y0, x0) = findings.measured.columns, findings.cube.origin
    top = views.field.frame.extent[3]
    for portrait in views.portraits:
        row = portrait.row
        above = columns["y_max"][row] - y0 + 0.5
        fits = above < 0.97 * top
        axes.annotate(
            str(columns["id"][row]),
            (columns["x"][row] - x0, above if fits else columns["y_min"][row] - y0 - 0.5),
            xytext=(0, 1 if fits else -2),
            textcoords="offset points",
            ha="center",
            va="bottom" if fits else "top",
            color=style.RED,
            fontsize=8,
            path_effects=[withStroke(linewidth=1.8, foreground="white")],
        )
