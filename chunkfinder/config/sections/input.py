"""Settings for reading a cube and for preparing it for the search."""

from typing import Literal

from chunkfinder.config.sections.section import Section, setting, subsection
from chunkfinder.config.sections.values import (
    Boxes,
    ChannelRanges,
    Distance,
    FilePath,
    Fraction,
    Frequency,
    Integer,
    Length,
    Positive,
    PositiveLength,
    Region,
    Stokes,
    Text,
)

WaveletKernel = Literal["b3spline", "triangle", "haar"]


class InputSettings(Section):
    """The cube, the part of it to search, and corrections to its header."""

    path: FilePath | None = setting(
        None, "A FITS file, CASA image or zarr store. End with [1] or [NAME] for a FITS extension."
    )
    region: Region | None = setting(
        None,
        'The part to search: a 1-based subsection with one entry per FITS axis, "[35:64,35:64,*]", '
        "or 0-based inclusive bounds, [x0, x1, y0, y1, z0, z1].",
    )
    flagged_channels: ChannelRanges = setting(
        (), "Channels left out of statistics and sources, 0-based in the full cube: 5,6,12-20."
    )
    blank_flagged: bool = setting(
        True,
        "Blank the flagged channels, so that they influence nothing. If false they reach filters, "
        "baselines, widths and spectra, as in Duchamp.",
    )
    convert: bool = setting(True, "Copy the cube to a zarr store. False reads it in place.")
    stokes: Stokes | None = setting(
        None, "The Stokes plane: I, Q, U, V or a 0-based number. The first, if none."
    )
    flux_unit: Text | None = setting(None, "Convert the voxels to this unit, such as mJy/beam.")
    zeros_are_blank: bool = setting(False, "Treat voxels that are exactly zero as blank.")
    trim: bool = setting(
        False,
        "Have 2D and 3D wavelets, and a Gaussian with truncated edges, end at the sky box that "
        "holds non-blank voxels. Nothing else changes.",
    )
    negate: bool = setting(False, "Search for negative features, such as absorption.")
    weights: FilePath | None = setting(None, "A cube by whose square root the data are multiplied.")
    noise: FilePath | None = setting(None, "A cube by which the data are divided for the search.")
    gain: FilePath | None = setting(
        None,
        "A cube by which the data are divided for measuring. Used only together with "
        "input.weights, input.noise or scale_noise.",
    )
    primary_beam: FilePath | None = setting(
        None, "A cube by which the data are divided for measuring, but not for the search."
    )
    mask: FilePath | None = setting(None, "A cube whose non-zero voxels count as detected.")
    filtered: FilePath | None = setting(
        None, "A saved smoothed or reconstructed cube, read in place of running the filter."
    )
    spectral_type: Text | None = setting(
        None,
        "Convert the spectral axis to this FITS type, such as FREQ, VRAD or VOPT. auto converts "
        "it only if spectral_unit needs that, and a velocity is then optical.",
    )
    spectral_unit: Text | None = setting(
        None, "The unit of spectral positions and widths, such as km/s. SI, if none."
    )
    rest_frequency: Frequency | None = setting(
        None, "Replaces the header's rest frequency. In Hz, or with a unit: 1420.405752 MHz."
    )
    velocity_convention: Literal["radio", "optical", "relativistic"] | None = setting(
        None, "What a velocity axis means, where the header leaves that open."
    )
    pixel_scale: Literal["local", "nominal"] | None = setting(
        None,
        "Take a pixel's area and shape on the sky from the projection at each source, or from the "
        "header's steps alone, as Duchamp and SoFiA do. If none, local, with a warning where the "
        "header leaves that open.",
    )
    plate_carree: Literal["linear", "projected"] | None = setting(
        None,
        "Read a CAR grid as linear in longitude and latitude, or as the FITS standard's "
        "projection. If none, projected unless CTYPEn is non-standard, as RA--CAR is.",
    )
    beam_fwhm: Positive | None = setting(None, "The beam's FWHM in pixels, if the header has none.")
    beam_area: Positive | None = setting(
        None, "The beam's area in pixels, if neither the header nor beam_fwhm gives it."
    )


