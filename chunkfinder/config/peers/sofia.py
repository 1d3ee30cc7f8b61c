"""SoFiA 2 parameter files: one ``group.key = value`` a line."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers.parameters import Entry, Parameters, parse_defaults, value_text
from chunkfinder.errors import InputError

_NOISE = "statistic=mad fluxRange=negative"
_GRID = "windowZ=15 gridXY=0 gridZ=0 interpolate=false"
_GROUPS = {
    "pipeline": "verbose=false pedantic=true threads=0",
    "input": "data region gain noise weights mask invert=false",
    "flag": "region catalog radius=5 auto=false threshold=5.0 log=false",
    "contsub": "enable=false order=0 threshold=2.0 shift=4 padding=3",
    "scaleNoise": f"enable=false mode=spectral {_NOISE} windowXY=25 {_GRID} scfind=false",
    "rippleFilter": f"enable=false statistic=median windowXY=31 {_GRID}",
    "scfind": f"""enable=true kernelsXY=0,3,6 kernelsZ=0,3,7,15 threshold=5.0 replacement=2.0
        {_NOISE}""",
    "threshold": f"enable=false threshold=5.0 mode=relative {_NOISE}",
    "linker": """enable=true radiusXY=1 radiusZ=1 minSizeXY=5 minSizeZ=5 maxSizeXY=0 maxSizeZ=0
        minPixels=0 maxPixels=0 minFill=0.0 maxFill=0.0 positivity=false keepNegative=false""",
    "reliability": """enable=false parameters=peak,sum,mean threshold=0.9 scaleKernel=0.4
        minSNR=3.0 minPixels=0 autoKernel=false iterations=30 tolerance=0.05 catalog plot=true
        debug=false""",
    "dilation": "enable=false iterationsXY=10 iterationsZ=5 threshold=0.001",
    "parameter": "enable=true wcs=true physical=false prefix=SoFiA offset=false",
    "output": """directory filename writeCatASCII=true writeCatXML=true writeCatSQL=false
        writeNoise=false writeFiltered=false writeMask=false writeMask2d=false writeRawMask=false
        writeMoments=false writeCubelets=false writePV=false writeKarma=false marginCubelets=10
        thresholdMom12=0.0 overwrite=true""",
}
DEFAULTS = {
    f"{group}.{name}": default
    for group, table in _GROUPS.items()
    for name, default in parse_defaults(table).items()
}
# Parameters of the versions before and after 2.5.
OTHER_VERSIONS = parse_defaults("""
    reliability.fmin filter.discardNegative filter.minSNR
    output.marginCubeletsXY output.marginCubeletsZ
