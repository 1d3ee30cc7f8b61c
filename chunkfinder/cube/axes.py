"""Which of a file's axes are x, y and z, and which part of them is searched."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from chunkfinder.cube.header import Cards, number, text_of
from chunkfinder.engine.blocks import Box, Lengths, Shape, Slices, triple
from chunkfinder.errors import InputError

_LONGITUDE = re.compile(r"(RA|[A-Z]LON|[A-Z]{2}LN)(-.*)?")
_LATITUDE = re.compile(r"(DEC|[A-Z]LAT|[A-Z]{2}LT)(-.*)?")
_SPECTRAL = re.compile(
    r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VEL|BETA|FELO|LAMBDA|VLSR|VHEL|CHAN"
)
_STOKES_TYPES = ("STOKES", "POL")
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4}


def axis_type(cards: Cards, axis: int) -> str:
    """CTYPE of an axis counted from 0."""
    return text_of(cards, f"CTYPE{axis + 1}").upper()


def is_off_sky(name: str) -> bool:
    """Whether a CTYPE names a spectral or a Stokes axis."""
    return bool(_SPECTRAL.match(name.upper())) or name.upper() in _STOKES_TYPES


def are_sky_types(longitude: str, latitude: str) -> bool:
    return bool(_LONGITUDE.fullmatch(longitude) and _LATITUDE.fullmatch(latitude))


@dataclass(frozen=True)
class AxisOrder:
    """A file's axes, in FITS order and counted from 0. A missing x, y or z is None."""

    lengths: Lengths
    z: int | None
    y: int | None
    x: int | None
    stokes: int | None
    planes: Lengths  # the index taken along each axis that is not x, y or z

    @staticmethod
    def find(cards: Cards, lengths: Lengths) -> AxisOrder:
        """Go by CTYPE. Axes of no known type become whichever of x, y and z are left."""
        types = [axis_type(cards, axis) for axis in range(len(lengths))]
        longitudes = [axis for axis, name in enumerate(types) if _LONGITUDE.fullmatch(name)]
        latitudes = [axis for axis, name in enumerate(types) if _LATITUDE.fullmatch(name)]
        sky = longitudes + latitudes if len(longitudes) == len(latitudes) == 1 else []
        spectral = [axis for axis, name in enumerate(types) if _SPECTRAL.match(name)][-1:]
        stokes = [axis for axis, name in enumerate(types) if name in _STOKES_TYPES][:1]
        rest = [axis for axis in range(len(lengths)) if axis not in sky + spectral + stokes]
        if not sky and (len(rest) > 1 or spectral):
            sky, rest = rest[:2], rest[2:]
        spectral = spectral or [axis for axis in rest if lengths[axis] > 1] or rest
        x, y = [*sky, None, None][:2]
        z, plane = next(iter(spectral), None), next(iter(stokes), None)
        return AxisOrder(lengths, z, y, x, plane, (0,) * len(lengths))

    @property
    def zyx(self) -> tuple[int | None, int | None, int | None]:
        return self.z, self.y, self.x

    @property
    def shape(self) -> Shape:
        return self.pick(self.lengths)

    @property
    def stokes_plane(self) -> int:
        return 0 if self.stokes is None else self.planes[self.stokes]

    def pick(self, values: Lengths) -> Shape:
        """From one value for each FITS axis, those of z, y and x; 1 for a missing axis."""
        return triple(1 if axis is None else values[axis] for axis in self.zyx)

    def slices(self, box: Box) -> Slices:
        """A box as slices of the stored array, in numpy's order."""
        chosen = dict(zip(self.zyx, box.slices, strict=True))
        planes = enumerate(self.planes)
        return tuple(chosen.get(axis, slice(plane, plane + 1)) for axis, plane in planes)[::-1]

    @property
    def is_standard(self) -> bool:
        """Whether x varies fastest and z slowest, so that no transposed copy is needed."""
        present = [axis for axis in self.zyx if axis is not None]
        return present == sorted(present, reverse=True)

    @property
    def _stored_order(self) -> list[int]:
        return sorted(range(3), key=lambda i: -(self.zyx[i] or 0))

    def to_zyx(self, stored: NDArray[Any], shape: Shape) -> NDArray[Any]:
        """A z, y, x view of a box read with `slices`."""
        order = self._stored_order
        return stored.reshape([shape[i] for i in order]).transpose([*map(order.index, range(3))])

    def from_zyx(self, voxels: NDArray[Any]) -> NDArray[Any]:
        """A view of a z, y, x array whose elements run in the stored order."""
        return voxels.transpose(self._stored_order)

    def with_plane(self, axis: int, plane: int) -> AxisOrder:
        return replace(self, planes=(*self.planes[:axis], plane, *self.planes[axis + 1 :]))


