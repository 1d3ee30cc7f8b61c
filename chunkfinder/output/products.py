"""The products of a run: which they are, whether they can be written, and their writing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from chunkfinder._version import __version__
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_companion
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.output import product
from chunkfinder.output.duchamp.files import duchamp_products
from chunkfinder.output.findings import Findings
from chunkfinder.output.product import Maker, Product, lazy, on_driver
from chunkfinder.output.publish import Publisher, Target
from chunkfinder.output.sofia.files import sofia_products

_RECORD = "record"
# With its fonts and figures. This stays resident once anything has been drawn.
_MATPLOTLIB_BYTES = 128 << 20


def check_outputs(settings: Settings, cube: Cube) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy a file."""
    _publisher(settings, cube, _products(settings, cube)).check(settings.output.overwrite)


def plan_products(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    products = _products(settings, cube)
    budget = budget.less(_library_bytes(products))
    planners = (maker.plan for _, maker in products if maker.plan is not None)
    return [
        stage for plan in planners for stage in plan(prepared, filtered, cube, settings, budget)
    ]


def write_products(findings: Findings, engine: Engine) -> list[Path]:
    """Write all that the settings ask for, and put it in place of the last run's results.

    Returns the files, with a folder of cubelets or plots as one path.
    """
    products = _products(findings.settings, findings.cube)
    publisher, key = _publisher(findings.settings, findings.cube, products), _key(findings)
    if publisher.finish_swap() != key and products:
        publisher.clear_other_work(key)
        for target, maker in products:
            write = partial(_write, maker, findings, engine, _library_bytes(products))
            publisher.stage(target, key, write, reuse=target.kind != _RECORD)
        publisher.swap(key)
    return publisher.published()


def _library_bytes(products: list[Product]) -> int:
    return _MATPLOTLIB_BYTES if any(maker.draws for _, maker in products) else 0


def _write(maker: Maker, findings: Findings, engine: Engine, libraries: int, path: Path) -> None:
    """Run a writer within what the sources and the catalogue leave of the memory."""
    measured, budget = findings.measured, engine.budget
    runs = findings.screened.sources.nbytes + measured.sources.nbytes
    engine.budget = budget.less(libraries + runs + sum(c.nbytes for c in measured.columns.values()))
    try:
        maker.write(findings, path, engine)
    finally:
        engine.budget = budget


def _products(settings: Settings, cube: Cube) -> list[Product]:
    """In the order of writing. A peer's file gets no run.json unless it asks for ours too."""
    output, products = settings.output, []
    if output.duchamp is not None:
        # A filtered cube that is read back is already what would be written.
        saved = settings.input.filtered
        products += [p for p in duchamp_products(output.duchamp) if not _is_saved(p, saved)]
    if output.sofia is not None:
        products += sofia_products(settings, output.sofia, _sofia_base(settings, cube))
    if output.products or not (output.duchamp or output.sofia):
        own = [
            p for p in _own_products(settings, cube) if not _is_saved(p, settings.input.filtered)
        ]
        names = [path.name for target, _ in products + own for path in target.paths]
        record = Maker(lazy("record:write_record", products=names))
        products += [*own, Product(Target(_RECORD, (output.directory / "run.json",)), record)]
    return products


def _own_products(settings: Settings, cube: Cube) -> Iterator[Product]:
    output = settings.output
    maps = {"moment0": "moment0.fits", "channels": "detection_map.fits", "ids": "mask_2d.fits"}
    if cube.has_spectral_axis:
        maps |= {"moment1": "moment1.fits", "moment2": "moment2.fits"}
    mask = product.mask()
    if output.compress_mask:
        mask = Maker(lazy("images.tiled:write_tiled_mask"), lazy("images.tiled:plan_tiled_mask"))
    report = Maker(lazy("report.page:write_report"), lazy("report.page:plan_report"))
    cubes = ("filtered", "residual", "baseline", "noise")
    # The report comes last, so that it shows the warnings of the others.
    known: list[tuple[str, list[str], Maker]] = [
        ("catalogue", ["catalogue.ecsv"], on_driver("catalogue:write_ecsv")),
        ("votable", ["catalogue.xml"], on_driver("catalogue:write_votable")),
        ("fits_table", ["catalogue.fits"], on_driver("catalogue:write_fits_table")),
        ("csv", ["catalogue.csv"], on_driver("catalogue:write_csv")),
        ("sources", ["sources.npz"], on_driver("saved:write_sources")),
        ("regions", ["regions.reg"], product.regions("ds9")),
        ("regions", ["regions.crtf"], product.regions("casa")),
        ("regions", ["regions.ann"], product.regions("karma")),
        ("mask", ["mask.fits"], mask),
        ("moments", list(maps.values()), product.maps("images.moments:write_maps", names=maps)),
        ("spectra", ["spectra.fits"], product.spectra("write_spectra")),
        ("cubelets", ["cubelets"], product.cubelets("images.cubelets:write_cubelets")),
        *((kind, [f"{kind}.fits"], product.volume(kind)) for kind in cubes),
        ("raw_mask", ["raw_mask.fits"], product.raw_mask()),
        ("plots", ["plots"], product.plots("write_plots")),
        ("report", ["report.html"], report),
    ]
    for kind, names, maker in known:
        if kind in output.products:
            paths = tuple(output.directory / name for name in names)
            yield Product(Target(names[0], paths, folder=kind in ("cubelets", "plots")), maker)


def _is_saved(wanted: Product, saved: Path | None) -> bool:
    kinds = ("filtered.fits", "duchamp-smooth", "duchamp-recon")
    return wanted.target.kind in kinds and wanted.target.paths[0] == saved


def _sofia_base(settings: Settings, cube: Cube) -> str:
    given = settings.output.sofia and settings.output.sofia.base
    return given or (cube.path.stem if cube.path else "cube")


def _publisher(settings: Settings, cube: Cube, products: list[Product]) -> Publisher:
    """A peer's results are told from others in the directory by the name of their main file."""
    output, name = settings.output, "results"
    if output.duchamp is not None:
        main = output.duchamp.files.get("results", output.directory)
        name = "duchamp-" + fingerprint(os.path.relpath(main, output.directory))
    elif output.sofia is not None:
        name = "sofia-" + fingerprint(_sofia_base(settings, cube))
    given, reliability = settings.input, settings.reliability
    inputs = [cube.path, given.weights, given.noise, given.gain, given.mask, given.filtered]
    inputs += [settings.flag.positions, reliability.positions if reliability else None]
    # A FITS file's name may end with an extension in brackets.
    files = [
        path.with_name(n)
        for path in inputs
        if path
        for n in {path.name, path.name.rsplit("[", 1)[0] or path.name}
    ]
    return Publisher(output.directory, name, [target for target, _ in products], files)


def _key(findings: Findings) -> str:
    """A fingerprint of all that the products depend on."""
    settings = findings.settings.model_dump(mode="json", exclude={"compute"})
    volumes = [findings.prepared.searched, findings.prepared.measured, findings.filtered.volume]
    cube, measured = findings.cube, findings.measured
    if (mask := findings.settings.input.mask) is not None:
        volumes.append(open_companion(mask, cube))
    keys = [volume.key for volume in (cube.voxels, *volumes)]
    # The one column that a list of positions can change without changing the sources.
    reliability = measured.columns["reliability"]
    return fingerprint(
        __version__, settings, cube.describe(), keys, measured.index.key, reliability
    )
