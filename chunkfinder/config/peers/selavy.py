"""Selavy's parsets. Selavy is built on Duchamp, and most of its keys are Duchamp's."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers import duchamp
from chunkfinder.config.peers.parameters import Entry, parse_defaults
from chunkfinder.config.peers.parset import selavy_entries, unquoted, vector
from chunkfinder.config.sections.values import NUMBER
from chunkfinder.errors import warn

_MAPS = {
    "snr": "SNRimageName", "noise": "NoiseImageName", "middle": "AverageImageName",
    "threshold": "ThresholdImageName", "sum": "BoxSumImageName",
}  # fmt: skip
# For each of our sections: Selavy's switch, and its name for the start of the files' names.
_EXTRACTIONS = {
    "spectra": ("extractSpectra", "spectralOutputBase"),
    "noise_spectra": ("extractNoiseSpectra", "spectralOutputBase"),
    "moments": ("extractMomentMap", "momentOutputBase"),
    "cubelets": ("extractCubelet", "cubeletOutputBase"),
}
DEFAULTS = duchamp.DEFAULTS | parse_defaults("""
    outFile=selavy-results.txt headerFile=selavy-results.hdr votFile=selavy-results.xml
    karmaFile=selavy-results.ann ds9File=selavy-results.reg casaFile=selavy-results.crf
    logFile=selavy-Logfile.txt binaryCatalogue=selavy-catalogue.dpc
    flagVOT=true flagWriteBinaryCatalogue=false flagPlotSpectra=false flagMaps=false sortingParam=ra
    sourceIdBase sbid imageHistory HiEmissionCatalogue=false HiEmissionCatalogue.writeSpectra=true
    Weights.weightsImage Weights.weightsCutoff=-1 Weights.weightsCutoffType=zero
    Weights.scaleByWeights=false WeightScaling=false
    VariableThreshold=false VariableThreshold.boxSize=50 VariableThreshold.reuse=false
    VariableThreshold.imagetype=fits
    extractSpectra.useDetectedPixels=false extractSpectra.spectralBoxWidth=5 extractSpectra.beamLog
    extractSpectra.scaleSpectraByBeam=true extractNoiseSpectra.noiseArea=50
    extractMomentMap.moments=[0] extractMomentMap.padSize=5 extractCubelet.padSize=[5,5]
    Fitter.doFit=false optimiseMask=false recon2D1D=false thresholdPerWorker=false
