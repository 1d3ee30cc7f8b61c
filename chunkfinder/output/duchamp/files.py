"""Which writer makes each of Duchamp's files."""

from __future__ import annotations

from chunkfinder.config.settings import DuchampOutputSettings
from chunkfinder.output import product
from chunkfinder.output.product import Maker, Product, lazy, on_driver
from chunkfinder.output.publish import Target


def duchamp_products(options: DuchampOutputSettings) -> list[Product]:
    """The products asked for, with the results file last."""
    makers = {
        "mask": product.mask(axes="cube", ids=options.mask_ids),
        "moment_map": product.maps("images.moments:write_map", kind="moment0"),
        "moment_mask": product.maps("images.moments:write_map", kind="footprint"),
        "baseline": product.volume("baseline"),
        "smooth": product.volume("filtered"),
        "recon": product.volume("filtered"),
        "resid": product.volume("residual"),
        "text_spectra": product.spectra("write_duchamp_spectra"),
        "spectra_plot": product.plots("write_source_pages", individual=options.individual_spectra),
        "detection_plot": _field_plot("detection"),
        "moment_plot": _field_plot("moment"),
        **{kind: product.regions(kind) for kind in ("ds9", "casa", "karma")},
        "binary_catalogue": on_driver("saved:write_sources"),
        **{
            kind: on_driver(f"duchamp.results:write_{kind}", options=options)
            for kind in ("votable", "log", "header", "results")
        },
    }
    paths = {str(kind): path for kind, path in options.files.items()}
    return [
        Product(Target(f"duchamp-{kind}", (paths[kind],), named_by_user=True), maker)
        for kind, maker in makers.items()
        if kind in paths
    ]


def _field_plot(kind: str) -> Maker:
    write = lazy("plots.files:write_map")
    return Maker(
        lambda findings, path, engine: write(findings, path, kind, engine),
        lazy("plots.files:plan_plots"),
    )
