"""Settings for filtering, thresholding, merging and rejection."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from chunkfinder.config.sections.input import NoiseSettings, WaveletKernel
from chunkfinder.config.sections.section import Section, setting, subsection
from chunkfinder.config.sections.values import (
    Count,
    Distance,
    FilePath,
    Flux,
    Fraction,
    Integer,
    Length,
    Listed,
    Positive,
    PositiveCount,
    PositiveLength,
    Real,
    Sigma,
    Subsection,
)

Quantity = Literal["snr", "middle", "noise", "threshold", "sum"]  # of a sliding box
Feature = Literal["peak", "sum", "mean", "pix", "fill", "chan", "std", "skew", "kurt"]


def _ascending(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(values))


class Level(Section):
    """A section in which exactly one of several keys sets a level."""

    alternatives: ClassVar[tuple[str, ...]] = ("snr", "flux")
    default_snr: ClassVar[float] = 5.0

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        given = [key for key in cls.alternatives if values.get(key) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one of them")
        return values if given else {**values, "snr": cls.default_snr}


class HanningSettings(Section):
    """Smoothing along each spectrum."""

    method: Literal["hanning"] = setting("hanning", "Smooth along each spectrum.")
    width: PositiveLength = setting(5, "The window's full width in channels, raised to odd.")


class GaussianSettings(Section):
    """Smoothing of each channel."""

    method: Literal["gaussian"] = setting("gaussian", "Smooth each channel.")
    fwhm: Real = setting(3.0, "The kernel's major axis, in pixels.", ge=0.01, le=1000)
    fwhm_minor: Annotated[Real, Field(ge=0.01, le=1000)] | None = setting(
        None, "The minor axis, in pixels. The same as fwhm, if none."
    )
    angle: Real = setting(0.0, "The major axis's position angle, in degrees.", ge=-360, le=360)
    edges: Literal["equal", "scale", "truncate"] = setting(
        "equal",
        "Near edges and blanks: do nothing, make up for the missing part of the kernel, "
        "or blank the rim of the image.",
    )
    cutoff: Real = setting(1e-10, "The kernel ends at this fraction of its peak.", gt=0, lt=1)


class WaveletSettings(Section):
    """Reconstruction from the significant coefficients of the à trous transform."""

    method: Literal["wavelet"] = setting("wavelet", "Reconstruct with à trous wavelets.")
    dimensions: Integer = setting(1, "1: each spectrum; 2: each channel; 3: the cube.", ge=1, le=3)
    kernel: WaveletKernel = setting("b3spline", "The smoothing kernel.")
    snr: Sigma = setting(4.0, "Coefficients are kept above this many sigma.")
    min_scale: PositiveLength = setting(1, "The smallest scale kept.")
    max_scale: PositiveLength | None = setting(None, "The largest scale kept. All, if none.")
    convergence: Positive = setting(
        0.005, "Stop when the residual's noise changes by no more than this fraction."
    )
    max_iterations: Integer = setting(
        1000, "Stop after this many passes, and warn.", ge=1, le=10_000
    )

    @model_validator(mode="after")
    def _check_scales(self) -> Self:
        if self.max_scale is not None and self.max_scale < self.min_scale:
            raise ValueError("has max_scale below min_scale, which keeps no scale")
        return self


def feels_edges(method: Section | None) -> bool:
    """Whether a blank border differs, to this filter, from the edge of the cube."""
    if isinstance(method, WaveletSettings):
        return method.dimensions > 1
    return isinstance(method, GaussianSettings) and method.edges == "truncate"


class ExtraThresholdSettings(Level):
    """A plain cut on the absolute value, whose voxels join those of smooth-and-clip."""

    snr: Sigma | None = setting(None, "The cut in sigma; 5 unless flux is given.")
    flux: Flux | None = setting(None, "The cut in the cube's unit, or with a unit of its own.")
    noise: NoiseSettings = subsection(NoiseSettings, "How sigma is measured.")


class SmoothAndClipSettings(Section):
    """SoFiA's finder: smooth on several scales, and clip each at threshold.snr."""

    method: Literal["smooth_and_clip"] = setting(
        "smooth_and_clip", "Smooth on several scales, and clip each at threshold.snr."
    )
    kernels_xy: Annotated[tuple[Distance, ...], Listed, AfterValidator(_ascending)] = setting(
        (0.0, 3.0, 6.0), "The FWHMs of the spatial kernels in pixels; 0 is no smoothing."
    )
    kernels_z: Annotated[tuple[Length, ...], Listed, AfterValidator(_ascending)] = setting(
        (0, 3, 7, 15), "The widths of the spectral boxcars in channels; 0 is no smoothing."
    )
    replacement: Sigma | None = setting(
        2.0, "Voxels already found are set to this many sigma before smoothing; none keeps them."
    )
    noise: NoiseSettings = subsection(NoiseSettings, "How each smoothed cube's noise is measured.")
    rescale: bool = setting(False, "Apply scale_noise again after each smoothing.")
    extra_threshold: ExtraThresholdSettings | None = setting(
        None, "Also detect voxels beyond a plain threshold, of either sign."
    )

    @model_validator(mode="after")
    def _check_kernels(self) -> Self:
        if bool(self.kernels_xy) != bool(self.kernels_z):
            raise ValueError("has one empty list of kernels; write [0] for no smoothing")
        return self


