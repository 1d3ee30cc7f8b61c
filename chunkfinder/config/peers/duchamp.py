"""Duchamp parameter files: one ``name value`` a line."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers.parameters import Entry, Parameters, parse_defaults, value_text

DEFAULTS = parse_defaults("""
    imageFile flagSubsection=false subsection flagTrim=false flaggedChannels flagNegative=false
    newFluxUnits spectralType spectralUnits restFrequency beamArea beamFWHM
    flagReconExists=false reconFile flagSmoothExists=false smoothFile usePrevious=false objectList
    flagBaseline=false baselineType=atrous baselineBoxWidth=51
    flagSmooth=false smoothType=spectral hanningWidth=5 kernMaj=3 kernMin kernPA=0
    smoothEdgeMethod=equal spatialSmoothCutoff=1e-10
    flagATrous=false reconDim=1 scaleMin=1 scaleMax=0 snrRecon=4 reconConvergence=0.005 filterCode=1
    flagStatSec=false StatSec flagRobustStats=true
    snrCut=5 threshold flagFDR=false alphaFDR=0.01 FDRnumCorChan=2
    flagGrowth=false growthCut=3 growthThreshold
    searchType=spatial flagAdjacent=true threshSpatial=3 threshVelocity=7
    minPix=2 minChannels=3 minVoxels=4 maxPix maxChannels maxVoxels
    flagRejectBeforeMerge=false flagTwoStageMerging=true
    pixelCentre=centroid sortingParam=vel precFlux=3 precVel=3 precSNR=2
    outFile=duchamp-Results.txt flagSeparateHeader=false headerFile=duchamp-Results.hdr
    flagLog=false logFile=duchamp-Logfile.txt flagVOT=false votFile=duchamp-Results.xml
    flagWriteBinaryCatalogue=true binaryCatalogue=duchamp-Catalogue.dpc
    flagKarma=false karmaFile=duchamp-Results.ann flagDS9=false ds9File=duchamp-Results.reg
    flagCasa=false casaFile=duchamp-Results.crf annotationType=borders
    flagPlotSpectra=true spectraFile=duchamp-Spectra.ps flagPlotIndividualSpectra=false
    flagTextSpectra=false spectraTextFile=duchamp-Spectra.txt spectralMethod=peak
    flagMaps=true detectionMap=duchamp-DetectionMap.ps momentMap=duchamp-MomentMap.ps
    drawBorders=true drawBlankEdges=true flagXOutput=true verbose=true
    flagOutputMask=false fileOutputMask flagMaskWithObjectNum=false
    flagOutputMomentMap=false fileOutputMomentMap flagOutputMomentMask=false fileOutputMomentMask
    flagOutputBaseline=false fileOutputBaseline flagOutputSmooth=false fileOutputSmooth
    flagOutputRecon=false fileOutputRecon flagOutputResid=false fileOutputResid
    blankPixValue flagMW=false minMW maxMW
