import runpy
from pathlib import Path

import numpy as np
from astropy.coordinates import Angle
from astropy.io.votable.ucd import check_ucd
from measuring import NO_WCS, cube_of

from chunkfinder.measure import names
from chunkfinder.measure.columns import COLUMNS, PHYSICAL, STANDARD, SURVEY, column_ucd
from chunkfinder.measure.flags import DESCRIPTIONS, Flag, flag_names


def test_the_docs_page_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "document_columns.py"))
    assert script["PAGE"].read_text() == script["page"](), "run scripts/document_columns.py"


def test_registries_are_complete():
    assert len(COLUMNS) == len(STANDARD + SURVEY + PHYSICAL)
    assert list(DESCRIPTIONS) == list(Flag)
    assert flag_names(130) == ["spectral_edge", "unresolved_shape"]
    for cards in ({}, NO_WCS, {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0}):
        cube = cube_of(np.zeros((2, 2, 2)), cards)
        ucds = [column_ucd(name, cube) for name in COLUMNS]
        assert [ucd for ucd in ucds if not check_ucd(ucd, check_controlled_vocabulary=True)] == []


def test_sexagesimal_positions_read_back():
    rng = np.random.default_rng(0)
    longitude, latitude = rng.uniform(0, 360, 50), rng.uniform(-90, 90, 50)
    for text, unit, degrees, step in (
        (names.sexagesimal_longitude(longitude, "RA", 1), "hourangle", longitude, 0.15),
        (names.sexagesimal_longitude(longitude, "GLON", 0), "deg", longitude, 1),
        (names.sexagesimal_latitude(latitude, 2), "deg", latitude, 0.01),
    ):
        np.testing.assert_allclose(Angle(list(text), unit).deg, degrees, atol=step / 3600, rtol=0)


def test_seconds_are_truncated_rounded_and_carried():
    degrees = np.array([10 + 58.9 / 3600, 10 + 59.1 / 3600, -0.1, np.nan])
    whole = ["+10:00:58", "+10:01:00", "-00:06:00", ""]
    assert list(names.sexagesimal_latitude(degrees, 0)) == whole
    assert names.sexagesimal_latitude(np.array([1.26 / 3600]), 1)[0] == "+00:00:01.3"
    assert names.sexagesimal_longitude(np.array([359.999999]), "RA", 0)[0] == "00:00:00.0"
    assert [names.sexagesimal_decimals(d / 3600) for d in (240, 6, 0.5, 0.05)] == [0, 0, 1, 2]


def test_names():
    place = np.array([54.305910]), np.array([-22.511756])
    assert names.position_names(*place, "RA", None)[0] == "J033713-223042"
    assert names.position_names(*place, "RA", 1950.0, "X ")[0] == "X B0337-2230"
    assert names.position_names(*place, "GLON", None)[0] == "G054.306-22.512"
    assert names.survey_names(*place, "RA", 2000.0, "Ünï")[0] == "Ünï J033713.42-223042.3"
    assert names.survey_names(*place, "RA", 2000.0, "WALLABY")[0] == "WALLABY J033713-223042"
    assert names.survey_names(*place, "GLON", None, "S")[0] == "S 054.3059-22.5118"
    assert list(names.numbered_names(2, "S-", 4)) == ["S-0001", "S-0002"]
