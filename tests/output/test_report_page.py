"""The report, used in a browser as a person would use it."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
from cubes import BEAM_AREA
from scenes import find, galaxies, with_output

from chunkfinder.measure.results import Diagnostics
from chunkfinder.output.plots.reliability import reliability_figure
from chunkfinder.output.report import content
from chunkfinder.output.report.page import write_report
from chunkfinder.output.views.gather import gather_views
from chunkfinder.output.views.stamp_sums import PANELS

NAME = "<img src=x onerror=alert(1)>&amp;'\"$data.fits"
WARNING = "</script><script>alert(1)</script><!-- \u2028"
IDS, NAMES = "tbody td:nth-child(1)", "tbody td:nth-child(2)"


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    sections = {
        "input": {"flagged_channels": "0-1"},
        "grow": {"snr": 3},
        "output": {"max_plots": 3},
    }
    return find(tmp_path_factory.mktemp("report") / NAME, galaxies(), {"CRVAL1": 0.01}, **sections)


@pytest.fixture
def show(browser, tmp_path):
    """Open a report. Afterwards, check that it was silent and fetched nothing."""
    path = tmp_path / "report.html"

    def open_report(findings, engine):
        write_report(findings, path, engine)
        browser.open(path)
        return browser

    yield open_report
    assert browser.complaints == []
    assert browser.requests == [path.as_uri()]


def is_drawn(page, selector):
    return page.evaluate(f"""(canvas => new Set(new Uint32Array(canvas.getContext("2d")
        .getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size > 20
    )(document.querySelector("{selector}"))""")


def test_sort_filter_and_open_a_source(search, show):
    page, columns = show(*search), search[0].measured.columns
    assert page.texts(NAMES) == columns["name"].tolist()
    for canvas in ("#field-map", "#histogram canvas", "#channel-noise canvas"):
        assert is_drawn(page, canvas)

    order = [str(row + 1) for row in np.argsort(columns["flux_integrated"])]
    for expected in (order, order[::-1]):
        page.click("th[data-column=flux_integrated]")
        assert page.texts(IDS) == expected

    page.click("tbody tr:nth-child(2) td")
    row = int(order[-2]) - 1
    assert page.texts("#source-name") == [f"{row + 1} · {columns['name'][row]}"]
    assert is_drawn(page, "#peak-band")
    page.click("tbody tr:nth-child(4) td")
    assert "max_plots" in page.texts("#source-note")[0]
    for canvas in ("#source-map", "#source-moment1", "#source-pv", "#integrated-band"):
        assert is_drawn(page, canvas)

    middle = np.median(columns["snr_peak"])
    for text, rows in {
        f"snr_peak > {middle}": columns["snr_peak"] > middle,
        f"snr_peak<={middle}, id != 1": (columns["snr_peak"] <= middle) & (columns["id"] != 1),
        "!spatial_edge": columns["flags"] & 1 == 0,
        columns["name"][1][2:]: columns["id"] == 2,
    }.items():
        page.type("#filter", text)
        assert sorted(map(int, page.texts(IDS))) == columns["id"][rows].tolist()
    page.type("#filter", "colour > 3")
    assert "colour" in page.texts("#count")[0]


def test_the_field_map_knows_where_its_sources_are(search, show):
    page, columns = show(*search), search[0].measured.columns
    x, y = columns["x"], columns["y"]
    sky = page.evaluate(f"{np.column_stack([x, y]).tolist()}.map(p => skyOf(content.field)(...p))")
    expected = np.column_stack([columns["longitude"], columns["latitude"]])
    np.testing.assert_allclose(sky, expected, atol=1e-7, rtol=0)
    labels = page.evaluate("[skyText(0, -1 / 120, 1 / 240), skyText(1, -0.5, 1 / 60)]")
    assert labels == ["23ʰ59ᵐ58ˢ", "\N{MINUS SIGN}0°30\N{PRIME}"]

    page.click_at(
        **page.evaluate(f"""(corner => ({{
        x: corner.x + fieldMap.plot.across({x[2]}), y: corner.y + fieldMap.plot.down({y[2]})
    }}))(fieldMap.canvas.getBoundingClientRect())""")
    )
    assert page.texts("#source-name") == [f"3 · {columns['name'][2]}"]
    before = page.evaluate("document.querySelector('#field-map').toDataURL()")
    wheel = {"type": "mouseWheel", "deltaX": 0, "deltaY": -100}
    page.send("Input.dispatchMouseEvent", **wheel, **page.middle("#field-map"))
    page.settle()
    assert page.evaluate("document.querySelector('#field-map').toDataURL()") != before


def test_text_stays_text(search, show):
    findings = dataclasses.replace(search[0], warnings=[WARNING], advice=[NAME])
    cube = dataclasses.replace(findings.cube, unit="<b>K</b>")
    page = show(dataclasses.replace(findings, cube=cube), search[1])
    assert page.texts("h1") == [NAME]
    assert page.texts("#warnings li") == [WARNING]
    assert page.texts("#advice li") == [NAME]
    assert page.texts("#settings dd")[0].endswith(NAME)
    assert any(text.endswith("<b>K</b>") for text in page.texts("#facts dd"))
    assert page.texts("img, b") == []


def test_a_long_catalogue_is_capped_and_only_rows_in_sight_exist(search, show, monkeypatch):
    monkeypatch.setattr(content, "MOST_ROWS", 3000)
    findings, count = with_output(search[0], max_plots=0, max_stamps=0), 4000
    rows = np.arange(count) % 4
    columns = {name: values[rows] for name, values in findings.measured.columns.items()}
    columns |= {"id": np.arange(count, dtype=np.int32) + 1, "flux_integrated": np.arange(count) / 2}
    sources = findings.measured.sources.select(rows)
    measured = dataclasses.replace(findings.measured, sources=sources, columns=columns)
    page = show(dataclasses.replace(findings, measured=measured), search[1])
    assert "3,000 of 4,000" in page.texts("#table-note")[0]
    assert page.texts(IDS)[0] == "1001"
    page.evaluate("document.querySelector('#scroller').scrollTop = 1e9")
    page.settle()
    assert page.texts(IDS)[-1] == "4000"
    assert len(page.texts(IDS)) < 30


def test_the_page_unpacks_each_stamp_as_it_was_packed(search, show):
    page, stamps = show(*search), gather_views(*search).stamps
    for row, name in itertools.product(range(4), PANELS):
        panel = getattr(stamps.of_row(row), name)
        found = page.evaluate(f"""(({{ values, marked }}) =>
            JSON.stringify([[...values], [...marked]]))(stampOf({row + 1}).{name})""")
        values, marked = np.array(json.loads(found), float)
        np.testing.assert_allclose(values, panel.values.ravel(), rtol=1e-12)
        np.testing.assert_array_equal(marked, panel.marked.ravel())


def test_the_page_says_which_sources_have_no_picture(search, show):
    page = show(with_output(search[0], max_plots=1, max_stamps=3), search[1])
    assert "brightest 3 have pictures" in page.texts("#table-note")[0]
    page.click("tbody tr.undrawn td")
    assert "output.max_stamps" in page.texts("#source-note")[0]


@pytest.mark.parametrize(
    ("cards", "unit"),
    [({}, "Hz"), ({"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 1e6, "CDELT3": 4e3}, "km/s")],
)
def test_the_map_sums_to_the_flux_in_the_table(tmp_path, show, cards, unit):
    page = show(*find(tmp_path / "cube.fits", galaxies(), cards))
    assert page.texts("th[data-column=flux_integrated] small") == [f"Jy {unit}"]
    assert page.evaluate("content.momentLabel") == f"Moment 0 (Jy/beam {unit})"
    lists = ("numbers(content.field.moment)", "valuesOf('flux_integrated')")
    mapped, listed = (page.evaluate(f"{each}.reduce((a, b) => a + (b || 0), 0)") for each in lists)
    assert mapped / BEAM_AREA == pytest.approx(listed, rel=1e-3)


def test_a_phone_shows_every_plot_whole_and_zooms_only_on_a_narrow_line(tmp_path, show):
    data = np.random.default_rng(0).normal(0, 1e-3, (80, 20, 40))
    data[10:14, 8:12, 5:9] += 0.05
    data[15:65, 8:12, 28:32] += 0.01
    page = show(*find(tmp_path / "cube.fits", data, grow={"snr": 3}))
    # Note the corners of any text that leaves its canvas.
    page.evaluate("""var spilt = [], fill = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, x, y, most) {
            const box = this.measureText(text), { width, height } = this.canvas;
            for (const u of [-box.actualBoundingBoxLeft, box.actualBoundingBoxRight])
                for (const v of [-box.actualBoundingBoxAscent, box.actualBoundingBoxDescent]) {
                    const at = this.getTransform().transformPoint({ x: x + u, y: y + v });
                    if (at.x < 0 || at.y < 0 || at.x > width || at.y > height) spilt.push(text);
                }
            fill.call(this, text, x, y, most);
        }""")
    page.resize(390, 800)
    try:
        for row, spectra in ((0, 4), (1, 2)):
            page.evaluate(f"choose({row})")
            page.settle()
            widths = page.evaluate("[...select('#spectra').children].map(c => c.clientWidth)")
            assert sum(width > 330 for width in widths) == np.count_nonzero(widths) == spectra
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.evaluate("spilt") == []
    finally:
        page.resize(1400, 1000)


def test_reliability_is_drawn(search, show):
    positives, negatives = np.random.default_rng(0).normal(size=(2, 50, 3))
    names = ("peak", "sum", "mean")
    diagnostics = Diagnostics(
        names, names, positives, negatives, np.arange(50) < 4, np.eye(3) / 4, 0.5, negatives[:, 0]
    )
    screened = dataclasses.replace(search[0].screened, diagnostics=diagnostics)
    page = show(dataclasses.replace(search[0], screened=screened), search[1])
    assert len(page.texts("#reliability canvas")) == len(reliability_figure(diagnostics).axes) == 4
    assert "Negative (50), Rejected (46), Kept (4)" in page.texts("#reliability .note")[0]
    assert is_drawn(page, "#reliability canvas")


@pytest.mark.parametrize(
    ("data", "cards", "found"),
    [
        pytest.param(galaxies()[6], {}, True, id="image"),
        pytest.param(galaxies()[:, 10, 10], {}, True, id="spectrum"),
        pytest.param(galaxies(), {"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": None}, True, id="no WCS"),
        pytest.param(galaxies()[:, 20:, :14], {}, False, id="no sources"),
        pytest.param(np.zeros((4, 5, 6)), {}, False, id="no noise"),
    ],
)
def test_other_kinds_of_input(tmp_path, show, data, cards, found):
    reject = {"min_channels": 1, "min_pixels": 1, "min_voxels": 2}
    page = show(*find(tmp_path / "input.fits", data, cards, reject=reject, threshold={"flux": 6}))
    assert bool(page.texts(IDS)) == found
    assert ("No sources" in page.texts("#table-note")[0]) != found