""")
OLD_NAMES = {"flagBlankPix": "flagTrim", "beamSize": "beamArea"}

_KERNELS = {"1": "b3spline", "2": "triangle", "3": "haar"}
_SORT_KEYS = {
    "xvalue": "x", "yvalue": "y", "zvalue": "z", "ra": "longitude", "dec": "latitude",
    "vel": "spectral", "w50": "w50", "iflux": "flux_integrated", "pflux": "flux_peak",
    "snr": "snr_peak",
}  # fmt: skip
# For each kind of output: the parameter that asks for it, and the one that names it.
_FILES = {
    "header": ("flagSeparateHeader", "headerFile"),
    "log": ("flagLog", "logFile"),
    "binary_catalogue": ("flagWriteBinaryCatalogue", "binaryCatalogue"),
    "votable": ("flagVOT", "votFile"),
    "karma": ("flagKarma", "karmaFile"),
    "ds9": ("flagDS9", "ds9File"),
    "casa": ("flagCasa", "casaFile"),
    "text_spectra": ("flagTextSpectra", "spectraTextFile"),
    "spectra_plot": ("flagPlotSpectra", "spectraFile"),
    "detection_plot": ("flagMaps", "detectionMap"),
    "moment_plot": ("flagMaps", "momentMap"),
    "mask": ("flagOutputMask", "fileOutputMask"),
    "moment_map": ("flagOutputMomentMap", "fileOutputMomentMap"),
    "moment_mask": ("flagOutputMomentMask", "fileOutputMomentMask"),
    "baseline": ("flagOutputBaseline", "fileOutputBaseline"),
    "smooth": ("flagOutputSmooth", "fileOutputSmooth"),
    "recon": ("flagOutputRecon", "fileOutputRecon"),
    "resid": ("flagOutputResid", "fileOutputResid"),
}
_LABELS = {"mask": "MASK", "moment_map": "MOM0", "moment_mask": "MOM0MASK", "baseline": "BASE"}
_LOWER_NAMES = {name.lower() for name in (*DEFAULTS, *OLD_NAMES)}
_NAMES_A_FILE = re.compile(r"file|Map$|^binaryCatalogue$", re.IGNORECASE)


def is_duchamp_line(line: str) -> bool:
    """Whether a line that is not blank begins with one of Duchamp's names."""
    name, *rest = line.split(maxsplit=1)
    return name.lower() in _LOWER_NAMES and not "".join(rest).startswith(":")


def read_duchamp(path: Path, text: str, overrides: Mapping[str, Any]) -> Draft:
    """Translate a file. The overrides are not applied, but they decide default file names."""
    reader = DuchampReader(path, overrides)
    reader.read(_entries(text), OLD_NAMES)
    reader.translate()
    return reader.draft


def _entries(text: str) -> Iterator[Entry]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith(("#", "//")):
            name, *rest = line.split(maxsplit=1)
            # A file's name may hold a #, and Duchamp's own example calls an unset unit no-default.
            is_file = _NAMES_A_FILE.search(name) and not name.lower().startswith("flag")
            value = value_text("".join(rest), r"(?:^|\s)#|\s//\s" if is_file else r"#|//|!")
            yield Entry(number, name, "" if value == "no-default" else value)