class MatchedSettings(Section):
    """A bank of galaxy-shaped filters, each judged by its own noise."""

    method: Literal["matched"] = setting("matched", "Find faint galaxies with matched filters.")
    false_fraction: Real = setting(
        0.05, "The share of the catalogue that may be false detections.", gt=0, lt=1
    )
    sizes: Annotated[tuple[Distance, ...], Listed, Field(max_length=16)] = setting(
        (), "The templates' FWHMs in pixels, before the beam. If none, 0 to 4 beams."
    )
    widths: Annotated[tuple[PositiveLength, ...], Listed, Field(max_length=32)] = setting(
        (), "The templates' widths in channels. If none, 25 to 600 km/s."
    )


FilterSettings = (
    HanningSettings | GaussianSettings | WaveletSettings | SmoothAndClipSettings | MatchedSettings
)


class StatisticsSettings(Section):
    """How the middle and the spread of the noise are measured."""

    region: Subsection | None = setting(
        None, 'Measure only in this 1-based subsection of the full cube: "[1:50,1:50,*]".'
    )
    robust: bool = setting(True, "Use the median and MADFM, not the mean and standard deviation.")


class SlidingBoxSettings(Section):
    """The middle and the spread of the noise, measured in a box around every voxel."""

    half_width: Integer = setting(50, "The box reaches this far from its voxel.", ge=1, le=1000)
    axes: Literal["sky", "spectrum"] = setting(
        "sky", "The box is a square of pixels in one channel, or a run of channels at one pixel."
    )
    edges: Literal["cut", "skip"] = setting(
        "cut", "Where the box leaves the cube: use what is inside, or find nothing (Selavy)."
    )
    saved: FilePath | None = setting(
        None, "A saved cube of S/N, such as box_snr.fits, read in place of measuring the boxes."
    )


class ThresholdSettings(Level):
    """The level above which a voxel is detected. Exactly one of snr, flux and fdr is set."""

    alternatives: ClassVar[tuple[str, ...]] = ("snr", "flux", "fdr")

    snr: Sigma | None = setting(None, "Sigma above the middle; 5 unless flux or fdr is given.")
    flux: Flux | None = setting(None, "A level in the cube's unit, or with a unit: 35 mJy/beam.")
    fdr: Annotated[Real, Field(gt=0, lt=1)] | None = setting(
        None, "The false discovery rate: the fraction of detected voxels that may be noise."
    )
    correlated_channels: PositiveLength = setting(
        2, "For fdr: the number of neighbouring channels whose noise is correlated."
    )
    weights: FilePath | None = setting(
        None,
        "A cube of weights W. Voxels are multiplied by the square root of W over its maximum, "
        "after the noise is measured.",
    )


class GrowSettings(Level):
    """A lower level, down to which sources are extended. Exactly one of snr and flux is set."""

    default_snr: ClassVar[float] = 3.0

    snr: Sigma | None = setting(None, "Sigma above the middle; 3 unless flux is given.")
    flux: Flux | None = setting(None, "A level in the cube's unit, or with a unit: 20 mJy/beam.")


