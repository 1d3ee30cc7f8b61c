"""Which writer makes each of Duchamp's files."""

from __future__ import annotations

from functools import partial

from chunkfinder.config.sections.output import DuchampFile, DuchampOutputSettings
from chunkfinder.output.duchamp import results
from chunkfinder.output.images.cubes import write_cube
from chunkfinder.output.images.mask import write_mask
from chunkfinder.output.images.moments import write_map
from chunkfinder.output.plots.files import write_field_plot, write_source_pages
from chunkfinder.output.product import Product, Write, from_views, on_driver
from chunkfinder.output.publish import Target
from chunkfinder.output.regions import write_regions
from chunkfinder.output.saved import write_sources
from chunkfinder.output.spectra import write_duchamp_spectra


def duchamp_products(options: DuchampOutputSettings) -> list[Product]:
    """Return the products asked for, with the results file last."""
    pages = partial(write_source_pages, individual=options.individual_spectra)
    writers: dict[DuchampFile, Write] = {
        "mask": partial(write_mask, axes="cube", ids=options.mask_ids),
        "moment_map": partial(write_map, kind="moment0"),
        "moment_mask": partial(write_map, kind="footprint"),
        "baseline": partial(write_cube, kind="baseline"),
        "smooth": partial(write_cube, kind="filtered"),
        "recon": partial(write_cube, kind="filtered"),
        "resid": partial(write_cube, kind="residual"),
        "text_spectra": write_duchamp_spectra,
        "spectra_plot": from_views(pages),
        "detection_plot": from_views(partial(write_field_plot, kind="detection")),
        "moment_plot": from_views(partial(write_field_plot, kind="moment")),
        "ds9": on_driver(partial(write_regions, format="ds9")),
        "casa": on_driver(partial(write_regions, format="casa")),
        "karma": on_driver(partial(write_regions, format="karma")),
        "binary_catalogue": on_driver(write_sources),
        "votable": on_driver(partial(results.write_votable, options=options)),
        "log": on_driver(partial(results.write_log, options=options)),
        "header": on_driver(partial(results.write_header, options=options)),
        "results": on_driver(partial(results.write_results, options=options)),
    }
    return [
        Product(
            Target(f"duchamp-{kind}", (options.files[kind],), named_by_user=True),
            write,
            draws=kind.endswith("_plot"),
        )
        for kind, write in writers.items()
        if kind in options.files
    ]
