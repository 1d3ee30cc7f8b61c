"""Outlines against a point-in-polygon test, and region files as the regions package reads them."""

import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.path import Path as Polygon
from regions import PixCoord, Regions, SkyRegion
from scenes import find, galaxies, mask_of, with_output
from scipy import ndimage

from chunkfinder.detect.scans import Sources, offsets_of
from chunkfinder.output import footprints, regions
from chunkfinder.output.regions import write_regions

NAME = "a;circle(1,1,1) '\"<b>.fits"
SKIES = {
    "rotated": {"CROTA2": 25.0, "CRVAL1": 0.01},
    "galactic": {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0},
    "pixels": {"CTYPE1": "X", "CTYPE2": "Y"},
}


def sources_of(masks):
    parts = []
    for mask in masks:
        z, y, x = np.nonzero(np.diff(mask, axis=2, prepend=False, append=False))
        parts.append(np.column_stack([z[::2], y[::2], x[::2], x[1::2] - x[::2]]))
    return Sources(np.concatenate(parts).astype(np.int32), offsets_of([len(p) for p in parts]))


@given(arrays(bool, (3, 2, 6, 8), fill=st.nothing()), st.sampled_from([1, 2]), st.integers(1, 60))
def test_outlines_hold_exactly_the_covered_pixels(monkeypatch, masks, binning, piece):
    monkeypatch.setattr(footprints, "PIECE", piece)
    masks[:, 0, 2, 3] = True
    masks[1:, 1] = False
    outlines = footprints.trace(footprints.footprints(sources_of(masks), binning), binning)
    polygons = np.split(np.column_stack([outlines.x, outlines.y]), outlines.offsets[1:-1])
    centres = np.indices((6, 8))[::-1].reshape(2, -1).T
    depth = np.zeros((3, 48), int)
    for polygon, label, hole in zip(polygons, outlines.labels, outlines.holes, strict=True):
        depth[label] += (-1 if hole else 1) * Polygon(polygon).contains_points(centres)
        moves = np.diff(polygon, axis=0, append=polygon[:1]) != 0
        assert (moves != np.roll(moves, 1, axis=0)).all(), "every corner turns"
    cells = masks.reshape(3, 2, 6 // binning, binning, 8 // binning, binning).any(axis=(1, 3, 5))
    expected = cells.repeat(binning, axis=1).repeat(binning, axis=2)
    np.testing.assert_array_equal(depth.reshape(3, 6, 8), expected)


@pytest.fixture(scope="module", params=SKIES)
def findings(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / NAME
    return find(path, galaxies(), SKIES[request.param], input={"region": "[3:38,2:30,*]"})[0]


def read_back(findings, path, format):
    """Each region's ID, and the region in pixels of the full cube."""
    write_regions(findings, path, format)
    wcs = WCS(findings.cube.header).celestial
    for region in Regions.read(path, format={"ds9": "ds9", "casa": "crtf"}[format]):
        label = int(region.meta["text" if format == "ds9" else "label"])
        yield label, region.to_pixel(wcs) if isinstance(region, SkyRegion) else region


@pytest.mark.parametrize("format", ["ds9", "casa"])
@pytest.mark.parametrize("shape", ["outline", "circle", "ellipse"])
def test_regions_enclose_their_sources_closely(findings, tmp_path, monkeypatch, format, shape):
    monkeypatch.setattr(footprints, "PIECE", 90)
    monkeypatch.setattr(regions, "SLICE_ROWS", 7)
    mask = mask_of(findings)
    y, x = np.indices(mask.shape[1:]) + np.array(findings.cube.origin[1:])[:, None, None]
    corners = PixCoord(
        *(a[..., None] + 0.49 * np.array(b) for a, b in ((x, [-1, 1] * 2), (y, [-1, -1, 1, 1])))
    )
    inside = np.zeros((mask.max() + 1, *x.shape), bool)
    for label, region in read_back(
        with_output(findings, region_shape=shape), tmp_path / "r", format
    ):
        inside[label] |= region.contains(corners).all(axis=-1)
    assert mask.max() == 4
    for label in range(1, 5):
        covered = ndimage.binary_fill_holes((mask == label).any(axis=0))
        assert inside[label][covered].all()
        slack = {"outline": 1, "ellipse": 1.5, "circle": 4}[shape]
        assert inside[label].sum() <= slack * covered.sum()


@pytest.mark.parametrize("shape", ["outline", "circle", "ellipse"])
def test_karma_has_the_same_shapes_as_casa(findings, tmp_path, shape):
    for format in ("karma", "casa"):
        write_regions(with_output(findings, region_shape=shape), tmp_path / format, format)
    note, *lines = (tmp_path / "karma").read_text().splitlines()
    assert note.endswith(NAME)
    assert lines[1] == ("COORD W" if findings.cube.coordinates.has_sky else "COORD P")
    words = [line.split() for line in lines[3:]]
    assert [line[3] for line in words if line[0] == "TEXT"] == ["1", "2", "3", "4"]
    shapes = np.array([line[1:] for line in words if line[0] != "TEXT"])
    casa = (tmp_path / "casa").read_text()
    assert all(number in casa for number in shapes.ravel())
    if shape == "outline":
        assert sorted(shapes[:, :2].tolist()) == sorted(shapes[:, 2:].tolist()), "they close"
