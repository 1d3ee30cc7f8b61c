"""The world coordinates of an image that we write, which other programs read as the input's."""

from __future__ import annotations

import re
from collections.abc import Mapping

from chunkfinder.cube import spectral_axis, wcs_cards
from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.coordinates import Coordinates
from chunkfinder.cube.header import Cards, number_or_none, text_of
from chunkfinder.cube.units import conversion

_ALTERNATE = re.compile(r"(C(?:TYPE|UNIT|RVAL|RPIX|DELT|NAME)|PC|CD|PV)(\d)(?:_(\d+))?([A-Z])")
_ALTERNATE_FRAME = re.compile(
    r"(WCSNAME|RADESYS|EQUINOX|LONPOLE|LATPOLE|SPECSYS|RESTFRQ|RESTWAV|SSYSOBS|VELOSYS)([A-Z])"
)
_OBSERVER = ("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z", "VELOSYS", "ZSOURCE")


def image_cards(
    given: Cards,
    axes: AxisOrder,
    world: Coordinates,
    sources: list[int | None],
    starts: list[int],
    standard: bool,
) -> Cards:
    """Return the WCS of an image whose axes are `sources` of the input, from `starts` on.

    A spectral axis of a type that FITS does not define is left as it is, unless `standard`.
    """
    cards: Cards = {}
    scales = {}  # for each axis of the input, from its unit to that of the image
    for index, axis in enumerate(sources):
        unit = "" if axis is None else text_of(given, f"CUNIT{axis + 1}")
        if world.has_sky and axis in (axes.x, axes.y):
            part, places = world.sky_cards, [sources.index(axes.x), sources.index(axes.y)]
            scales[axis] = conversion(unit or "deg", "deg", "CUNIT")
        elif world.has_spectral and axis == axes.z and (standard or _is_defined(given, axis)):
            part, places = world.spectral_cards, [index]
            scales[axis] = conversion(unit or str(part["CUNIT1"]), str(part["CUNIT1"]), "CUNIT")
        else:
            part, places = wcs_cards.plain_cards(given, axis), [index]
            if axis is not None and axis == axes.z:
                part |= {
                    key: given[key] for key in ("SPECSYS", "VELREF", "DC-FLAG") if key in given
                }
        numbers = {old: place + 1 for old, place in enumerate(places, 1)}
        shifts = {old: starts[place] for old, place in enumerate(places, 1)}
        cards |= wcs_cards.renumbered(part, numbers, shifts)

    numbers = {axis + 1: index for index, axis in enumerate(sources, 1) if axis is not None}
    sky = {axis + 1 for axis in (axes.x, axes.y) if world.has_sky and axis is not None}
    for old, new in numbers.items():
        scale = scales.get(old - 1, 1.0) / float(cards[f"CDELT{new}"])
        others = (other for other in numbers if other != old and not {old, other} <= sky)
        terms = {other: term for other in others if (term := wcs_cards.step(given, old, other))}
        cards |= {f"PC{new}_{numbers[other]}": term * scale for other, term in terms.items()}
        if terms and old - 1 not in scales and not wcs_cards.step(given, old, old):
            cards[f"PC{new}_{new}"] = 0.0
    if world.rest_frequency:
        cards["RESTFRQ"] = world.rest_frequency
    if axes.z in sources:
        cards |= {key: v for key in _OBSERVER if (v := number_or_none(given, key)) is not None}
    return cards | _alternates(given, numbers, starts)


def _is_defined(given: Cards, axis: int | None) -> bool:
    name = "" if axis is None else text_of(given, f"CTYPE{axis + 1}").partition("-")[0]
    return name in spectral_axis.SPECTRAL_UNITS or name == "FELO"


def _alternates(given: Cards, numbers: Mapping[int, int], starts: list[int]) -> Cards:
    """The header's other descriptions of these axes, A to Z, such as velocity beside frequency."""
    cards: Cards = {}
    letters = set()
    for keyword, value in given.items():
        if (found := _ALTERNATE.fullmatch(keyword)) and int(found[2]) in numbers:
            name, axis, second, letter = found.groups()
            if second and name != "PV" and not (second := numbers.get(int(second))):
                continue
            cards[f"{name}{numbers[int(axis)]}{f'_{second}' if second else ''}{letter}"] = value
            letters.add(letter)
    for letter in sorted(letters):
        for new in numbers.values():
            keyword = f"CRPIX{new}{letter}"
            cards[keyword] = (number_or_none(cards, keyword) or 0.0) - starts[new - 1]
    frames = (key for key in given if _ALTERNATE_FRAME.fullmatch(key) and key[-1] in letters)
    return cards | {key: given[key] for key in frames}
