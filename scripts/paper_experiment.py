"""The test in "Evaluating Duchamp" (Whiting 2012), with smooth-and-clip added.

Sixteen point sources, with peaks of 1.5 to 9 times the noise, are sought in many cubes of noise by
each method at each threshold. Finished cubes are kept, so a stopped run goes on where it was.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from chunkfinder.cli.summary import aligned
from chunkfinder.config.load import to_settings
from chunkfinder.config.settings import ComputeSettings, RejectSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.detect.reject import Limits
from chunkfinder.detect.scans import Sources
from chunkfinder.detect.sources import find_sources
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.errors import InputError
from chunkfinder.evaluation.checkpoints import finished
from chunkfinder.evaluation.matching import among, footprints, overlaps
from chunkfinder.evaluation.tables import share_with_interval
from chunkfinder.measure.screening.screen import Screening, screen
from chunkfinder.output.plots import style
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.readers.open import open_cube
from chunkfinder.simulate.cube import simulated_header
from chunkfinder.simulate.galaxies import Galaxies, Injected
from chunkfinder.simulate.noise import Noise
from chunkfinder.store.keep import keep

SHAPE, BEAM, LINE_WIDTH = (512, 128, 128), 3.0, 5.0
PEAKS = np.arange(1.5, 9.5, 0.5)
TRUTH_DEPTH = 0.01
THRESHOLDS = (3, 4, 5, 6, 7, 8)
MIN_CHANNELS = (1, 2)
METHODS = {
    "plain": None,
    **{f"Hanning {width}": {"method": "hanning", "width": width} for width in (3, 11, 21)},
    **{f"wavelet {snr}": {"method": "wavelet", "dimensions": 1, "snr": snr} for snr in (2, 3, 4)},
    "smooth-and-clip": {"method": "smooth_and_clip"},
}
# Each entry is filtered once. Smooth-and-clip's threshold is part of its filter, so it gets few.
FILTERINGS = [
    *((method, THRESHOLDS) for method in METHODS if method != "smooth-and-clip"),
    *(("smooth-and-clip", (snr,)) for snr in (5, 6)),
]
SEARCHES = [(m, snr, least) for m, snrs in FILTERINGS for snr in snrs for least in MIN_CHANNELS]
RELIABLE = 0.9
NO_LIMITS = {"min_pixels": 1, "min_channels": 1, "min_voxels": 1}


def source_grid(shape) -> Galaxies:
    """Four by four on the sky, each source in channels of its own."""
    number, (nz, ny, nx) = np.arange(len(PEAKS)), shape
    x, y, z = (number % 4 + 0.5) * nx / 4, (number // 4 + 0.5) * ny / 4, (number + 0.5) * nz / 16
    return Galaxies.unresolved(*np.floor([x, y, z]), PEAKS, LINE_WIDTH, BEAM)


def search_at(
    thresholds: tuple[int, ...], method: str, cube: Cube, engine: Engine
) -> Iterator[Sources]:
    """The steps of `pipeline.search` up to measuring, with the filter and the statistics shared."""
    given = {"filter": METHODS[method], "threshold": {"snr": thresholds[0]}, "reject": NO_LIMITS}
    settings = to_settings({"input": {"convert": False}, **given})
    prepared, rules = Prepared(cube.voxels, cube.voxels), Screening.of(settings)
    found = choose_finder(settings).find(prepared, cube, engine)
    for snr in thresholds:
        level = float(np.float32(found.statistics.middle + snr * found.statistics.spread))
        mask = found.mask if snr == thresholds[0] else found.mask.at(level)
        sources = find_sources(mask, prepared, settings.merge, settings.reject, engine)
        yield screen(sources, prepared, found.both_signs, cube, rules, engine).sources


def realise(cube: Cube, seed: int, design: str, engine: Engine) -> np.ndarray:
    """A row for each of SEARCHES: each source found or not, then the real and all detections.

    `design` is this script's text, so that a result is reused only while that stays the same.
    """
    shape, galaxies = cube.shape, source_grid(cube.shape)
    truth = footprints(galaxies, TRUTH_DEPTH / galaxies.peak, shape)
    voxels = keep(Injected(Noise(shape, seed, BEAM), galaxies), engine, "cube", in_memory=True)
    rows = []
    for method, thresholds in FILTERINGS:
        for sources in search_at(thresholds, method, replace(cube, voxels=voxels), engine):
            for least in MIN_CHANNELS:
                limits = Limits(RejectSettings(**NO_LIMITS | {"min_channels": least}), shape)
                kept = limits.apply(sources)
                pairs = overlaps(truth, kept, shape)
                rows.append([*among(pairs.first, truth.size), len(set(pairs.second)), kept.size])
    return np.array(rows)


def experiment(realisations: int, directory: Path, shape=SHAPE) -> Table:
    """A row for each of SEARCHES, over all the realisations."""
    cube = open_cube(np.zeros(shape, np.float32), header=simulated_header(shape, BEAM))
    design = Path(__file__).read_text()
    counts, compute = [], ComputeSettings(workers=1)  # these cubes are one or two blocks
    with open_engine(compute, directory / "scratch", "paper", [directory]) as engine:
        for seed in range(realisations):
            counts.append(finished(engine, partial(realise, cube, seed, design, engine)))
            print(f"Cube {seed + 1} of {realisations}", file=sys.stderr)
    total = np.sum(counts, axis=0)
    table = Table(rows=SEARCHES, names=("method", "threshold", "min_channels"))
    table["real"], table["detections"] = total[:, -2:].T
    table["reliability"] = share_with_interval(table["real"], table["detections"])[0]
    table["completeness"] = total[:, :-2] / realisations
    table.meta.update(realisations=realisations, peaks=PEAKS.tolist())
    return table


def depth(completeness: np.ndarray, share: float) -> float:
    """The peak above which the completeness stays at this share or more; NaN if out of range."""
    below = np.flatnonzero(completeness < share)
    if not len(below) or below[-1] == len(PEAKS) - 1:
        return np.nan
    pair = slice(below[-1], below[-1] + 2)
    return float(np.interp(share, completeness[pair], PEAKS[pair]))


def deepest_reliable(table: Table) -> list:
    """For each method, the search that finds the most among those that are reliable."""
    reliable = table[table["reliability"] >= RELIABLE]
    groups = (reliable[reliable["method"] == method] for method in METHODS)
    return [rows[np.argmax(rows["completeness"].sum(axis=1))] for rows in groups if len(rows)]


def summarise(table: Table) -> str:
    lines = []
    for least in MIN_CHANNELS:
        cells = {
            (row["method"], row["threshold"]): (
                f"{row['completeness'].mean():.0%} / {row['reliability']:.0%}"
            )
            for row in table[table["min_channels"] == least]
        }
        rows = [[name, *(cells.get((name, snr), "") for snr in THRESHOLDS)] for name in METHODS]
        lines.append(f"Sources found / reliability, with reject.min_channels {least}:")
        lines += [*aligned([["threshold", *map(str, THRESHOLDS)], *rows], left=0), ""]
    rows = [["", "threshold", "min_channels", "reliability", "50% complete", "90% complete"]]
    for row in deepest_reliable(table):
        search = [str(row[name]) for name in ("method", "threshold", "min_channels")]
        depths = [f"{depth(row['completeness'], share):.1f}" for share in (0.5, 0.9)]
        rows.append([*search, f"{row['reliability']:.1%}", *depths])
    lines.append(f"The deepest search of each method that is {RELIABLE:.0%} reliable:")
    return "\n".join([*lines, *aligned(rows, left=0)])


def draw(table: Table, path: Path) -> None:
    with style.house_style():
        figure = Figure((6.4, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="Peak flux / noise", ylabel="Completeness")
        for row in deepest_reliable(table):
            family = row["method"].split()[0]
            label = f"{row['method']}, at {row['threshold']} sigma: {row['reliability']:.0%}"
            line = {"Hanning": "-", "wavelet": "--"}.get(family, ":")
            axes.plot(PEAKS, row["completeness"], line, marker="o", markersize=2, label=label)
        axes.legend(title="Search and its reliability", loc="lower right", fontsize=7.5)
        figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser("paper_experiment", description=__doc__)
    parser.add_argument("directory", nargs="?", type=Path, default=Path("paper-experiment"))
    parser.add_argument("--realisations", type=int, default=100, help="default: 100")
    options = parser.parse_args()
    if options.realisations < 1:
        parser.error("--realisations must be at least 1")
    try:
        table = experiment(options.realisations, options.directory)
    except InputError as error:
        parser.error(str(error))
    table.write(options.directory / "searches.ecsv", overwrite=True)
    draw(table, options.directory / "completeness.png")
    print(f"{summarise(table)}\n\nsearches.ecsv and completeness.png are in {options.directory}.")


if __name__ == "__main__":
    main()