""")  # fmt: skip
DEFAULTS |= {f"VariableThreshold.{name}": "" for name in _MAPS.values()}
for _switch, _base in _EXTRACTIONS.values():
    DEFAULTS |= {_switch: "false", f"{_switch}.spectralCube": "", f"{_switch}.{_base}": ""}
_OTHER_NAMES = duchamp.OLD_NAMES | {"image": "imageFile", "resultsFile": "outFile"}

_TILING = re.compile("(nsub|overlap)[xyz]|subimageAnnotationFile", re.IGNORECASE)
# Details of steps that are not provided, and the choice of a library or of a format to read.
_VOID = re.compile(
    r"(Fitter|optimiseMask|recon2D1D|WeightScaling)\..*|fit\w+File|useCASAforFITS|imagetype",
    re.IGNORECASE,
)
_IGNORED_SWITCHES = (
    "flagFDR", "flagBaseline", "flagTrim", "flagReconExists", "flagSmoothExists", "flagMaps",
    "flagPlotSpectra", "flagPlotIndividualSpectra",
)  # fmt: skip
_OUTPUT = "output.selavy"


def read_selavy(path: Path, text: str, overrides: Mapping[str, Any]) -> Draft:
    """Translate a parset. The overrides are not applied, but they decide where files are."""
    reader = _Reader(path, overrides, "Selavy", DEFAULTS)
    reader.read(_with_effect(path, selavy_entries(path, text)), _OTHER_NAMES, strict=False)
    reader.translate()
    return reader.draft


def _with_effect(path: Path, entries: Iterable[Entry]) -> Iterator[Entry]:
    """Pass on the entries that may matter, and note the others in two messages."""
    tiling: dict[str, None] = {}
    void: dict[str, None] = {}
    for entry in entries:
        if _TILING.fullmatch(entry.name):
            tiling[entry.name] = None
        elif _VOID.fullmatch(entry.name) and entry.name.lower() != "fitter.dofit":
            void[entry.name[:80]] = None
        else:
            yield entry
    if tiling:
        named = ", ".join(list(tiling)[:20])
        warn(f"{path}: the cube is searched whole, so tiling has no effect ({named}).")
    if void:
        warn(f"{path}: these keys have no effect here: {', '.join(list(void)[:50])}.")


class _Reader(duchamp.DuchampReader):
    def text(self, name: str) -> str:
        if name == "flaggedChannels":
            return ",".join(self._vector(name))
        return unquoted(super().text(name))

    def on(self, name: str) -> bool:
        first = self.text(name)[:1].lower()
        if not first or first not in "ty1fn0":
            raise self.refusal(name, f"must be true or false; found {self.text(name)[:80]!r}")
        return first in "ty1"

    def translate(self) -> None:
        self._not_provided()
        self._one_method()
        super().translate()
        if self.text("spectralUnits") and not self.text("spectralType"):
            self.set("input.spectral_type", "auto", "spectralUnits")
        self._weights()
        if self.on("VariableThreshold"):
            self._sliding_box()
        self._own_files()

    def _vector(self, name: str) -> list[str]:
        text = super().text(name)
        if text.startswith("[") and not text.endswith("]"):
            raise self.refusal(name, f"must end with ], as in [a, b]; it ends {text[-40:]!r}")
        return vector(text)

    def _drop(self, name: str, remark: str) -> None:
        """Say why a key has no effect, and go on as if it were not there."""
        self.note(name, remark)
        self.given.pop(name, None)

    def _drop_if_on(self, names: Iterable[str], remark: str) -> None:
        for name in filter(self.on, names):
            self._drop(name, remark)

    def _not_provided(self) -> None:
        self._drop_if_on(_IGNORED_SWITCHES, "has no effect, as in Selavy")
        self._drop("newFluxUnits", "has no effect, as in Selavy")
        self._drop_if_on(
            ["WeightScaling"], "has no effect, as in Selavy; see Weights.scaleByWeights"
        )
        self._drop_if_on(["thresholdPerWorker"], "has no effect, as there are no tiles")
        self._drop_if_on(
            ["Fitter.doFit"],
            "asks for continuum fitting, which is not provided. The search goes on without it",
        )
        if self.on("VariableThreshold"):
            self._drop_if_on(["recon2D1D"], "has no effect with VariableThreshold, as in Selavy")
        if self.on("recon2D1D"):
            raise self.refusal("recon2D1D", "is not provided. Set it to false, or use flagATrous")
        if self.on("optimiseMask"):
            raise self.refusal(
                "optimiseMask", "is not provided. Set it to false, or use flagGrowth"
            )

    def _one_method(self) -> None:
        """The sliding box, or else a weighted search, takes the place of any filter."""
        for method in filter(self.on, ("VariableThreshold", "Weights.scaleByWeights")):
            rivals = ("flagATrous", "flagSmooth", "Weights.scaleByWeights")
            self._drop_if_on(
                [name for name in rivals if name != method],
                f"has no effect with {method}, as in Selavy",
            )

    def _threshold(self) -> None:
        sliding = self.on("VariableThreshold")
        if sliding:
            self._drop("threshold", "has no effect with VariableThreshold, which uses snrCut")
            self._drop_if_on(["flagStatSec"], "has no effect with VariableThreshold")
            self.draft.values.get("statistics", {}).pop("region", None)
        if self.on("flagGrowth") and self._growth_is_snr():
            self.note(
                "growthThreshold",
                "is read as a signal-to-noise ratio, as the ASKAP pipeline means it. Write "
                "growthCut for that, or give a flux with its unit",
            )
            self.given["growthCut"] = self.given.pop("growthThreshold")
        elif sliding:
            self._drop("growthThreshold", "has no effect with VariableThreshold; use growthCut")
        super()._threshold()

    def _growth_is_snr(self) -> bool:
        if self.text("threshold") or "growthCut" in self.given:
            return False
        level = self.text("growthThreshold")
        return bool(re.fullmatch(NUMBER, level)) and 1 <= float(level) <= self.number("snrCut")

    def _weights(self) -> None:
        image, cutoff = "Weights.weightsImage", "Weights.weightsCutoff"
        cuts = bool(self.text(cutoff)) and self.number(cutoff) > 0
        scales = self.on("Weights.scaleByWeights")
        if not self.text(image):
            for name in [cutoff] * cuts + ["Weights.scaleByWeights"] * scales:
                self.note(name, f"has no effect without {image}")
            return
        if cuts:
            self.copy("weight_cutoff", weights=image, fraction=cutoff)
            self.copy_words("weight_cutoff", fill="Weights.weightsCutoffType")
            zeros = self.text("Weights.weightsCutoffType").lower() == "zero"
            if zeros and not (self.on("VariableThreshold") or self.text("threshold")):
                self.note(
                    cutoff,
                    "puts zeros in the statistics, as in Selavy, which lowers the threshold. "
                    "Weights.weightsCutoffType = blank leaves them out",
                )
        if scales:
            self.copy("threshold", weights=image)
        elif not cuts:
            self.note(image, f"has no effect without {cutoff} or Weights.scaleByWeights")

    def _sliding_box(self) -> None:
        self.copy("sliding_box", half_width="VariableThreshold.boxSize")
        axes = self.choice("searchType", {"spatial": "sky", "spectral": "spectrum"})
        self.set("sliding_box.axes", axes, "searchType")
        self.set("sliding_box.edges", "skip")
        if self.choice("VariableThreshold.imagetype", {"fits": False, "casa": True}):
            self.note("VariableThreshold.imagetype", "has no effect: the maps are written as FITS")
        for kind, key in _MAPS.items():
            if not (given := self.text(name := f"VariableThreshold.{key}")):
                continue
            file = given.removesuffix(".fits") + ".fits"
            self.set(f"{_OUTPUT}.box_maps.{kind}", file, name)
            directory = str(self.overrides.get("output.directory") or "")
            saved = os.path.join(os.path.expanduser(directory), os.path.expanduser(file))
            if kind == "snr" and self.on("VariableThreshold.reuse") and os.path.exists(saved):
                self.set("sliding_box.saved", saved, name)
                self.note(
                    "VariableThreshold.reuse",
                    f"is true, so the S/N is read from {saved}. Delete that file if the cube, the "
                    "weights or the box have changed",
                )

    def _own_files(self) -> None:
        if self.on("HiEmissionCatalogue"):
            name = self.text("outFile").removesuffix(".txt") + ".hiobjects"
            self.set(f"{_OUTPUT}.hi_catalogue", name, "outFile")
            self.set(f"{_OUTPUT}.hi_files", self.on("HiEmissionCatalogue.writeSpectra"))
        if self.text("sourceIdBase"):
            self.copy(_OUTPUT, id_base="sourceIdBase")
        elif self.text("sbid"):
            self.set(f"{_OUTPUT}.id_base", "SB" + self.text("sbid").removeprefix("SB"), "sbid")
        self.set(f"{_OUTPUT}.history", self._vector("imageHistory"), "imageHistory")
        for kind, (switch, base) in _EXTRACTIONS.items():
            if self.on(switch):
                self._extraction(f"{_OUTPUT}.{kind}", switch, base)

    def _extraction(self, section: str, switch: str, base: str) -> None:
        self.set(section, {}, switch)
        self.copy(section, base=f"{switch}.{base}")
        cubes = self._vector(name := f"{switch}.spectralCube")
        if len(cubes) > 1:
            raise self.refusal(name, "names several cubes. Give one: only one plane is extracted")
        if cubes:
            self.set(f"{section}.cube", cubes[0], name)
        if switch == "extractSpectra":
            self.copy(section, box_width=f"{switch}.spectralBoxWidth", beam_log=f"{switch}.beamLog")
            self.set(f"{section}.footprint", self.on(f"{switch}.useDetectedPixels"))
            self.set(f"{section}.divide_by_beam", self.on(f"{switch}.scaleSpectraByBeam"))
        elif switch == "extractNoiseSpectra":
            self.copy(section, area=f"{switch}.noiseArea")
        elif switch == "extractMomentMap":
            self.set(f"{section}.orders", self._vector(f"{switch}.moments"), f"{switch}.moments")
            self.copy(section, margin=f"{switch}.padSize")
        else:
            margins = self._vector(name := f"{switch}.padSize")
            if len(margins) not in (1, 2):
                raise self.refusal(name, "must be [pixels, channels], or one number for both")
            self.set(f"{section}.margin_xy", margins[0], name)
            self.set(f"{section}.margin_z", margins[-1], name)
