"""The products of a run: which they are, whether they can be written, and their writing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from chunkfinder._version import __version__
from chunkfinder.config.sections.search import Quantity
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.checkpoint.keys import fingerprint, key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.output import catalogue
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.box_maps import write_box_maps
from chunkfinder.output.images.cubelets import write_cubelets, write_slices
from chunkfinder.output.images.cubes import CubeKind, write_cube
from chunkfinder.output.images.mask import write_mask
from chunkfinder.output.images.moments import write_maps
from chunkfinder.output.images.raw_mask import write_raw_mask
from chunkfinder.output.images.tiled import write_tiled_mask
from chunkfinder.output.plots.files import write_plots
from chunkfinder.output.product import Product, Write, from_views, on_driver
from chunkfinder.output.publish import Publisher, Target
from chunkfinder.output.record import write_record
from chunkfinder.output.regions import write_regions
from chunkfinder.output.report.page import write_report
from chunkfinder.output.saved import write_sources
from chunkfinder.output.spectra import write_spectra

_RECORD = "record"
# With its fonts and figures. This stays resident once anything has been drawn.
_MATPLOTLIB_BYTES = 128 << 20


def check_outputs(settings: Settings, cube: Cube) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy a file."""
    _publisher(settings, cube, _products(settings, cube)).check(settings.output.overwrite)


def write_products(findings: Findings, engine: Engine) -> list[Path]:
    """Write all that the settings ask for, and put it in place of the last run's results.

    Returns the files, with a folder of cubelets or plots as one path.
    """
    products = _products(findings.settings, findings.cube)
    publisher, key = _publisher(findings.settings, findings.cube, products), _key(findings)
    libraries = _MATPLOTLIB_BYTES if any(product.draws for product in products) else 0
    if engine.on_disk(publisher.finish_swap) != key and products:
        engine.on_disk(publisher.clear_other_work, key)
        for target, write, _ in products:
            if not engine.on_disk(publisher.resume, target, key, target.kind != _RECORD):
                with engine.holding(libraries + findings.nbytes):
                    write(findings, publisher.staged(target, key), engine)
                engine.on_disk(publisher.complete, target, key)
        engine.on_disk(publisher.swap, key)
    return engine.on_disk(publisher.published) or []


def _products(settings: Settings, cube: Cube) -> list[Product]:
    """In the order of writing. A peer's file gets no run.json unless it asks for ours too."""
    output, products = settings.output, list[Product]()
    if output.selavy is not None:
        from chunkfinder.output.selavy.files import selavy_products

        products += selavy_products(settings, output.selavy)
    if output.duchamp is not None:
        from chunkfinder.output.duchamp.files import duchamp_products

        products += duchamp_products(output.duchamp)
    if output.sofia is not None:
        from chunkfinder.output.sofia.files import sofia_products

        products += sofia_products(settings, output.sofia, _sofia_base(settings, cube))
    if settings.known:
        from chunkfinder.output import known

        paths = output.directory / known.TABLE, output.directory / known.SPECTRA
        write = partial(known.write_known, settings=settings.known)
        products.append(Product(Target(known.TABLE, paths), write))
    products += _own_products(settings, cube)
    # A filtered cube that is read back is already what would be written.
    kinds, saved = ("filtered.fits", "duchamp-smooth", "duchamp-recon"), settings.input.filtered
    products = [p for p in products if p.target.kind not in kinds or p.target.paths[0] != saved]
    if output.products or not (output.duchamp or output.sofia):
        names = [path.name for product in products for path in product.target.paths]
        target = Target(_RECORD, (output.directory / "run.json",))
        products.append(Product(target, partial(write_record, products=names)))
    return products


def _own_products(settings: Settings, cube: Cube) -> Iterator[Product]:
    output, saved = settings.output, settings.sliding_box and settings.sliding_box.saved
    quantities: tuple[Quantity, ...] = ("snr", "middle", "noise", "threshold")
    box = {q: f"box_{q}.fits" for q in quantities if output.directory / f"box_{q}.fits" != saved}
    maps = {"moment0": "moment0.fits", "channels": "detection_map.fits", "ids": "mask_2d.fits"}
    if cube.has_spectral_axis:
        maps |= {"moment1": "moment1.fits", "moment2": "moment2.fits"}
    cubes: tuple[CubeKind, ...] = ("filtered", "residual", "baseline", "noise")
    # The report comes last, so that it shows the warnings of the others.
    known: list[tuple[str, list[str], Write]] = [
        ("catalogue", ["catalogue.ecsv"], on_driver(catalogue.write_ecsv)),
        ("votable", ["catalogue.xml"], on_driver(catalogue.write_votable)),
        ("fits_table", ["catalogue.fits"], on_driver(catalogue.write_fits_table)),
        ("csv", ["catalogue.csv"], on_driver(catalogue.write_csv)),
        ("sources", ["sources.npz"], on_driver(write_sources)),
        ("regions", ["regions.reg"], on_driver(partial(write_regions, format="ds9"))),
        ("regions", ["regions.crtf"], on_driver(partial(write_regions, format="casa"))),
        ("regions", ["regions.ann"], on_driver(partial(write_regions, format="karma"))),
        ("mask", ["mask.fits"], write_tiled_mask if output.compress_mask else write_mask),
        ("moments", list(maps.values()), partial(write_maps, names=maps)),
        ("spectra", ["spectra.fits"], write_spectra),
        ("cubelets", ["cubelets"], write_cubelets),
        ("pv", ["pv"], write_slices),
        *((kind, [f"{kind}.fits"], partial(write_cube, kind=kind)) for kind in cubes),
        ("raw_mask", ["raw_mask.fits"], write_raw_mask),
        ("box_maps", list(box.values()), partial(write_box_maps, names=box)),
        ("plots", ["plots"], from_views(write_plots)),
        ("report", ["report.html"], write_report),
    ]
    for kind, names, write in known:
        if kind in output.products:
            paths = tuple(output.directory / name for name in names)
            target = Target(names[0], paths, folder=kind in ("cubelets", "pv", "plots"))
            yield Product(target, write, draws=kind == "plots")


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
    inputs += [given.primary_beam, settings.flag.cube]
    inputs += [settings.flag.positions, reliability.positions if reliability else None]
    cutoff, box = settings.weight_cutoff, settings.sliding_box
    inputs += [settings.threshold.weights, cutoff.weights if cutoff else None]
    inputs += [box.saved if box else None, *(output.selavy.inputs if output.selavy else ())]
    inputs += [settings.known.path if settings.known else None]
    # A FITS file's name may end with an extension in brackets.
    files = [
        path.with_name(n)
        for path in inputs
        if path
        for n in {path.name, path.name.rsplit("[", 1)[0] or path.name}
    ]
    return Publisher(
        output.directory, name, [product.target for product in products], files, cube.provenance
    )


def _key(findings: Findings) -> str:
    """Return the key of all the products: they may show any setting, and the release."""
    settings = findings.settings.model_dump(mode="json", exclude={"compute"})
    return key_of(write_products, __version__, settings, findings)
