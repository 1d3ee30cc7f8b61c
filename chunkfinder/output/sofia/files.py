"""Which writer makes each of SoFiA's files, and under what name."""

from __future__ import annotations

from chunkfinder.config.settings import Settings, SofiaOutputSettings
from chunkfinder.errors import InputError
from chunkfinder.output import product
from chunkfinder.output.product import Maker, Product, on_driver
from chunkfinder.output.publish import Target


def sofia_products(settings: Settings, options: SofiaOutputSettings, base: str) -> list[Product]:
    """The products asked for, with the catalogue last."""
    asked = set[str](options.files)
    if asked & {"cat_xml", "cat_ascii", "cubelets"} and not settings.measure.survey_columns:
        raise InputError(
            "SoFiA's catalogues and cubelets need its measurements: set measure.survey_columns "
            "to true, or take them out of output.sofia.files."
        )

    def maps(**ends: str) -> tuple[Maker, *tuple[str, ...]]:
        names = {kind: f"{base}_{end}" for kind, end in ends.items()}
        return product.maps(
            "sofia.images:write_moments", options=options, names=names
        ), *ends.values()

    makers: dict[str, tuple[Maker, *tuple[str, ...]]] = {
        "mask": (product.mask(axes="cube"), "mask.fits"),
        "mask_2d": maps(ids="mask-2d.fits"),
        "moments": maps(
            moment0="mom0.fits", moment1="mom1.fits", moment2="mom2.fits", channels="chan.fits"
        ),
        "raw_mask": (product.raw_mask(axes="cube"), "mask-raw.fits"),
        "filtered": (product.volume("prepared", "cube"), "filtered.fits"),
        "cubelets": (
            product.cubelets("sofia.images:write_cubelets", options=options, base=base),
            "cubelets",
        ),
        "karma": (product.regions("karma"), "cat.ann"),
    }
    if settings.scale_noise is not None and settings.scale_noise.method == "channel":
        makers["noise"] = on_driver("sofia.images:write_noise_spectrum"), "noise.txt"
    elif settings.scale_noise is not None:
        makers["noise"] = product.volume("noise", "cube"), "noise.fits"
    if settings.reliability is not None:
        plot = on_driver("plots.files:write_reliability_plot")._replace(draws=True)
        makers["reliability_plot"] = plot, "rel.pdf"
    makers["cat_ascii"] = on_driver("sofia.catalogue:write_text", options=options), "cat.txt"
    makers["cat_xml"] = on_driver("sofia.catalogue:write_xml", options=options), "cat.xml"

    products = []
    for kind, (maker, *ends) in makers.items():
        if kind in asked:
            paths = tuple(settings.output.directory / f"{base}_{end}" for end in ends)
            target = Target(f"sofia-{kind}", paths, kind == "cubelets", named_by_user=True)
            products.append(Product(target, maker))
    return products
