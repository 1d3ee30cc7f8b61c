"""Which writer makes each of SoFiA's files, and under what name."""

from __future__ import annotations

from functools import partial

from chunkfinder.config.settings import Settings, SofiaOutputSettings
from chunkfinder.errors import InputError, warn
from chunkfinder.output.images.cubes import write_cube
from chunkfinder.output.images.mask import write_mask
from chunkfinder.output.images.moments import write_maps
from chunkfinder.output.images.raw_mask import write_raw_mask
from chunkfinder.output.plots.files import write_reliability_plot
from chunkfinder.output.product import Product, Write, on_driver
from chunkfinder.output.publish import Target
from chunkfinder.output.regions import write_regions
from chunkfinder.output.sofia import catalogue, diagnostics, images, sql


def sofia_products(settings: Settings, options: SofiaOutputSettings, base: str) -> list[Product]:
    """The products asked for, with the catalogue last."""
    asked = set[str](options.files)
    if "pv" in asked and "cubelets" not in asked:
        warn("output.sofia.files has pv, but the slices are among the cubelets. Add cubelets.")
    if "moments" in asked and options.version != "2.5":
        asked.add("snr")
    if (
        asked & {"cat_xml", "cat_ascii", "cat_sql", "cubelets"}
        and not settings.measure.survey_columns
    ):
        raise InputError(
            "SoFiA's catalogues and cubelets need its measurements: set measure.survey_columns "
            "to true, or take them out of output.sofia.files."
        )

    weigh = partial(images.sofia_weighting, options=options)

    def maps(**ends: str) -> tuple[Write, *tuple[str, ...]]:
        names = {kind: f"{base}_{end}" for kind, end in ends.items()}
        return partial(write_maps, names=names, weigh=weigh), *ends.values()

    writers: dict[str, tuple[Write, *tuple[str, ...]]] = {
        "mask": (partial(write_mask, axes="cube"), "mask.fits"),
        "mask_2d": maps(ids="mask-2d.fits"),
        "moments": maps(
            moment0="mom0.fits", moment1="mom1.fits", moment2="mom2.fits", channels="chan.fits"
        ),
        "snr": (partial(images.write_snr_map, options=options), "snr.fits"),
        "raw_mask": (partial(write_raw_mask, axes="cube", given=False), "mask-raw.fits"),
        "filtered": (partial(write_cube, kind="prepared", axes="cube"), "filtered.fits"),
        "cubelets": (partial(images.write_cubelets, options=options, base=base), "cubelets"),
        "karma": (on_driver(partial(write_regions, format="karma")), "cat.ann"),
        "flag_log": (on_driver(partial(diagnostics.write_flag_log, options=options)), "flags.log"),
        "diagnostic_plot": (on_driver(diagnostics.write_diagnostic_plot), "diagnostic.eps"),
    }
    if settings.scale_noise is not None and settings.scale_noise.method == "channel":
        writers["noise"] = on_driver(images.write_noise_spectrum), "noise.txt"
    elif settings.scale_noise is not None:
        writers["noise"] = partial(write_cube, kind="noise", axes="cube"), "noise.fits"
    if settings.reliability is not None:
        writers["reliability_plot"] = on_driver(write_reliability_plot), "rel.pdf"
        ends = {sign: f"rel_cat_{sign}.xml" for sign in ("neg", "pos")}
        names = {sign: f"{base}_{end}" for sign, end in ends.items()}
        write = on_driver(partial(diagnostics.write_candidates, names=names))
        writers["candidates"] = write, *ends.values()
    writers["log"] = partial(diagnostics.write_log, options=options), "logfile.log"
    writers["cat_sql"] = on_driver(partial(sql.write_sql, options=options)), "cat.sql"
    writers["cat_ascii"] = on_driver(partial(catalogue.write_text, options=options)), "cat.txt"
    writers["cat_xml"] = on_driver(partial(catalogue.write_xml, options=options)), "cat.xml"

    products = []
    for kind, (writer, *suffixes) in writers.items():
        if kind in asked:
            paths = tuple(settings.output.directory / f"{base}_{end}" for end in suffixes)
            target = Target(f"sofia-{kind}", paths, kind == "cubelets", named_by_user=True)
            products.append(Product(target, writer, draws=kind.endswith("_plot")))
    return products
