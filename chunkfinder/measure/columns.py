"""The registry of catalogue columns. Every writer, the report and the docs are fed from it.

Pixel positions are 0-based in the full cube. A column that the cube cannot support (a sky
position without a celestial WCS, say) is still present, and holds NaN, unless it has `needs`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING

from chunkfinder.cube.summing import summing_of, unit_product

if TYPE_CHECKING:
    from chunkfinder.cube.cube import Cube


class Unit(Enum):
    """How a column's unit follows from the cube. The values are the wording of the docs."""

    NONE = ""
    PIXEL = "pix"
    DEGREE = "deg"
    ARCSEC = "arcsec"
    HERTZ = "Hz"
    SPEED = "km/s"
    DISTANCE = "Mpc"
    MASS = "solMass"
    SIZE = "arcsec (pix without a sky WCS)"
    SPECTRAL = "spectral"
    BRIGHTNESS = "cube"
    INTEGRATED = "integrated"
    SURVEY_WIDTH = "spectral if physical, else pix"
    SURVEY_FLUX = "integrated if physical, else cube"


class Needs(Enum):
    """What a physical column needs, if it is to be in the catalogue. Worded for the docs."""

    NOTHING = ""
    SKY = "sky WCS"
    BEAM = "sky WCS, beam"
    CHANNELS = "channels"
    AXIS = "spectral WCS"
    FREQUENCY = "frequency"
    REDSHIFT = "redshift"
    HI = "HI"
    HI_FLUX = "HI, flux unit"
    CONTINUUM = "continuum"
    KNOWN = "known.path"


@dataclass(frozen=True)
class Column:
    """One column. In `ucd`, {longitude}, {latitude} and {spectral} depend on the cube's axes."""

    name: str
    dtype: str
    unit: Unit
    ucd: str
    description: str
    needs: Needs = Needs.NOTHING


def _real(name: str, unit: Unit, ucd: str, description: str) -> Column:
    return Column(name, "float64", unit, ucd, description)


def _needing(needs: Needs, *columns: Column) -> tuple[Column, ...]:
    return tuple(replace(column, needs=needs) for column in columns)


def _pixels(pattern: str, dtype: str, ucd: str, description: str) -> tuple[Column, ...]:
    """The same quantity along x, y and z; {0} in each text stands for the axis."""
    return tuple(
        Column(pattern.format(axis), dtype, Unit.PIXEL, ucd.format(axis), description.format(axis))
        for axis in "xyz"
    )


def _ellipse(stem: str, pixels: str) -> tuple[Column, ...]:
    size = "phys.angSize"
    return (
        _real(f"{stem}_major", Unit.PIXEL, size, f"Twice the major dispersion of {pixels}"),
        _real(f"{stem}_minor", Unit.PIXEL, size, f"Twice the minor dispersion of {pixels}"),
        _real(
            f"{stem}_angle", Unit.DEGREE, "pos.posAng",
            f"Direction of {stem}_major, anticlockwise from +y, -90 to 90",
        ),
    )  # fmt: skip


_XYZ = "pos.cartesian.{0}"
_WIDTH = "spect.line.width"
_DENSITY = "phot.flux.density"

