"""Which writer makes each of Selavy's own files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from chunkfinder.config.sections import selavy
from chunkfinder.config.sections.search import Quantity
from chunkfinder.config.sections.values import as_path
from chunkfinder.config.settings import Settings
from chunkfinder.output.images.box_maps import write_box_maps
from chunkfinder.output.product import Product
from chunkfinder.output.publish import Target
from chunkfinder.output.selavy.casda import id_start, write_hi_catalogue
from chunkfinder.output.selavy.extraction import extract

_WITH_CATALOGUE = (
    selavy.SpectraSettings(base="Spectra/spectrum", footprint=True),
    selavy.NoiseSpectraSettings(base="Spectra/noiseSpectrum"),
    selavy.MomentSettings(base="Moments/moment%m", orders=(0, 1, 2)),
    selavy.CubeletSettings(base="Cubelets/cubelet"),
)


def selavy_products(settings: Settings, options: selavy.SelavyOutputSettings) -> Iterator[Product]:
    """Give the products asked for. Files that share a directory are one product."""
    directory = settings.output.directory
    saved = settings.sliding_box.saved if settings.sliding_box else None
    maps: dict[Path, dict[Quantity, str]] = defaultdict(dict)
    for quantity, name in options.box_maps.items():
        if (path := as_path(name, directory)) != saved:
            maps[path.parent][quantity] = path.name
    for number, (folder, names) in enumerate(maps.items()):
        paths = tuple(folder / name for name in names.values())
        target = Target(f"selavy-maps-{number}", paths, named_by_user=True)
        yield Product(target, partial(write_box_maps, names=names))

    kinds = [(kind, "") for kind in options.extractions]
    if options.hi_catalogue and options.hi_files:
        kinds += [(kind, id_start(options.id_base)) for kind in _WITH_CATALOGUE]
    folders: dict[Path, list[tuple[selavy.Extraction, str]]] = defaultdict(list)
    for kind, start in kinds:
        folders[as_path(kind.base, directory).parent].append((kind, start))
    for number, (folder, together) in enumerate(folders.items()):
        # A folder of its own is listed as one result; elsewhere the first base stands for them.
        own = folder.parent == directory and folder.name != ".." and not folder.is_symlink()
        path = folder if own else folder / f"{together[0][0].stems[0]}_ID.fits"
        target = Target(f"selavy-extracted-{number}", (path,), folder=own, named_by_user=True)
        yield Product(target, partial(extract, kinds=together, is_folder=own))

    if options.hi_catalogue:
        paths = tuple(as_path(options.hi_catalogue + end, directory) for end in (".xml", ".txt"))
        target = Target("selavy-hi-catalogue", paths, named_by_user=True)
        yield Product(target, partial(write_hi_catalogue, id_base=options.id_base))
