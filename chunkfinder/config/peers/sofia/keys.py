"""SoFiA's parameters and their defaults. A default's form gives the type: 5 is whole, 5.0 real."""

from chunkfinder.config.peers.parameters import parse_defaults


def _by_group(**groups: str) -> dict[str, str]:
    return {
        f"{group}.{name}": default
        for group, table in groups.items()
        for name, default in parse_defaults(table).items()
    }


_NOISE = "statistic=mad fluxRange=negative"
_GRID = "windowZ=15 gridXY=0 gridZ=0 interpolate=false"
_RIPPLE = f"enable=false statistic=median windowXY=31 {_GRID}"

# Version 2.5.
DEFAULTS = _by_group(
    pipeline="verbose=false pedantic=true threads=0",
    input="data region gain noise weights mask invert=false",
    flag="region catalog radius=5 auto=false threshold=5.0 log=false",
    contsub="enable=false order=0 threshold=2.0 shift=4 padding=3",
    scaleNoise=f"enable=false mode=spectral {_NOISE} windowXY=25 {_GRID} scfind=false",
    rippleFilter=_RIPPLE,
    scfind=f"""enable=true kernelsXY=0,3,6 kernelsZ=0,3,7,15 threshold=5.0 replacement=2.0
        {_NOISE}""",
    threshold=f"enable=false threshold=5.0 mode=relative {_NOISE}",
    linker="""enable=true radiusXY=1 radiusZ=1 minSizeXY=5 minSizeZ=5 maxSizeXY=0 maxSizeZ=0
        minPixels=0 maxPixels=0 minFill=0.0 maxFill=0.0 positivity=false keepNegative=false""",
    reliability="""enable=false parameters=peak,sum,mean threshold=0.9 scaleKernel=0.4
        minSNR=3.0 minPixels=0 autoKernel=false iterations=30 tolerance=0.05 catalog plot=true
        debug=false""",
    dilation="enable=false iterationsXY=10 iterationsZ=5 threshold=0.001",
    parameter="enable=true wcs=true physical=false prefix=SoFiA offset=false",
    output="""directory filename writeCatASCII=true writeCatXML=true writeCatSQL=false
        writeNoise=false writeFiltered=false writeMask=false writeMask2d=false writeRawMask=false
        writeMoments=false writeCubelets=false writePV=false writeKarma=false marginCubelets=10
        thresholdMom12=0.0 overwrite=true""",
)
# Those that came with 2.6 and 2.7.
NEWER = _by_group(
    input="primaryBeam",
    flag="cube",
    background=_RIPPLE,
    filter="discardNegative=true minSNR=3.0 minPixels=0",
    reliability="plotExtra=false",
    output="""marginCubeletsXY=10 marginCubeletsZ=10 marginAperSpec=-1 dataFormat=fits
        writeLogFile=true writeDiagnosticPlot=true showPreviewImage=false""",
)
OLDER = {"reliability.fmin": "15.0"}

# Each old parameter, and the one that replaced it.
FILTERS = {
    "linker.keepNegative": "filter.discardNegative",
    "reliability.minSNR": "filter.minSNR",
    "reliability.minPixels": "filter.minPixels",
}
REPLACED = FILTERS | {
    name: name.replace("rippleFilter", "background") for name in DEFAULTS if "rippleFilter" in name
}