# fmt: off
STANDARD: tuple[Column, ...] = (
    Column("id", "int32", Unit.NONE, "meta.id;meta.main", "Source number; its value in the mask"),
    Column("name", "str", Unit.NONE, "meta.id",
           "Name made from the sky position, or from id; a, b, ... follow a shared one"),
    *_pixels("{0}", "float64", _XYZ, "Position in {0}, of the kind that measure.centre names"),
    _real("longitude", Unit.DEGREE, "{longitude};meta.main",
          "Right ascension or longitude of (x, y), 0 to 360"),
    _real("latitude", Unit.DEGREE, "{latitude};meta.main", "Declination or latitude of (x, y)"),
    _real("spectral", Unit.SPECTRAL, "{spectral}", "Frequency, velocity or wavelength of z"),
    _real("flux_integrated", Unit.INTEGRATED, "phot.flux",
          "Sum of the voxels, each times its channel's width and its pixel's share of the beam"),
    _real("flux_integrated_error", Unit.INTEGRATED, "stat.error;phot.flux",
          "Error of flux_integrated if the noise of each voxel is independent"),
    _real("flux_integrated_error_beam", Unit.INTEGRATED, "stat.error;phot.flux",
          "Error of flux_integrated if the noise is correlated over the beam"),
    _real("flux_total", Unit.BRIGHTNESS, f"{_DENSITY};arith.sum", "Sum of the voxels"),
    _real("flux_total_error", Unit.BRIGHTNESS, f"stat.error;{_DENSITY}",
          "Error of flux_total if the noise of each voxel is independent"),
    _real("flux_total_error_beam", Unit.BRIGHTNESS, f"stat.error;{_DENSITY}",
          "Error of flux_total if the noise is correlated over the beam"),
    _real("flux_peak", Unit.BRIGHTNESS, f"{_DENSITY};stat.max",
          "Brightest voxel (the deepest, for a negative source)"),
    _real("snr_peak", Unit.NONE, "stat.snr",
          "Strongest voxel of the cube that was thresholded, in units of that cube's noise"),
    _real("w50", Unit.SPECTRAL, _WIDTH, "Width of the integrated spectrum at 50% of its peak"),
    _real("w20", Unit.SPECTRAL, _WIDTH, "Width of the integrated spectrum at 20% of its peak"),
    _real("spectral_extent", Unit.SPECTRAL, _WIDTH, "Distance from z_min to z_max"),
    _real("major", Unit.SIZE, "phys.angSize.smajAxis",
          "Full major axis of the moment-0 map above half its peak, not deconvolved"),
    _real("minor", Unit.SIZE, "phys.angSize.sminAxis",
          "Full minor axis of the moment-0 map above half its peak, not deconvolved"),
    _real("position_angle", Unit.DEGREE, "pos.posAng",
          "Direction of major on the sky, anticlockwise from +y, 0 to 180"),
    _real("longitude_extent", Unit.ARCSEC, "phys.angSize",
          "Size of the bounding box along longitude, on the sky"),
    _real("latitude_extent", Unit.ARCSEC, "phys.angSize",
          "Size of the bounding box along latitude"),
    *(column for pair in zip(
        _pixels("{0}_min", "int32", f"{_XYZ};stat.min", "Lowest {0} of any voxel"),
        _pixels("{0}_max", "int32", f"{_XYZ};stat.max", "Highest {0} of any voxel"),
        strict=True,
    ) for column in pair),
    Column("n_voxels", "int64", Unit.NONE, "meta.number", "Number of voxels"),
    Column("n_pixels", "int64", Unit.NONE, "meta.number", "Number of distinct sky pixels"),
    Column("n_channels", "int32", Unit.NONE, "meta.number", "Longest unbroken run of channels"),
    Column("flags", "int32", Unit.NONE, "meta.code.qual", "Sum of the flags that apply; 0 if none"),
    _real("reliability", Unit.NONE, "stat.probability",
          "Chance that the source is real, judged by the negative detections; NaN if not asked"),
    *_pixels("{0}_average", "float64", _XYZ, "Mean {0} of the voxels"),
    *_pixels("{0}_centroid", "float64", _XYZ, "Flux-weighted mean {0} of the voxels"),
    *_pixels("{0}_peak", "int32", _XYZ, "The {0} of flux_peak"),
    _real("snr_matched", Unit.NONE, "stat.snr",
          "S/N in the best template of the matched finder; NaN with any other finder"),
)

