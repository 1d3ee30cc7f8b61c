"""Settings for what is measured and which files are written."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from chunkfinder.config.sections.section import Section, setting
from chunkfinder.config.sections.selavy import SelavyOutputSettings
from chunkfinder.config.sections.values import (
    Count,
    Distance,
    FilePath,
    Integer,
    Length,
    Listed,
    Positive,
    Real,
    Text,
    as_path,
)

SortKey = Literal[
    "x", "y", "z", "longitude", "latitude", "spectral", "w50", "flux_integrated", "flux_peak",
    "snr_peak", "last_voxel",
]  # fmt: skip
Product = Literal[
    "catalogue", "mask", "report", "votable", "fits_table", "csv", "regions", "moments", "spectra",
    "cubelets", "pv", "sources", "plots", "filtered", "residual", "baseline", "noise", "raw_mask",
    "box_maps",
]  # fmt: skip
DuchampFile = Literal[
    "results", "header", "votable", "karma", "ds9", "casa", "text_spectra", "mask", "moment_map",
    "moment_mask", "baseline", "smooth", "recon", "resid", "spectra_plot", "detection_plot",
    "moment_plot", "log", "binary_catalogue",
]  # fmt: skip
SofiaFile = Literal[
    "cat_ascii", "cat_xml", "mask", "mask_2d", "raw_mask", "filtered", "noise", "moments",
    "cubelets", "pv", "karma", "reliability_plot", "cat_sql", "flag_log", "candidates", "log",
    "diagnostic_plot",
]  # fmt: skip
Decimals = Annotated[Integer, Field(ge=0, le=20)]
Cosmology = str | dict[str, float]  # one of astropy's by name, or arguments for its FlatLambdaCDM

_COSMOLOGIES = ("Planck18", "Planck15", "Planck13", "WMAP9", "WMAP7", "WMAP5", "WMAP3", "WMAP1")


def _sort_key(text: str) -> str:
    if text.removeprefix("-") not in get_args(SortKey):
        raise ValueError(f"must be one of {', '.join(get_args(SortKey))}, with - to reverse it")
    return text


def _cosmology(value: Any) -> Cosmology:
    if isinstance(value, str):
        for name in _COSMOLOGIES:
            if value.lower() == name.lower():
                return name
    elif isinstance(value, Mapping) and set(value) == {"H0", "Om0"}:
        with suppress(TypeError, ValueError):
            hubble, matter = float(value["H0"]), float(value["Om0"])
            if 10 <= hubble <= 1000 and 0 <= matter <= 1:
                return {"H0": hubble, "Om0": matter}
    raise ValueError(
        f"must be one of {', '.join(_COSMOLOGIES)}, or a flat model such as {{H0: 70, Om0: 0.3}}, "
        "with H0 in km/s/Mpc"
    )


def _file_name(text: str) -> str:
    if "/" in text or text in (".", ".."):
        raise ValueError("must be a name with no directory; output.directory gives that")
    return text


class MeasureSettings(Section):
    """How sources are measured, named and ordered."""

    centre: Literal["centroid", "average", "peak", "adaptive"] = setting(
        "centroid",
        "The position reported: flux-weighted, unweighted, or of the brightest voxel. adaptive is "
        "flux-weighted where the flux is at least three times its error, and else unweighted.",
    )
    sort: Annotated[str, AfterValidator(_sort_key)] = setting(
        "spectral",
        f"The catalogue's order: {', '.join(get_args(SortKey))}. A leading - reverses it.",
    )
    survey_columns: bool = setting(False, "Add SoFiA's measurements to the catalogue.")
    physical: bool = setting(
        True, "Give those measurements in physical units, not in channels and sums over pixels."
    )
    name_prefix: Text | None = setting(None, "Put this before each name, such as WALLABY.")
    cosmology: Annotated[Cosmology, BeforeValidator(_cosmology)] = setting(
        "Planck18",
        "For HI distances and masses: one of astropy's, such as Planck15 or WMAP9, or a flat "
        "model, {H0: 70, Om0: 0.3}.",
    )


class KnownSettings(Section):
    """A list of objects to match with the catalogue, and to measure whether found or not."""

    path: FilePath | None = setting(
        None, "The list: a table that astropy reads, or text with a name and a position a line."
    )
    radius: Positive | None = setting(
        None, "Match within this many arcseconds, or the source's own extent. The beam, if none."
    )
    velocity: Positive = setting(200.0, "Match within this many km/s, or the source's own extent.")
    aperture: Distance | None = setting(
        None, "Sum spectra within this radius in arcseconds; 0 is one pixel. The beam, if none."
    )
    width: Positive = setting(200.0, "Sum fluxes over this many km/s in the object's rest frame.")
    snr: Positive = setting(3.0, "A flux of fewer errors than this gets an upper limit.")


class DuchampOutputSettings(Section):
    """Duchamp's output files. A Duchamp parameter file fills this in."""

    files: dict[DuchampFile, FilePath] = setting(
        {}, "The file to write for each kind, relative to output.directory."
    )
    mask_ids: bool = setting(False, "The mask holds each source's number, not 1.")
    precision_flux: Decimals = setting(3, "Decimals of fluxes in the results table.")
    precision_velocity: Decimals = setting(3, "Decimals of spectral positions and widths.")
    precision_snr: Decimals = setting(2, "Decimals of signal-to-noise ratios.")
    spectral_method: Literal["peak", "sum"] = setting(
        "peak", "Spectra are those of the peak pixel, or summed over the source."
    )
    annotation: Literal["borders", "circles", "ellipses"] = setting(
        "borders", "How annotation files mark a source."
    )
    individual_spectra: bool = setting(False, "Also plot each source's spectrum in its own file.")
    draw_borders: bool = setting(True, "Outline the sources in plots.")
    draw_blank_edges: bool = setting(True, "Outline the blank parts of the cube in plots.")
    parameters: dict[str, str] = setting({}, "Duchamp's parameters, to record in the results.")