def chosen_planes(
    axes: AxisOrder, cards: Cards, stokes: int | str | None, region: object
) -> dict[int, int]:
    """The planes that input.stokes and input.region choose on axes other than x, y and z."""
    planes = {}
    entries = _entries(region) if isinstance(region, str) else []
    for axis, entry in enumerate(entries if len(entries) == len(axes.lengths) else []):
        if axis not in axes.zyx and ":" in entry and entry[0] != "*":
            planes[axis], stop = _span(entry, axes.lengths[axis])
            if planes[axis] >= stop:
                raise InputError(
                    f"input.region: {entry} is not within 1:{axes.lengths[axis]}, "
                    f"the extent of axis {axis + 1}"
                )
    if axes.stokes is not None and stokes is not None:
        planes[axes.stokes] = _stokes_plane(cards, axes.stokes, axes.lengths[axes.stokes], stokes)
    elif stokes not in (None, 0, "I"):
        raise InputError(f"input.stokes is {stokes}, but there is no Stokes axis; leave it out")
    return planes


def _stokes_plane(cards: Cards, axis: int, length: int, stokes: int | str) -> int:
    plane: float
    if isinstance(stokes, str):
        value, pixel, step = (
            number(cards, f"{k}{axis + 1}", 1) for k in ("CRVAL", "CRPIX", "CDELT")
        )
        plane = (_STOKES_CODES[stokes] - value) / (step or 1) + pixel - 1
    else:
        plane = stokes
    if not (0 <= plane < length and plane == int(plane)):
        raise InputError(
            f"input.stokes is {stokes}, which the Stokes axis does not hold; "
            f"give a plane number from 0 to {length - 1}"
        )
    return int(plane)


def _entries(subsection: str) -> list[str]:
    return "".join(subsection.split()).strip("[]").split(",")


def _span(entry: str, length: int) -> tuple[int, int]:
    if entry.startswith("*"):
        return 0, length
    first, *rest = map(int, entry.split(":"))
    return (max(first - 1, 0), min(rest[0], length)) if rest else (first, length - first)


def region_box(axes: AxisOrder, region: str | tuple[int, ...], within: Box, key: str) -> Box:
    """A subsection or six bounds as a box of the full cube, cut to `within`."""
    if isinstance(region, str):
        entries = _entries(region)
        if len(entries) == len(axes.lengths):
            entries = ["*" if axis is None else entries[axis] for axis in axes.zyx]
        elif len(entries) == 3:
            entries.reverse()
        else:
            raise InputError(
                f"{key}: {region} has {len(entries)} entries; give one for each of the "
                f"{len(axes.lengths)} FITS axes, or three for x, y and z"
            )
        spans = [_span(entry, length) for entry, length in zip(entries, axes.shape, strict=True)]
    else:
        spans = [(region[first], region[first + 1] + 1) for first in (4, 2, 0)]
    box = Box(triple(s[0] for s in spans), triple(s[1] for s in spans)).overlap(within)
    if not box.size:
        (z0, y0, x0), (z1, y1, x1) = within
        raise InputError(
            f"{key}: {region} holds no voxels; it must overlap x {x0 + 1}:{x1}, "
            f"y {y0 + 1}:{y1}, z {z0 + 1}:{z1} (counted from 1)"
        )
    return box