SURVEY: tuple[Column, ...] = (
    Column("survey_name", "str", Unit.NONE, "meta.id",
           "Prefix and position of the positive centroid, in the style of the ASKAP surveys"),
    *_pixels("{0}_positive", "float64", _XYZ, "Flux-weighted mean {0} of the positive voxels"),
    *_pixels("{0}_positive_error", "float64", f"stat.error;{_XYZ}",
             "Error of {0}_positive from local_rms; allows for the beam if physical"),
    _real("longitude_positive", Unit.DEGREE, "{longitude}", "Longitude of the positive centroid"),
    _real("latitude_positive", Unit.DEGREE, "{latitude}", "Latitude of the positive centroid"),
    _real("spectral_positive", Unit.SPECTRAL, "{spectral}", "Spectral coordinate of z_positive"),
    Column("x_map_peak", "int32", Unit.PIXEL, "pos.cartesian.x", "The x of the moment-0 maximum"),
    Column("y_map_peak", "int32", Unit.PIXEL, "pos.cartesian.y", "The y of the moment-0 maximum"),
    Column("z_line_peak", "int32", Unit.PIXEL, "pos.cartesian.z",
           "The z of the maximum of the masked spectrum"),
    _real("longitude_map_peak", Unit.DEGREE, "{longitude}", "Longitude of the moment-0 maximum"),
    _real("latitude_map_peak", Unit.DEGREE, "{latitude}", "Latitude of the moment-0 maximum"),
    _real("spectral_line_peak", Unit.SPECTRAL, "{spectral}", "Spectral coordinate of z_line_peak"),
    _real("flux_min", Unit.BRIGHTNESS, f"{_DENSITY};stat.min", "Lowest voxel"),
    _real("flux_max", Unit.BRIGHTNESS, f"{_DENSITY};stat.max", "Highest voxel"),
    _real("flux_sum", Unit.SURVEY_FLUX, "phot.flux",
          "Sum of the voxels; if physical, times the nominal channel width and over the beam area"),
    _real("flux_sum_error", Unit.SURVEY_FLUX, "stat.error;phot.flux",
          "Error of flux_sum from local_rms; allows for the beam if physical"),
    _real("local_rms", Unit.BRIGHTNESS, "instr.det.noise",
          "Robust noise of the voxels in the bounding box that belong to no source"),
    _real("fill", Unit.NONE, "stat.filling", "Share of the bounding box that the source fills"),
    _real("snr_mean", Unit.NONE, "stat.snr;stat.mean",
          "Mean of the prepared voxels, in units of the prepared cube's noise"),
    _real("snr_std", Unit.NONE, "stat.stdev", "Standard deviation of the values of snr_mean"),
    _real("skewness", Unit.NONE, "stat.param", "Skewness of the values of snr_mean"),
    _real("kurtosis", Unit.NONE, "stat.param", "Excess kurtosis of the values of snr_mean"),
    _real("w20_masked", Unit.SURVEY_WIDTH, _WIDTH,
          "Width of the masked spectrum between its outermost crossings of 20% of the peak"),
    _real("w50_masked", Unit.SURVEY_WIDTH, _WIDTH,
          "Width of the masked spectrum between its outermost crossings of 50% of the peak"),
    _real("wm50", Unit.SURVEY_WIDTH, _WIDTH,
          "Width of the masked spectrum at half the mean level of the central 90% of the flux"),
    *_ellipse("ellipse", "the positive moment-0 pixels, weighted by flux"),
    *_ellipse("ellipse_3sigma", "the moment-0 pixels above 3 sigma, unweighted"),
    _real("kinematic_angle", Unit.DEGREE, "pos.posAng",
          "Direction in which the emission moves as z rises, anticlockwise from +y; -1 if unknown"),
    _real("z_w20", Unit.PIXEL, "pos.cartesian.z", "The z of the middle of w20_masked"),
    _real("z_w50", Unit.PIXEL, "pos.cartesian.z", "The z of the middle of w50_masked"),
    _real("z_wm50", Unit.PIXEL, "pos.cartesian.z", "The z of the middle of wm50"),
)

_VELOCITY = "spect.dopplerVeloc.opt"

PHYSICAL: tuple[Column, ...] = (
    _real("snr_integrated", Unit.NONE, "stat.snr",
          "The size of flux_integrated over flux_integrated_error_beam"),
    _real("outside_ratio", Unit.NONE, "phot.flux;arith.ratio",
          "Flux just outside the mask, over that inside it"),
    Column("piece_of", "int32", Unit.NONE, "meta.id.parent",
           "If the source is likely one of several pieces, the id of the brightest; else 0"),
    *_pixels("{0}_error", "float64", f"stat.error;{_XYZ}", "Error of {0}")[:2],
    *_needing(Needs.CHANNELS,
        _real("z_error", Unit.PIXEL, "stat.error;pos.cartesian.z", "Error of z")),
    *_needing(Needs.SKY,
        _real("longitude_error", Unit.ARCSEC, "stat.error;{longitude}",
              "Error of longitude, as an angle on the sky"),
        _real("latitude_error", Unit.ARCSEC, "stat.error;{latitude}", "Error of latitude")),
    *_needing(Needs.CHANNELS,
        _real("spectral_error", Unit.SPECTRAL, "stat.error;{spectral}", "Error of spectral"),
        _real("w50_error", Unit.SPECTRAL, f"stat.error;{_WIDTH}", "Error of w50"),
        _real("w20_error", Unit.SPECTRAL, f"stat.error;{_WIDTH}", "Error of w20")),
    *_needing(Needs.FREQUENCY,
        _real("frequency", Unit.HERTZ, "em.freq", "Observed frequency of z")),
    *_needing(Needs.REDSHIFT,
        _real("redshift", Unit.NONE, "src.redshift", "Redshift of z"),
        _real("velocity_optical", Unit.SPEED, _VELOCITY, "The speed of light times redshift"),
        _real("velocity_optical_error", Unit.SPEED, f"stat.error;{_VELOCITY}",
              "Error of velocity_optical")),
    *_needing(Needs.AXIS,
        _real("w50_rest", Unit.SPEED, _WIDTH, "w50 as a velocity in the source's rest frame"),
        _real("w50_rest_error", Unit.SPEED, f"stat.error;{_WIDTH}", "Error of w50_rest"),
        _real("w20_rest", Unit.SPEED, _WIDTH, "w20 as a velocity in the source's rest frame"),
        _real("w20_rest_error", Unit.SPEED, f"stat.error;{_WIDTH}", "Error of w20_rest")),
    *_needing(Needs.BEAM,
        _real("major_deconvolved", Unit.ARCSEC, "phys.angSize",
              "Major FWHM of the moment-0 map's Gaussian, less the beam; 0 if unresolved"),
        _real("minor_deconvolved", Unit.ARCSEC, "phys.angSize",
              "Minor FWHM of the moment-0 map's Gaussian, less the beam; 0 if unresolved"),
        _real("angle_deconvolved", Unit.DEGREE, "pos.posAng",
              "Direction of major_deconvolved, from north through east, 0 to 180")),
    *_needing(Needs.HI,
        _real("distance", Unit.DISTANCE, "pos.distance",
              "Luminosity distance at redshift, in measure.cosmology")),
    *_needing(Needs.HI_FLUX,
        _real("hi_mass", Unit.MASS, "phys.mass", "Mass of optically thin HI at that distance"),
        _real("hi_mass_error", Unit.MASS, "stat.error;phys.mass",
              "Error of hi_mass from that of the flux alone")),
    *_needing(Needs.CONTINUUM,
        _real("continuum", Unit.BRIGHTNESS, f"{_DENSITY};spect.continuum",
              "The continuum at the voxel of flux_peak"),
        _real("optical_depth_peak", Unit.NONE, "phys.absorption.opticalDepth;stat.max",
              "-ln(data / continuum) at that voxel"),
        _real("optical_depth_integrated", Unit.SPEED, "phys.absorption.opticalDepth;arith.sum",
              "Optical depth at that pixel from z_min to z_max, times rest-frame velocity")),
    Column("known_name", "str", Unit.NONE, "meta.id.cross",
           "Name of the closest known object that matches; empty if none does", Needs.KNOWN),
)
# fmt: on