class DuchampReader(Parameters):
    """Translates the parameters of Duchamp, or of a program that is built on it."""

    def __init__(
        self,
        path: Path,
        overrides: Mapping[str, Any],
        program: str = "Duchamp",
        defaults: Mapping[str, str] = DEFAULTS,
    ) -> None:
        super().__init__(path, program, defaults)
        self.overrides = overrides

    def on(self, name: str) -> bool:
        return bool(self.choice(name, {"true": True, "false": False, "1": True, "0": False}))

    def translate(self) -> None:
        if self.on("usePrevious"):
            raise self.refusal(
                "usePrevious",
                "is not supported. Set it to false: a second run reuses the first one's search",
            )
        self._input()
        self._baseline()
        if self.on("flagATrous"):
            self._wavelet()
        elif self.on("flagSmooth"):
            self._smoothing()
        self._threshold()
        self._objects()
        self._output()
        for name in ("flagXOutput", "verbose"):
            if self.on(name):
                self.note(name, "has no effect here")
        if self.on("flagMW"):
            self.note("flagMW", "has no effect, as in Duchamp 1.6; use flaggedChannels")
        for name in ("blankPixValue", "minMW", "maxMW"):
            self.note(name, "has no effect, as in Duchamp 1.6")
        self.note("objectList", "has no effect without usePrevious")

    def _input(self) -> None:
        self.copy(
            "input",
            path="imageFile",
            flagged_channels="flaggedChannels",
            flux_unit="newFluxUnits",
            spectral_type="spectralType",
            spectral_unit="spectralUnits",
        )
        self.copy_positive("input", beam_area="beamArea", beam_fwhm="beamFWHM")
        if not re.fullmatch(r"-[0-9.]+|0\.?0*", self.text("restFrequency")):
            self.copy("input", rest_frequency="restFrequency")
        self.set("input.blank_flagged", False)
        self.set("input.pixel_scale", "nominal")
        self.set("input.trim", self.on("flagTrim"))
        self.set("input.negate", self.on("flagNegative"))
        self.set("statistics.robust", self.on("flagRobustStats"))
        for section, flag, name in (
            ("input", "flagSubsection", "subsection"),
            ("statistics", "flagStatSec", "StatSec"),
        ):
            if self.on(flag):
                self.copy(section, region=name)
            elif self.text(name) and flag not in self.given:
                self.note(name, f"has no effect unless {flag} is true")

    def _baseline(self) -> None:
        if self.on("flagBaseline"):
            method = self.choice("baselineType", {"atrous": "wavelet", "median": "median"})
            self.set("baseline.method", method)
            self.set("baseline.kernel", self.choice("filterCode", _KERNELS))
            self.copy("baseline", width="baselineBoxWidth")

    def _wavelet(self) -> None:
        if self.on("flagSmooth"):
            self.note("flagSmooth", "has no effect when flagATrous is true")
        self.set("filter.method", "wavelet")
        self.set("filter.kernel", self.choice("filterCode", _KERNELS))
        self.copy("filter", dimensions="reconDim", snr="snrRecon", convergence="reconConvergence")
        self.copy_positive("filter", min_scale="scaleMin", max_scale="scaleMax")
        self._saved_filter("flagReconExists", "reconFile", "recon")

    def _smoothing(self) -> None:
        method = self.choice("smoothType", {"spectral": "hanning", "spatial": "gaussian"})
        self.set("filter.method", method)
        if method == "hanning":
            self.copy("filter", width="hanningWidth")
        else:
            self.copy("filter", fwhm="kernMaj", angle="kernPA", cutoff="spatialSmoothCutoff")
            self.copy_positive("filter", fwhm_minor="kernMin")
            self.copy_words("filter", edges="smoothEdgeMethod")
        self._saved_filter("flagSmoothExists", "smoothFile", "smooth")

    def _saved_filter(self, flag: str, name: str, kind: str) -> None:
        if self.on(flag):
            saved = self.text(name) or self._default_name(kind)
            if os.path.exists(os.path.expanduser(saved)):
                self.set("input.filtered", saved, name)
            else:
                self.note(flag, f"is true, but there is no {saved}; the filter is run instead")

    def _threshold(self) -> None:
        self.copy("threshold", correlated_channels="FDRnumCorChan")
        if self.text("threshold"):
            self.copy("threshold", flux="threshold")
            if self.on("flagFDR"):
                self.note("flagFDR", "has no effect when threshold is given")
            self.note("snrCut", "has no effect when threshold is given")
        elif self.on("flagFDR"):
            self.copy("threshold", fdr="alphaFDR")
        else:
            self.copy("threshold", snr="snrCut")
        if not self.on("flagGrowth"):
            return
        if self.text("growthThreshold"):
            self.copy("grow", flux="growthThreshold")
        elif self.text("threshold"):
            self.note("flagGrowth", "has no effect with threshold, unless growthThreshold is given")
        else:
            self.copy("grow", snr="growthCut")

    def _objects(self) -> None:
        self.copy_words("merge", search="searchType")
        self.set("merge.channels", math.floor(self.number("threshVelocity")), "threshVelocity")
        if not self.on("flagAdjacent"):
            self.set("merge.spatial", self.number("threshSpatial"), "threshSpatial")
        self.copy("reject", min_pixels="minPix", min_channels="minChannels", min_voxels="minVoxels")
        self.copy_positive(
            "reject", max_pixels="maxPix", max_channels="maxChannels", max_voxels="maxVoxels"
        )
        if self.on("flagRejectBeforeMerge"):
            whole = self.on("flagTwoStageMerging")
            self.set("reject.when", "before_growth" if whole else "before_merging")
        self.copy_words("measure", centre="pixelCentre")
        reverse = {f"-{theirs}": f"-{ours}" for theirs, ours in _SORT_KEYS.items()}
        self.set("measure.sort", self.choice("sortingParam", _SORT_KEYS | reverse))

    def _output(self) -> None:
        self.set("output.directory", ".")
        self.set("output.products", [])
        section = "output.duchamp"
        self.copy(
            section,
            precision_flux="precFlux",
            precision_velocity="precVel",
            precision_snr="precSNR",
        )
        self.copy_words(section, spectral_method="spectralMethod", annotation="annotationType")
        self.set(f"{section}.mask_ids", self.on("flagMaskWithObjectNum"))
        self.set(f"{section}.individual_spectra", self.on("flagPlotIndividualSpectra"))
        self.set(f"{section}.draw_borders", self.on("drawBorders"))
        self.set(f"{section}.draw_blank_edges", self.on("drawBlankEdges"))
        self.set(f"{section}.parameters", {name: self.text(name) for name in self.given})
        self.copy(f"{section}.files", results="outFile")
        for kind, (flag, name) in _FILES.items():
            if self.on(flag) and self._can_write(kind, flag):
                file = self.text(name) or self.defaults[name] or self._default_name(kind)
                if kind.endswith("_plot"):
                    file = re.sub(r"(\.e?ps|\.pdf)?(/v?c?ps)?$", "", file, flags=re.I) + ".pdf"
                self.set(f"{section}.files.{kind}", file, name)

    def _can_write(self, kind: str, flag: str) -> bool:
        wavelet = self.on("flagATrous")
        needed, made = {
            "baseline": ("flagBaseline", self.on("flagBaseline")),
            "smooth": ("flagSmooth (and no flagATrous)", self.on("flagSmooth") and not wavelet),
            "recon": ("flagATrous", wavelet),
            "resid": ("flagATrous", wavelet),
        }.get(kind, ("", True))
        if not made:
            self.note(flag, f"has no effect without {needed}")
        elif kind in ("smooth", "recon") and ("input", "filtered") in self.draft.origins:
            self.note(flag, "has no effect when the filtered cube is read from a file")
            return False
        return made

    def _default_name(self, kind: str) -> str:
        """Duchamp's name for a FITS product: beside the input, and telling how it was made."""
        cropped = "sub." if self.on("flagSubsection") else ""
        label = _LABELS.get(kind) or cropped + self._filter_label(kind)
        image = str(self.overrides.get("input.path") or self.text("imageFile") or "image")
        if "output.directory" in self.overrides:
            image = os.path.basename(image)
        stem = re.sub(
            r"(\.(fits?|fts))?(\.gz|\.fz)?(\[\w+\])?$", "", image.rstrip("/"), flags=re.IGNORECASE
        )
        return f"{stem}.{label}.fits"

    def _filter_label(self, kind: str) -> str:
        def numbers(*names: str) -> str:
            return "-".join(f"{self.number(name):g}" for name in names)

        if kind != "smooth":
            names = ("reconDim", "filterCode", "snrRecon", "scaleMin", "scaleMax")
            return f"{kind.upper()}-{numbers(*names, 'reconConvergence')}"
        if self.text("smoothType").lower() == "spectral":
            return f"SMOOTH-1D-{numbers('hanningWidth')}"
        minor = "kernMin" if self.text("kernMin") and self.number("kernMin") > 0 else "kernMaj"
        edges = self.text("smoothEdgeMethod")[:1].upper()
        depth = -math.log10(max(self.number("spatialSmoothCutoff"), 1e-300))
        return f"SMOOTH-2D-{numbers('kernMaj', minor, 'kernPA')}-{edges}-{depth:g}"