class FlagSettings(Section):
    """Parts of the cube to blank before the search."""

    regions: Boxes = setting(
        (), "Boxes to blank, each [x0, x1, y0, y1, z0, z1], 0-based within the searched region."
    )
    positions: FilePath | None = setting(
        None, "A text file of longitudes and latitudes in degrees, blanked in all channels."
    )
    radius: Distance = setting(5.0, "The radius blanked around each position, in pixels.")
    cube: FilePath | None = setting(None, "A cube whose non-zero voxels are blanked in the data.")
    channels: bool = setting(False, "Blank channels whose noise stands out from the rest.")
    pixels: bool = setting(False, "Blank spectra whose noise stands out from the rest.")
    threshold: Positive = setting(5.0, "How far that noise must stand out, in standard deviations.")


class WeightCutoffSettings(Section):
    """The exclusion of voxels of low weight, such as the rim of a mosaic."""

    weights: FilePath | None = setting(None, "The cube of weights. input.weights, if none.")
    fraction: Fraction = setting(
        0.04, "A voxel is kept if its weight exceeds this fraction of the greatest.", lt=1
    )
    fill: Literal["blank", "zero"] = setting(
        "blank", "What the others become. Zeros count in the statistics of the whole cube."
    )


class ContinuumSettings(Section):
    """Subtraction of a polynomial fitted to the line-free channels of each spectrum."""

    order: Integer = setting(0, "0 fits a constant, 1 a straight line.", ge=0, le=1)
    threshold: Positive = setting(2.0, "Channels are left out of the fit above this many sigma.")
    shift: PositiveLength = setting(
        4, "Lines are found by differencing channels +/- this far away."
    )
    padding: Length = setting(3, "Channels left out on each side of a line.")


class NoiseSettings(Section):
    """How the noise is measured, about zero."""

    statistic: Literal["mad", "std", "gauss"] = setting(
        "mad", "Median absolute deviation, root mean square, or a Gaussian fit to the histogram."
    )
    flux_range: Literal["negative", "positive", "full"] = setting(
        "negative", "The voxels from which it is measured."
    )


class _GridSettings(Section):
    """A statistic measured in windows around the nodes of a grid."""

    window_xy: PositiveLength = setting(25, "The window's width in pixels, raised to odd.")
    window_z: PositiveLength = setting(15, "The window's depth in channels, raised to odd.")
    grid_xy: Length = setting(0, "Pixels between windows; 0 is half the window.")
    grid_z: Length = setting(0, "Channels between windows; 0 is half the window.")
    interpolate: bool = setting(False, "Interpolate between windows, rather than take the nearest.")


class ScaleNoiseSettings(_GridSettings):
    """Division by the noise, so that one threshold suits the whole cube."""

    method: Literal["channel", "local"] = setting(
        "channel", "Measure the noise in each channel, or in windows on a grid."
    )
    noise: NoiseSettings = subsection(NoiseSettings, "How that noise is measured.")


class RippleSettings(_GridSettings):
    """Subtraction of a smooth background, measured in windows on a grid."""

    window_xy: PositiveLength = setting(31, "The window's width in pixels, raised to odd.")
    statistic: Literal["median", "mean"] = setting("median", "What is subtracted.")


class BaselineSettings(Section):
    """Subtraction of each spectrum's baseline for the search. Fluxes still include it."""

    method: Literal["wavelet", "median"] = setting(
        "wavelet", "The largest wavelet scale, or a running median."
    )
    width: Length = setting(51, "The running median's width in channels, raised to odd.", ge=2)
    kernel: WaveletKernel = setting("b3spline", "The wavelet's smoothing kernel.")