COLUMNS: dict[str, Column] = {column.name: column for column in STANDARD + SURVEY + PHYSICAL}

_SKY_UCDS = {
    "RA": ("pos.eq.ra", "pos.eq.dec"),
    "GLON": ("pos.galactic.lon", "pos.galactic.lat"),
    "ELON": ("pos.ecliptic.lon", "pos.ecliptic.lat"),
    "SLON": ("pos.supergalactic.lon", "pos.supergalactic.lat"),
}
_SPECTRAL_UCDS = {
    "FREQ": "em.freq",
    "WAVE": "em.wl",
    "AWAV": "em.wl",
    "WAVN": "em.wavenumber",
    "ENER": "em.energy",
    "ZOPT": "src.redshift",
    "VRAD": "spect.dopplerVeloc.radio",
    "VOPT": "spect.dopplerVeloc.opt",
    "VELO": "spect.dopplerVeloc",
}


def is_image(cube: Cube) -> bool:
    """Whether there is a single channel, so that fluxes are not integrated over its width."""
    return cube.shape[0] == 1


def is_physical(cube: Cube, physical: bool) -> bool:
    """Whether the survey columns are converted: `measure.physical`, and a unit per beam."""
    return physical and cube.per_beam


def column_ucd(name: str, cube: Cube) -> str:
    """Return the IVOA Unified Content Descriptor of a column, for this cube's axes."""
    return ucd_of(COLUMNS[name], cube)


def ucd_of(column: Column, cube: Cube) -> str:
    coordinates = cube.coordinates
    longitude, latitude = _SKY_UCDS.get(coordinates.lon_name, ("pos", "pos"))
    spectral = _SPECTRAL_UCDS.get(coordinates.spectral_type, "spect")
    return column.ucd.format(longitude=longitude, latitude=latitude, spectral=spectral)


def column_unit(name: str, cube: Cube, physical: bool = True) -> str:
    """Return a column's unit as text ("" if it has none). `physical` is `measure.physical`."""
    return unit_of(COLUMNS[name], cube, physical)


def unit_of(column: Column, cube: Cube, physical: bool = True) -> str:
    """Return a column's unit for this cube."""
    unit = column.unit
    if unit is Unit.SURVEY_WIDTH:
        unit = Unit.SPECTRAL if is_physical(cube, physical) else Unit.PIXEL
    elif unit is Unit.SURVEY_FLUX:
        unit = Unit.INTEGRATED if is_physical(cube, physical) else Unit.BRIGHTNESS
    coordinates = cube.coordinates
    if unit is Unit.SIZE:
        return "arcsec" if coordinates.has_sky else "pix"
    if unit is Unit.SPECTRAL:
        return coordinates.spectral_unit if coordinates.has_spectral else "pix"
    if unit is Unit.BRIGHTNESS:
        return cube.unit
    if unit is Unit.INTEGRATED:
        return integrated_unit(cube)
    return str(unit.value)


def integrated_unit(cube: Cube) -> str:
    """Return the unit of an integrated flux. It stays per beam when the beam is unknown."""
    summed = summing_of(cube).unit
    if not summed or is_image(cube) or not cube.coordinates.has_spectral:
        return summed
    return unit_product(summed, cube.coordinates.line_unit)
