"""The plots of an evaluation."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chunkfinder.output.plots import style
from chunkfinder.simulate.galaxies import Values

if TYPE_CHECKING:
    from astropy.table import Table

_SHARES = (-0.03, 1.03)


def write_figure(tables: dict[str, Table], title: str, path: Path) -> None:
    """Completeness and reliability above; the bias in flux and width below."""
    peak, integrated = tables["completeness_peak"], tables["completeness_integrated"]
    with style.house_style():
        figure = Figure((9.6, 5.8), layout="constrained")
        figure.suptitle(title)
        grid = figure.add_gridspec(2, 6)
        above = [figure.add_subplot(grid[0, n : n + 2], ylim=_SHARES) for n in (0, 2, 4)]
        below = [figure.add_subplot(grid[1, n : n + 3]) for n in (0, 3)]

        unit = peak["flux_peak_min"].unit
        _draw(above[0], _middles(peak, "flux_peak"), peak, "completeness")
        above[0].set(xlabel=f"Peak flux ({unit})" if unit else "Peak flux", ylabel="Completeness")
        snr = _middles(integrated, "snr_integrated")
        _draw(above[1], snr, integrated, "completeness")
        above[1].set(xlabel="Integrated S/N", ylabel="Completeness")

        cuts = tables["reliability"][1:]
        rank = cuts.colnames[0].removesuffix("_min")
        _draw(above[2], cuts[f"{rank}_min"].value, cuts, "reliability")
        estimated = ", from the opposite sign" if "opposite" in cuts.colnames else ""
        above[2].set(xlabel=f"Lowest {rank} kept", ylabel=f"Reliability{estimated}")

        for axes, name, label in zip(
            below, ("flux_ratio", "w50_ratio"), ("integrated flux", "w50"), strict=True
        ):
            axes.axhline(1, color=style.FAINT, linewidth=0.8)
            _draw(axes, snr, integrated, name)
            axes.set(xlabel="Integrated S/N", ylabel=f"Measured / true {label}")
        figure.savefig(path, format="png")


def _middles(table: Table, quantity: str) -> Values:
    return np.asarray((table[f"{quantity}_min"].value + table[f"{quantity}_max"].value) / 2)


def _draw(axes: Axes, x: Values, table: Table, name: str) -> None:
    value, low, high = (table[name + suffix].value for suffix in ("", "_low", "_high"))
    errors = np.abs([value - low, high - value])
    axes.errorbar(x, value, errors, color=style.BLUE, marker="o", markersize=3, linewidth=1)
