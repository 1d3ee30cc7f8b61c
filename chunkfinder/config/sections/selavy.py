"""Settings for the files that only Selavy writes. Their names start from output.directory."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from chunkfinder.config.sections.search import Quantity
from chunkfinder.config.sections.section import Section, setting
from chunkfinder.config.sections.values import FilePath, Integer, Length, Listed, Real, Text

_BASE = "The files are BASE_ID.fits."


def _no_directory(text: str) -> str:
    if "/" in text or len(text.encode()) > 100:
        raise ValueError("is part of files' names, so must have no / and at most 100 bytes")
    return text


def _names_a_file(text: str) -> str:
    if text.rpartition("/")[2] in ("", ".", "..") or len(Path(text).name.encode()) > 200:
        raise ValueError("must end with the name of a file, of at most 200 bytes")
    return text


Name = Annotated[Text, AfterValidator(_names_a_file)]


class Extraction(Section):
    """One kind of file, for every source."""

    base: Name
    cube: FilePath | None = setting(
        None, "Extract from this cube, on the same pixels. The input, if none."
    )

    @property
    def stems(self) -> tuple[str, ...]:
        """The start of the name of each of a source's files."""
        return (Path(self.base).name,)


class SpectraSettings(Extraction):
    """Each source's spectrum, in every channel."""

    base: Name = setting("spectrum", _BASE)
    footprint: bool = setting(False, "Sum over the source's sky pixels, not over a box.")
    box_width: Integer = setting(5, "That box's width in pixels, lowered to odd.", ge=1, le=127)
    divide_by_beam: bool = setting(True, "Divide by the beam's area, or by its sum over the box.")
    beam_log: FilePath | None = setting(
        None, "A text file of each channel's number, BMAJ and BMIN (arcsec) and BPA (degrees)."
    )


class NoiseSpectraSettings(Extraction):
    """The noise around each source, in every channel."""

    base: Name = setting("noiseSpectrum", _BASE)
    area: Real = setting(50.0, "The box's area, in units of pi BMAJ BMIN.", gt=0, le=10_000)


class MomentSettings(Extraction):
    """Moment maps of each source's own voxels."""

    base: Name = setting("moment%m", f"{_BASE} %m stands for the moment.")
    orders: Annotated[tuple[Annotated[Integer, Field(ge=0, le=2)], ...], Listed] = setting(
        (0,), "The moments to write: any of 0, 1 and 2."
    )
    margin: Length = setting(5, "Pixels added on each side of the source.")

    @property
    def stems(self) -> tuple[str, ...]:
        return tuple(Path(self.base).name.replace("%m", str(order)) for order in self.orders)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if not 0 < len(self.stems) == len(set(self.stems)) or "%m" in str(Path(self.base).parent):
            raise ValueError("needs moments, each once, and for several a %m in the files' name")
        return self


class CubeletSettings(Extraction):
    """Each source's part of the cube."""

    base: Name = setting("cubelet", _BASE)
    margin_xy: Length = setting(5, "Pixels added on each side of the source.")
    margin_z: Length = setting(5, "Channels added on each side of the source.")


class SelavyOutputSettings(Section):
    """Selavy's own output files. A parset fills this in, and output.duchamp for the others."""

    hi_catalogue: Name | None = setting(
        None, "Write the CASDA HI catalogue under this name, with .xml and with .txt added."
    )
    hi_files: bool = setting(True, "With it, write the folders Spectra, Moments and Cubelets.")
    id_base: Annotated[Text, AfterValidator(_no_directory)] | None = setting(
        None, "The start of that catalogue's object_id."
    )
    spectra: SpectraSettings | None = setting(None, "Write each source's spectrum.")
    noise_spectra: NoiseSpectraSettings | None = setting(None, "Write the noise around each.")
    moments: MomentSettings | None = setting(None, "Write each source's moment maps.")
    cubelets: CubeletSettings | None = setting(None, "Write each source's part of the cube.")
    history: tuple[str, ...] = setting((), "HISTORY lines for those files.")
    box_maps: dict[Quantity, Name] = setting({}, "The file for each map of the sliding box.")

    @property
    def extractions(self) -> list[Extraction]:
        given = self.spectra, self.noise_spectra, self.moments, self.cubelets
        return [extraction for extraction in given if extraction is not None]

    @property
    def inputs(self) -> list[Path | None]:
        return [
            *(e.cube for e in self.extractions),
            self.spectra.beam_log if self.spectra else None,
        ]

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = [Path(e.base).with_name(stem) for e in self.extractions for stem in e.stems]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"names two kinds of file {twice[0]}; give them different bases")
        return self
