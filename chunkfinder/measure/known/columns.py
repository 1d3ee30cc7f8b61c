"""The columns of the table of known objects."""

from __future__ import annotations

from dataclasses import replace

from chunkfinder.measure.columns import COLUMNS, Column, Unit


def _like(model: str, description: str, name: str = "") -> Column:
    """A column with the type, unit and UCD of one in the catalogue."""
    return replace(COLUMNS[model], name=name or model, description=description)


# fmt: off
KNOWN_OBJECTS: tuple[Column, ...] = (
    Column("row", "int32", Unit.NONE, "meta.record", "Place in the list; the id of its spectra"),
    _like("name", "As listed"),
    _like("longitude", "As listed, in the cube's frame"),
    _like("latitude", "As listed, in the cube's frame"),
    _like("redshift", "As listed, or from the velocity"),
    _like("x", "The x of that position"),
    _like("y", "The y of that position"),
    _like("z", "The channel of the redshift or, with none, of the matched source"),
    Column("id", "int32", Unit.NONE, "meta.id.cross", "The matched source; 0 if there is none"),
    Column("separation", "float64", Unit.ARCSEC, "pos.angDistance", "From the matched source"),
    Column("velocity_offset", "float64", Unit.SPEED, "spect.dopplerVeloc;arith.diff",
           "Of the matched source, in the object's rest frame"),
    Column("status", "str", Unit.NONE, "meta.code", "What could be measured at the position"),
    _like("flux_integrated", "In the aperture and over known.width, whether detected or not"),
    _like("flux_integrated_error", "Its error, from the channels beside the line"),
    _like("snr_integrated", "Their ratio; positive for a line of the sign searched for", "snr"),
    _like("flux_integrated", "If not detected, the flux (if of that sign) plus known.snr errors",
          "flux_limit"),
    _like("hi_mass", "If detected, the HI mass at the listed redshift"),
    _like("hi_mass", "The same for flux_limit", "hi_mass_limit"),
)
# fmt: on
