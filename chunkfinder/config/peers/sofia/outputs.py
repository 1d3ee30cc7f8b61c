"""The SoFiA parameters that decide what is measured and written."""

import os
import re

from chunkfinder.config.peers.sofia.keys import DEFAULTS, NEWER
from chunkfinder.config.peers.sofia.values import SofiaParameters

_FILES = {
    "cat_ascii": "output.writeCatASCII", "cat_xml": "output.writeCatXML",
    "cat_sql": "output.writeCatSQL", "mask": "output.writeMask", "mask_2d": "output.writeMask2d",
    "raw_mask": "output.writeRawMask", "filtered": "output.writeFiltered",
    "noise": "output.writeNoise", "moments": "output.writeMoments",
    "cubelets": "output.writeCubelets", "pv": "output.writePV", "karma": "output.writeKarma",
    "flag_log": "flag.log", "reliability_plot": "reliability.plot",
    "candidates": "reliability.debug", "log": "output.writeLogFile",
    "diagnostic_plot": "output.writeDiagnosticPlot",
}  # fmt: skip
_NEEDS = {
    "pv": "output.writeCubelets",
    "noise": "scaleNoise.enable",
    "reliability_plot": "reliability.enable",
    "candidates": "reliability.enable",
}
_BEFORE_LINKING = ("raw_mask", "filtered", "noise", "flag_log", "log")


def translate_outputs(given: SofiaParameters, newer: bool, cube: str) -> None:
    """Fill in measure and output. With `newer`, the files are those of SoFiA 2.7."""
    given.set("measure", {"sort": "-last_voxel", "survey_columns": True})
    given.set("measure.physical", given.on("parameter.physical"))
    given.set("measure.name_prefix", given.text("parameter.prefix") or None, "parameter.prefix")
    if not given.on("parameter.enable"):
        given.note("parameter.enable", "has no effect here: sources are always measured")
    for name in ("pipeline.verbose", "output.showPreviewImage", "reliability.plotExtra"):
        if given.on(name):
            given.note(name, "has no effect here")
    if given.text("output.dataFormat").lower() not in ("", "fits"):
        given.note("output.dataFormat", "has no effect here: images are written as FITS")

    directory = given.text("output.directory") or os.path.dirname(cube.rstrip("/")) or "."
    given.set("output.directory", directory, "output.directory")
    given.set("output.products", [])
    given.set("output.overwrite", given.on("output.overwrite"))
    given.copy_numbers("output", moment_snr="output.thresholdMom12")
    for axes in ("XY", "Z"):
        name = f"output.marginCubelets{axes}"
        name = name if name in given.given else "output.marginCubelets"
        given.set(f"output.cubelet_margin_{axes.lower()}", given.number(name, 0), name)

    if base := re.sub(r"(?<=.)\.fits$", "", given.text("output.filename")):
        given.set("output.sofia.base", base, "output.filename")
    given.set("output.sofia.version", "2.7" if newer else "2.5")
    if (margin := given.number("output.marginAperSpec")) >= 0:
        given.set("output.sofia.aperture_margin", margin, "output.marginAperSpec")
    given.set("output.sofia.offset", given.on("parameter.offset"))
    given.set("output.sofia.wcs", given.on("parameter.wcs"))
    given.set("output.sofia.files", _files(given, newer))
    recorded = DEFAULTS | NEWER if newer else DEFAULTS
    given.set("output.sofia.parameters", {name: given.text(name) for name in recorded})


def _files(given: SofiaParameters, newer: bool) -> list[str]:
    files = [k for k, name in _FILES.items() if (newer or name in DEFAULTS) and given.on(name)]
    for kind, needed in _NEEDS.items():
        if kind in files and not given.on(needed):
            if DEFAULTS[_FILES[kind]] == "false":
                given.note(_FILES[kind], f"has no effect without {needed}")
            files.remove(kind)
    if not given.on("linker.enable"):
        given.note("linker.enable", "is false, so no catalogue or source mask is written")
        return [kind for kind in files if kind in _BEFORE_LINKING]
    return files
