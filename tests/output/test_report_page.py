"""The report, used in a browser as a person would use it."""

import dataclasses

import numpy as np
import pytest
from browser import CHROMIUM, open_browser
from scenes import find, galaxies, with_output

from chunkfinder.measure.results import Diagnostics
from chunkfinder.output.plots.reliability import reliability_figure
from chunkfinder.output.report import content
from chunkfinder.output.report.page import write_report

NAME = "<img src=x onerror=alert(1)>&amp;'\"$data.fits"
WARNING = "</script><script>alert(1)</script><!-- \u2028"
IDS, NAMES = "tbody td:nth-child(1)", "tbody td:nth-child(2)"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    with open_browser(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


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
    for canvas in ("#field-map", "#histogram canvas", "#channel-noise canvas", "#source-map"):
        assert is_drawn(page, canvas)

    order = [str(row + 1) for row in np.argsort(columns["flux_integrated"])]
    for expected in (order, order[::-1]):
        page.click("th[data-column=flux_integrated]")
        assert page.texts(IDS) == expected

    page.click("tbody tr:nth-child(2) td")
    row = int(order[-2]) - 1
    assert page.texts("#source-name") == [f"{row + 1} · {columns['name'][row]}"]
    assert is_drawn(page, "#peak-band")
    assert is_drawn(page, "#integrated-zoom")
    page.click("tbody tr:nth-child(4) td")
    assert "max_plots" in page.texts("#source-note")[0]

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
    findings = dataclasses.replace(search[0], warnings=[WARNING])
    cube = dataclasses.replace(findings.cube, unit="<b>K</b>")
    page = show(dataclasses.replace(findings, cube=cube), search[1])
    assert page.texts("h1") == [NAME]
    assert page.texts("#warnings li") == [WARNING]
    assert page.texts("#settings dd")[0].endswith(NAME)
    assert any(text.endswith("<b>K</b>") for text in page.texts("#facts dd"))
    assert page.texts("img, b") == []


def test_a_long_catalogue_is_capped_and_only_rows_in_sight_exist(search, show, monkeypatch):
    monkeypatch.setattr(content, "MOST_ROWS", 3000)
    findings, count = with_output(search[0], max_plots=0), 4000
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