class MergeSettings(Section):
    """Which detected voxels belong to the same source."""

    spatial: Literal["adjacent"] | Distance = setting(
        "adjacent",
        "Join pixels that touch (adjacent), or give the distance in pixels within which they join.",
    )
    channels: Length = setting(7, "Join voxels up to this many channels apart.")
    shape: Literal["cylinder", "ellipsoid"] = setting(
        "cylinder", "Apply the two limits apart (Duchamp), or as an ellipsoid's radii (SoFiA)."
    )
    search: Literal["spatial", "spectral"] = setting(
        "spatial", "Neighbours that always join: those in a channel, or those in a spectrum."
    )
    positive_only: bool = setting(False, "Drop detected voxels that are negative before joining.")


class RejectSettings(Section):
    """The limits, all inclusive, within which a source is kept."""

    min_pixels: Count = setting(2, "The fewest sky pixels.")
    min_channels: Count = setting(3, "The fewest consecutive channels.")
    min_voxels: Count = setting(4, "The fewest voxels; at least min_pixels + min_channels - 1.")
    max_pixels: PositiveCount | None = setting(None, "The most sky pixels.")
    max_channels: PositiveCount | None = setting(None, "The most occupied channels.")
    max_voxels: PositiveCount | None = setting(None, "The most voxels.")
    min_size_xy: Count | None = setting(None, "The least extent in x and in y, in pixels.")
    max_size_xy: PositiveCount | None = setting(None, "The greatest extent in x and in y.")
    min_size_z: Count | None = setting(None, "The least extent in channels.")
    max_size_z: PositiveCount | None = setting(None, "The greatest extent in channels.")
    min_fill: Fraction | None = setting(None, "The least fraction of its box that a source fills.")
    max_fill: Annotated[Real, Field(gt=0, le=1)] | None = setting(
        None, "The greatest fraction of its box that it fills."
    )
    when: Literal["last", "before_growth", "before_merging"] = setting(
        "last", "The point at which these limits apply."
    )
    negative: bool = setting(
        True, "Drop sources whose sum is negative, which only searches of both signs find."
    )
    min_snr: Sigma | None = setting(None, "The least integrated signal-to-noise ratio.")
    min_kept_voxels: Count | None = setting(
        None, "Like min_voxels, but reliability still compares sources with the smaller ones."
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        for name in ("pixels", "channels", "voxels", "size_xy", "size_z", "fill"):
            least, most = getattr(self, f"min_{name}"), getattr(self, f"max_{name}")
            if least is not None and most is not None and least > most:
                raise ValueError(
                    f"has min_{name} ({least}) above max_{name} ({most}), which keeps nothing; "
                    "change one of them"
                )
        return self


class ReliabilitySettings(Section):
    """Keep the sources that are unlike the negative detections, which must be noise."""

    threshold: Fraction = setting(0.9, "The least reliability kept.")
    features: Annotated[tuple[Feature, ...], Listed] = setting(
        ("peak", "sum", "mean"), "The properties by which sources are compared."
    )
    scale: Positive = setting(0.4, "The kernel's size, relative to the negatives' covariance.")
    min_snr: Sigma = setting(3.0, "Sources must exceed this integrated signal-to-noise ratio.")
    snr_per_beam: bool = setting(
        True, "That ratio allows for the beam's area. If false, each voxel counts as independent."
    )
    min_pixels: Count = setting(0, "Sources of no more voxels than this have a reliability of 0.")
    auto_scale: bool = setting(False, "Choose the scale from the data; fall back on scale.")
    iterations: Integer = setting(30, "The most tries for auto_scale.", ge=1, le=10_000)
    tolerance: Positive = setting(0.05, "auto_scale accepts a Skellam median this close to zero.")
    positions: FilePath | None = setting(
        None, "A text file of longitudes and latitudes in degrees, where negatives are ignored."
    )
    required: bool = setting(
        True, "Refuse a cube with too few negatives. If false, warn and go on without reliability."
    )

    @model_validator(mode="after")
    def _check_features(self) -> Self:
        if not self.features or len(set(self.features)) < len(self.features):
            raise ValueError("needs at least one of its features, and each only once")
        return self


class DilateSettings(Section):
    """Extension of each source's mask, step by step, while its flux still grows."""

    steps_z: Length = setting(5, "The most steps along the spectrum, each of one channel.")
    steps_xy: Length = setting(10, "The most steps on the sky, each of one pixel. These come last.")
    threshold: Real = setting(
        0.001,
        "A step must add more than this fraction of the source's flux. If negative, every step "
        "is taken.",
    )
    as_sofia: bool = setting(
        False,
        "Count the source's flux in units of the noise and each step's in the cube's unit, and "
        "flag edges, as SoFiA does.",
    )