""")
OTHER_NAMES = {
    name.replace("rippleFilter", "background"): name for name in DEFAULTS if "rippleFilter" in name
}

_FILES = {
    "cat_ascii": "writeCatASCII", "cat_xml": "writeCatXML", "mask": "writeMask",
    "mask_2d": "writeMask2d", "raw_mask": "writeRawMask", "filtered": "writeFiltered",
    "noise": "writeNoise", "moments": "writeMoments", "cubelets": "writeCubelets", "pv": "writePV",
    "karma": "writeKarma",
}  # fmt: skip
_SWITCH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0", ""), False)
_LINE = re.compile(r"\s*\w+\.\w+\s*=")


def is_sofia_line(line: str) -> bool:
    return _LINE.match(line) is not None


def read_sofia(path: Path, text: str, overrides: Mapping[str, Any]) -> Draft:
    """Translate a file. The overrides are not applied, but they decide the default directory."""
    entries = list(_entries(path, text))
    pedantic = [entry.value for entry in entries if entry.name.lower() == "pipeline.pedantic"]
    reader = _Reader(path, "SoFiA", DEFAULTS | OTHER_VERSIONS)
    reader.read(entries, OTHER_NAMES, not pedantic or _SWITCH.get(pedantic[-1].lower(), True))
    reader.translate(str(overrides.get("input.path") or reader.text("input.data")))
    return reader.draft


def _entries(path: Path, text: str) -> Iterator[Entry]:
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].strip()
        if content and "=" not in content:
            raise InputError(
                f"{path}, line {number}: {content[:80]!r} is not a SoFiA setting. "
                "Write it as 'key = value', or start the line with #."
            )
        if content:
            name, _, value = line.partition("=")
            yield Entry(number, name.strip(), value_text(value, "#"))


class _Reader(Parameters):
    def on(self, name: str) -> bool:
        return bool(self.choice(name, _SWITCH))

    def translate(self, cube: str) -> None:
        self._unsupported()
        self._input()
        self._preparation()
        self._finders()
        self._linker()
        if self.on("reliability.enable"):
            self._reliability()
        if self.on("dilation.enable"):
            self.copy(
                "dilate",
                steps_z="dilation.iterationsZ",
                steps_xy="dilation.iterationsXY",
                threshold="dilation.threshold",
            )
            self.set("dilate.as_sofia", True)
        self._measurement()
        self._output(cube)
        self.copy_positive("compute", workers="pipeline.threads")

    def _unsupported(self) -> None:
        for name, default in DEFAULTS.items():
            text = self.text(name)
            if default in ("true", "false") and text != "true" and _SWITCH.get(text.lower()):
                self.note(name, f"= {text} is taken as true, though SoFiA would take it as false")
        if self.on("reliability.enable") and self.text("reliability.fmin"):
            raise self.refusal(
                "reliability.fmin",
                "is from before SoFiA 2.3. Replace it with reliability.minSNR, which is fmin "
                "divided by the square root of the beam's area in pixels",
            )
        for name in ("pipeline.verbose", "flag.log", "reliability.debug", "output.writeCatSQL"):
            if self.on(name):
                self.note(name, "has no effect here")

    def _input(self) -> None:
        self.copy(
            "input",
            path="input.data",
            region="input.region",
            gain="input.gain",
            noise="input.noise",
            weights="input.weights",
            mask="input.mask",
        )
        self.set("input.pixel_scale", "nominal")
        self.set("input.negate", self.on("input.invert"))
        self.copy(
            "flag",
            regions="flag.region",
            positions="flag.catalog",
            radius="flag.radius",
            threshold="flag.threshold",
        )
        meanings = {word: (on, on) for word, on in _SWITCH.items()}
        channels, pixels = self.choice(
            "flag.auto", meanings | {"channels": (True, False), "pixels": (False, True)}
        )
        self.set("flag.channels", channels)
        self.set("flag.pixels", pixels)

    def _preparation(self) -> None:
        if self.on("contsub.enable"):
            self.set("continuum.order", min(self.number("contsub.order"), 1), "contsub.order")
            self.copy(
                "continuum",
                threshold="contsub.threshold",
                shift="contsub.shift",
                padding="contsub.padding",
            )
        if self.on("scaleNoise.enable"):
            method = self.choice("scaleNoise.mode", {"spectral": "channel", "local": "local"})
            self.set("scale_noise.method", method)
            self._noise("scale_noise", "scaleNoise")
            self._grid("scale_noise", "scaleNoise")
        if self.on("rippleFilter.enable"):
            self.copy_words("ripple", statistic="rippleFilter.statistic")
            self._grid("ripple", "rippleFilter")

    def _noise(self, section: str, group: str) -> None:
        self.copy_words(
            f"{section}.noise", statistic=f"{group}.statistic", flux_range=f"{group}.fluxRange"
        )

    def _grid(self, section: str, group: str) -> None:
        self.copy(
            section,
            window_xy=f"{group}.windowXY",
            window_z=f"{group}.windowZ",
            grid_xy=f"{group}.gridXY",
            grid_z=f"{group}.gridZ",
        )
        self.set(f"{section}.interpolate", self.on(f"{group}.interpolate"))

    def _finders(self) -> None:
        self.set("filter", {"method": "smooth_and_clip", "kernels_xy": [], "kernels_z": []})
        if self.on("scfind.enable"):
            self.copy("filter", kernels_xy="scfind.kernelsXY", kernels_z="scfind.kernelsZ")
            self.copy("threshold", snr="scfind.threshold")
            value = self.number("scfind.replacement")
            self.set("filter.replacement", None if value < 0 else value, "scfind.replacement")
            self._noise("filter", "scfind")
            rescale = self.on("scaleNoise.enable") and self.on("scaleNoise.scfind")
            self.set("filter.rescale", rescale)
        if self.on("threshold.enable"):
            level = self.choice("threshold.mode", {"relative": "snr", "absolute": "flux"})
            self.copy("filter.extra_threshold", **{level: "threshold.threshold"})
            self._noise("filter.extra_threshold", "threshold")

    def _linker(self) -> None:
        self.set("merge", {"shape": "ellipsoid", "positive_only": self.on("linker.positivity")})
        self.set("merge.spatial", self.number("linker.radiusXY"), "linker.radiusXY")
        self.copy("merge", channels="linker.radiusZ")
        self.set("reject", {"min_pixels": 1, "min_channels": 1, "min_voxels": 1})
        self.copy_positive(
            "reject",
            min_size_xy="linker.minSizeXY",
            max_size_xy="linker.maxSizeXY",
            min_size_z="linker.minSizeZ",
            max_size_z="linker.maxSizeZ",
            min_voxels="linker.minPixels",
            max_voxels="linker.maxPixels",
            min_fill="linker.minFill",
            max_fill="linker.maxFill",
            min_snr="filter.minSNR",
        )
        if self.text("filter.discardNegative"):
            self.set("reject.negative", self.on("filter.discardNegative"))
        else:
            self.set("reject.negative", not self.on("linker.keepNegative"))

    def _reliability(self) -> None:
        for name in ("linker.positivity", "linker.keepNegative"):
            if self.on(name):
                raise self.refusal(name, "cannot be used with reliability.enable. Set one to false")
        self.copy(
            "reliability",
            threshold="reliability.threshold",
            scale="reliability.scaleKernel",
            min_snr="reliability.minSNR",
            min_pixels="reliability.minPixels",
            iterations="reliability.iterations",
            tolerance="reliability.tolerance",
            positions="reliability.catalog",
        )
        self.copy_words("reliability", features="reliability.parameters")
        self.set("reliability.auto_scale", self.on("reliability.autoKernel"))

    def _measurement(self) -> None:
        self.set("measure", {"sort": "-last_voxel", "survey_columns": True})
        self.set("measure.physical", self.on("parameter.physical"))
        self.set("measure.name_prefix", self.text("parameter.prefix") or None, "parameter.prefix")
        if not self.on("parameter.enable"):
            self.note("parameter.enable", "has no effect here: sources are always measured")

    def _output(self, cube: str) -> None:
        directory = self.text("output.directory") or os.path.dirname(cube.rstrip("/")) or "."
        self.set("output.directory", directory, "output.directory")
        self.set("output.products", [])
        self.set("output.overwrite", self.on("output.overwrite"))
        self.copy(
            "output",
            cubelet_margin_xy="output.marginCubelets",
            cubelet_margin_z="output.marginCubelets",
            moment_snr="output.thresholdMom12",
        )
        self.copy(
            "output",
            cubelet_margin_xy="output.marginCubeletsXY",
            cubelet_margin_z="output.marginCubeletsZ",
        )
        self.copy("output.sofia", base="output.filename")
        self.set("output.sofia.offset", self.on("parameter.offset"))
        self.set("output.sofia.wcs", self.on("parameter.wcs"))
        self.set("output.sofia.files", self._files())
        self.set("output.sofia.parameters", {name: self.text(name) for name in DEFAULTS})

    def _files(self) -> list[str]:
        files = [kind for kind, name in _FILES.items() if self.on(f"output.{name}")]
        if self.on("reliability.enable") and self.on("reliability.plot"):
            files.append("reliability_plot")
        for kind, needed in (("pv", "output.writeCubelets"), ("noise", "scaleNoise.enable")):
            if kind in files and not self.on(needed):
                self.note(f"output.{_FILES[kind]}", f"has no effect without {needed}")
                files.remove(kind)
        if not self.on("linker.enable"):
            self.note("linker.enable", "is false, so no catalogue or source mask is written")
            return [kind for kind in files if kind in ("raw_mask", "filtered", "noise")]
        return files
