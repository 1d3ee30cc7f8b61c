"""The diagnostic figure of reliability."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from chunkfinder.measure.results import Diagnostics
from chunkfinder.output.plots import style
from chunkfinder.output.views.reliability import reliability_plot

_MARKS = ((style.RED, 2.0, 0.55), (style.BLUE, 2.0, 0.55), (style.INK, 4.0, 1.0))
_COLUMNS = 4


def reliability_figure(diagnostics: Diagnostics) -> Figure:
    """Each pair of features, with the kernel as an ellipse, and then the Skellam test."""
    plot = reliability_plot(diagnostics)
    count = len(plot.pairs) + 1
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = Figure((3.1 * columns, 3.0 * rows), layout="constrained")
    for n, (x, y, ellipse) in enumerate(plot.pairs, 1):
        axes = figure.add_subplot(rows, columns, n, xlabel=plot.labels[x], ylabel=plot.labels[y])
        for (name, points), (colour, size, alpha) in zip(plot.groups.items(), _MARKS, strict=True):
            axes.plot(
                points[x], points[y], "o", color=colour, ms=size, mew=0, alpha=alpha, label=name
            )
        axes.plot(*ellipse, color=style.INK, linewidth=0.9, label=f"Kernel, scale {plot.scale:.3g}")
        if n == 1:
            axes.legend(fontsize=7)
    axes = figure.add_subplot(rows, columns, count, xlim=(-4, 4), ylim=(0, 1))
    axes.plot(*plot.normal, color=style.FAINT, linewidth=0.9, label="Gaussian")
    shares = (np.arange(len(plot.skellam)) + 0.5) / len(plot.skellam)
    axes.plot(plot.skellam, shares, color=style.RED, linewidth=1.1, label="Negatives")
    axes.set(xlabel="(P \N{MINUS SIGN} N) / \N{SQUARE ROOT}(P + N)", ylabel="Cumulative fraction")
    axes.legend(fontsize=7)
    return figure