class SofiaOutputSettings(Section):
    """SoFiA's output files. A SoFiA parameter file fills this in."""

    base: Annotated[Text, AfterValidator(_file_name)] | None = setting(
        None, "The start of each file's name. The input's name, if none."
    )
    files: Annotated[tuple[SofiaFile, ...], Listed] = setting(
        ("cat_ascii", "cat_xml"), "The kinds of file to write."
    )
    version: Annotated[Literal["2.5", "2.7", "2.8"], BeforeValidator(str)] = setting(
        "2.5", "The SoFiA whose columns, spectra and maps these are."
    )
    aperture_margin: Length | None = setting(
        None, "From version 2.7: channels on each side of an aperture spectrum. All, if none."
    )
    offset: bool = setting(False, "Give pixel positions in the full cube, not in the region.")
    wcs: bool = setting(True, "Give world coordinates in catalogues, moment maps and spectra.")
    parameters: dict[str, str] = setting({}, "SoFiA's parameters, to record in the VOTable.")


class OutputSettings(Section):
    """What is written, and where."""

    directory: FilePath = setting(
        Path("results"),
        "Where results go. By default, in the working directory.",
        validate_default=True,
    )
    products: Annotated[tuple[Product, ...], Listed] = setting(
        ("catalogue", "mask", "report"), "The files to write, besides run.json."
    )
    compress_mask: bool = setting(False, "Write the mask as tile-compressed FITS.")
    region_shape: Literal["outline", "circle", "ellipse"] = setting(
        "outline", "How region files mark a source."
    )
    cubelet_margin_xy: Length = setting(10, "Pixels added on each side of a source's cubelet.")
    cubelet_margin_z: Length = setting(10, "Channels added on each side of a source's cubelet.")
    moment_snr: Annotated[Real, Field(ge=-1_000_000, le=1_000_000)] | None = setting(
        None,
        "A source's first and second moments use only voxels above this many times its local rms. "
        "If none, every voxel of its mask.",
    )
    max_plots: Count = setting(100, "Plot at most this many sources, the brightest first.")
    max_stamps: Count = setting(
        20_000, "The report has small pictures of this many sources, the brightest first."
    )
    overwrite: bool = setting(True, "Replace earlier results. If false, refuse to run over them.")
    duchamp: DuchampOutputSettings | None = setting(None, "Write Duchamp's files.")
    sofia: SofiaOutputSettings | None = setting(None, "Write SoFiA's files.")
    selavy: SelavyOutputSettings | None = setting(None, "Write Selavy's own files.")

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        duchamp = values.get("duchamp")
        if isinstance(duchamp, Mapping) and isinstance(duchamp.get("files"), Mapping):
            # A bad path is left for its own field to report.
            with suppress(ValueError):
                base = as_path(values.get("directory", cls.model_fields["directory"].default))
                files = {kind: as_path(name, base) for kind, name in duchamp["files"].items()}
                return {**values, "duchamp": {**duchamp, "files": files}}
        return values
