"""The figures: which files appear, and that what is drawn is the source's own."""

import re
from functools import partial

import numpy as np
import pytest
from matplotlib.image import imread
from scenes import find, galaxies, with_output

from chunkfinder.errors import collecting_warnings
from chunkfinder.output.plots import files
from chunkfinder.output.plots.source import SourceFigure
from chunkfinder.output.plots.style import house_style
from chunkfinder.output.product import from_views
from chunkfinder.output.views.gather import gather_views


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / r"$\frac{$ <b>.fits"  # bad mathtext, if it were read
    return find(path, galaxies(), input={"flagged_channels": "0-1"}, output={"products": ["plots"]})


def pages(path):
    return len(re.findall(rb"/Type /Page\b", path.read_bytes()))


def test_plots_are_of_the_brightest_sources(search, tmp_path):
    findings, engine = search
    from_views(files.write_plots)(with_output(findings, max_plots=1), tmp_path, engine)
    best = findings.measured.columns["flux_integrated"].argmax() + 1
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["detections.png", "moment0.png", f"source_{best}.png"]
    assert all(imread(tmp_path / name).std() > 0.05 for name in names)


def test_a_reused_figure_keeps_nothing_of_the_last_source(search):
    _, (first, *_, last), stamps = gather_views(*search)
    reused, stamp = SourceFigure(search[0], kinematics=True), stamps.of_row(last.row)
    reused.draw(first, stamps.of_row(first.row))
    figures = reused.draw(last, stamp), SourceFigure(search[0], kinematics=True).draw(last, stamp)
    np.testing.assert_array_equal(reused.kinematics.cut.images[0].get_array(), stamp.pv.values)
    for one, other in zip(*(figure.axes for figure in figures), strict=True):
        assert len(one.get_children()) == len(other.get_children())
        assert one.axis() == other.axis()
    np.testing.assert_array_equal(reused.panels["peak"][0].lines[0].get_ydata(), last.peak)


@pytest.mark.parametrize("kinematics", [False, True])
@pytest.mark.parametrize("scale", [-3e-7, 2e-3, 4e2])
def test_no_label_is_cut_off(tmp_path, kinematics, scale):
    findings, engine = find(tmp_path / "c.fits", scale * galaxies(), input={"negate": scale < 0})
    _, (portrait, *_), stamps = gather_views(findings, engine)
    with house_style():
        figure = SourceFigure(findings, kinematics).draw(portrait, stamps.of_row(portrait.row))
        drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


def test_duchamp_gets_a_page_for_each_source(search, tmp_path):
    findings = with_output(search[0], max_plots=2, duchamp={"spectral_method": "sum"})
    with collecting_warnings() as warnings:
        write = from_views(partial(files.write_source_pages, individual=True))
        write(findings, tmp_path / "Spectra.pdf", search[1])
    assert sorted(map(pages, tmp_path.glob("Spectra*.pdf"))) == [1, 1, 2]
    assert "2 of 4" in warnings[0]


def test_an_image_without_sources_or_sky(tmp_path):
    cards = {"CTYPE1": "X", "CTYPE2": "Y"}
    findings, engine = find(tmp_path / "image.fits", galaxies()[0], cards, threshold={"snr": 9})
    from_views(files.write_source_pages)(findings, tmp_path / "Spectra.pdf", engine)
    from_views(partial(files.write_field_plot, kind="moment"))(
        findings, tmp_path / "Map.pdf", engine
    )
    files.write_reliability_plot(findings, tmp_path / "rel.pdf")
    assert list(map(pages, tmp_path.glob("*.pdf"))) == [1, 1, 1]
