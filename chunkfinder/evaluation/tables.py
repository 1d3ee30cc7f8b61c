"""The tables of an evaluation: the injected galaxies, completeness with bias, and reliability."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chunkfinder.cube.cube import Cube
from chunkfinder.evaluation.realisations import Outcome
from chunkfinder.evaluation.scoring import CUTS
from chunkfinder.measure.columns import column_unit
from chunkfinder.measure.results import Columns
from chunkfinder.simulate.galaxies import Values

if TYPE_CHECKING:
    from astropy.table import Table

_Column = tuple[str, Any, str, str]  # name, values, unit, description

_MOST_BINS = 10
_RATIOS = {"flux_ratio": "flux_integrated", "w50_ratio": "w50"}
_PERCENTILES = {"": 50, "_low": 16, "_high": 84}


def make_tables(outcome: Outcome, cube: Cube) -> dict[str, Table]:
    """Each table, under the stem of its file's name."""
    parts = [score.galaxies for score in outcome.scores]
    galaxies = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    sizes = [len(part["x"]) for part in parts]
    galaxies["realisation"] = np.repeat(np.arange(1, len(parts) + 1), sizes)
    counted = {name: values[~galaxies["confused"]] for name, values in galaxies.items()}
    edges, by_peak = _completeness(counted, "snr_peak")
    in_flux = [
        (f"flux_peak_{end}", values * outcome.noise, cube.unit, f"snr_peak_{end} times the noise")
        for end, values in (("min", edges[:-1]), ("max", edges[1:]))
    ]
    return {
        "injected": _injected(galaxies, cube),
        "completeness_peak": _table([*in_flux, *by_peak]),
        "completeness_integrated": _table(_completeness(counted, "snr_integrated")[1]),
        "reliability": _table(_reliability(outcome)),
    }


def share_with_interval(count: ArrayLike, total: ArrayLike) -> tuple[Values, Values, Values]:
    """The share, and Wilson's 68% interval for it. NaN where the total is 0."""
    n = np.where(np.greater(total, 0), total, np.nan)
    share = np.divide(count, n)
    middle = (share * n + 0.5) / (n + 1)
    half = np.sqrt(n * share * (1 - share) + 0.25) / (n + 1)
    return share, np.clip(middle - half, 0, share), np.clip(middle + half, share, 1)


def _table(columns: list[_Column]) -> Table:
    from astropy.table import Column, Table

    return Table([Column(v, n, unit=unit or None, description=d) for n, v, unit, d in columns])


def _with_interval(name: str, values: tuple[Values, Values, Values], text: str) -> list[_Column]:
    return [
        (name, values[0], "", text),
        (f"{name}_low", values[1], "", "Lower end of its 68% interval"),
        (f"{name}_high", values[2], "", "Upper end of its 68% interval"),
    ]


def _edges(values: Values) -> Values:
    """Even bins, of a round width, that cover the values."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    least = max((high - low) / _MOST_BINS, high / 1000)
    widths = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    width = widths[widths >= least][0]
    first = np.floor(low / width)
    return np.asarray(np.round(np.arange(first, np.floor(high / width) + 2) * width, 12))


def _completeness(galaxies: Columns, quantity: str) -> tuple[Values, list[_Column]]:
    edges = _edges(galaxies[quantity])
    count, bins = len(edges) - 1, np.digitize(galaxies[quantity], edges[1:-1])
    injected = np.bincount(bins, minlength=count)
    recovered = np.bincount(bins[galaxies["recovered"]], minlength=count)
    columns: list[_Column] = [
        (f"{quantity}_min", edges[:-1], "", f"Lowest true {quantity} of the bin"),
        (f"{quantity}_max", edges[1:], "", "Where the next bin starts"),
        ("injected", injected, "", "Sources injected, and not confused with the cube's own"),
        ("recovered", recovered, "", "Those of them that were found"),
        *_with_interval(
            "completeness", share_with_interval(recovered, injected), "recovered over injected"
        ),
    ]
    for name, measure in _RATIOS.items():
        ratios = galaxies[f"{measure}_found"] / galaxies[measure]
        groups = [ratios[(bins == n) & np.isfinite(ratios)] for n in range(count)]
        for suffix, rank in _PERCENTILES.items():
            values = [np.percentile(group, rank) if len(group) else np.nan for group in groups]
            text = f"{rank}th percentile of the measured over the true {measure}"
            columns.append((name + suffix, values, "", text))
    return edges, columns


def _reliability(outcome: Outcome) -> list[_Column]:
    rank = outcome.rank
    cut = (f"{rank}_min", CUTS, "", f"Only detections with at least this {rank} are counted")
    if (reference := outcome.reference) is None:
        detections = np.sum([score.detections for score in outcome.scores], axis=0)
        false = np.sum([score.false for score in outcome.scores], axis=0)
        shares = share_with_interval(detections - false, detections)
        return [
            cut,
            ("detections", detections, "", "Detections in all the realisations"),
            ("false", false, "", "Those of them that are no injected source"),
            *_with_interval("reliability", shares, "The share of detections that are real"),
        ]
    detections = reference.detections
    opposite = np.full(len(CUTS), np.nan) if outcome.opposite is None else outcome.opposite
    # Of the detections of both signs, a share p has the wrong one, and as many again are false.
    wrong, least, most = share_with_interval(opposite, opposite + detections)
    with np.errstate(divide="ignore"):
        estimate, low, high = (
            np.where(detections > 0, np.maximum(1 - p / (1 - p), 0), np.nan)
            for p in (wrong, most, least)
        )
    text = "1 - opposite / detections: an estimate that holds if the noise is symmetric"
    return [
        cut,
        ("detections", detections, "", "Detections in the cube, with nothing injected"),
        ("opposite", opposite, "", "Detections of the same search for the opposite sign"),
        *_with_interval("reliability", (estimate, low, high), text),
    ]


def _injected(galaxies: Columns, cube: Cube) -> Table:
    flux, width = column_unit("flux_integrated", cube), column_unit("w50", cube)
    columns = [
        ("realisation", "", "The realisation, from 1"),
        *((axis, "pix", f"Centre in {axis}, 0-based in the full cube") for axis in "xyz"),
        ("flux_peak", cube.unit, "Value at the centre, or at the horns"),
        ("snr_peak", "", "flux_peak over the noise"),
        ("snr_integrated", "", "Total flux over the noise of the voxels above 20% of the peak"),
        ("flux_integrated", flux, "True integrated flux"),
        ("w50", width, "True FWHM of the integrated line"),
        ("major", "pix", "FWHM of the major axis, the beam included"),
        ("minor", "pix", "FWHM of the minor axis, the beam included"),
        ("recovered", "", "Whether it was found, and is not confused"),
        ("confused", "", "Whether its detection also holds a source that the cube had already"),
        ("n_detections", "", "Detections that overlap it; more than 1 if it was split"),
        ("flux_integrated_found", flux, "As measured; NaN if missed, confused or blended"),
        ("w50_found", width, "As measured; NaN if missed, confused or blended"),
    ]
    return _table([(name, galaxies[name], unit, text) for name, unit, text in columns])
