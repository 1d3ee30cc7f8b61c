"""Lists of known objects, as people write them."""
# ruff: noqa: E501

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

from chunkfinder.errors import InputError, collecting_warnings
from chunkfinder.measure.known.angles import Frame
from chunkfinder.measure.known.lists import read_known

NAMES = ["NGC 1300", "UGC 123"]
PLACES = SkyCoord(["03h19m41.1s -19d24m41s", "00h13m30s -00d30m00s"])
REDSHIFTS = [1577 / 299792.458, np.nan]


@pytest.fixture
def read(tmp_path):
    def read(text, frame=Frame("icrs"), encoding="utf-8"):  # noqa: B008
        (tmp_path / "list.txt").write_text(text, encoding)
        return read_known(tmp_path / "list.txt", frame)

    return read


def assert_right(found, names=NAMES, places=PLACES):
    assert list(found.names) == names
    np.testing.assert_allclose(found.longitude, places.spherical.lon.deg, atol=2e-5, rtol=0)
    np.testing.assert_allclose(found.latitude, places.spherical.lat.deg, atol=2e-5, rtol=0)
    np.testing.assert_allclose(found.redshift, REDSHIFTS, rtol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "NGC 1300 49.92125 -19.41139 1577\nUGC 123 3.375 -0.5",
        "# RA and Dec of two\nNGC 1300  03:19:41.1 -19:24:41 0.0052603 # barred\nUGC 123 0:13:30 -0:30",
        "NGC 1300 03 19 41.1 -19 24 41 1577\n\nUGC 123 00 13 30 -00 30 00 -",
        "03h19m41.1s -19d24m41s 1577 NGC 1300\n00h13m30s \u221200°30\u203200\u2033 UGC 123",
        "NGC 1300,03 19 41.1 -19 24 41,1577\nUGC 123,3.375,-0.5,",
        "name ra dec cz\nNGC 1300 49.92125 -19.41139 1577\nUGC 123 3.375 -0.5",
        "# Name RA (hms) Dec (dms) z\nNGC 1300 03 19 41.1 -19 24 41 0.0052603\nUGC 123 0 13 30 -0 30 0",
        'Fornax\nname dec ra v(m/s) S\n"NGC 1300" -19.41139 49.92125 1577e3 2\nUGC 123 -0.5 3.375 - 3',
        "No.,Object Name,RA,DEC,Velocity,Redshift\r\n1,NGC 1300,49.92125,-19.41139,1577,\r\n"
        "2,UGC 123,3.375,-0.5,#N/A,-99\r\n,,,,,",
        "name;RAJ2000;DEJ2000;z\n;h;deg;\nNGC 1300;3,3280833;-19,41139;0,0052603\nUGC 123;0,225;-0,5;",
        "| name | ra | dec | v_hel |\n|--|--|--|--|\n| NGC 1300 | 03 19 41.1 | -19 24 41 | 1577 |\n"
        "| UGC 123 | 00 13 30 | -00 30 | |",
        "ra\tdec\tvel\tname\n49.92125\t-19.41139\t1577\tNGC 1300\n3.375\t-0.5\t\tUGC 123",
    ],
)  # fmt: skip
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_plain_text(read, text, encoding):
    assert_right(read(text, encoding=encoding))


@pytest.mark.parametrize(
    ("line", "name", "ra", "dec"),
    [
        ("M 31 10.68 41.27 -300", "M 31", 10.68, 41.27),
        ("M 31 00 42 00 41 15 00 -300", "M 31", 10.5, 41.25),
        ("M 31 00 42 00 +41 15 00", "M 31", 10.5, 41.25),
        ("Arp 12 10.5 41.25 0.004", "Arp 12", 10.5, 41.25),
        ("Arp 12 10.5 41.25 -0.001", "Arp 12", 10.5, 41.25),
        ("A 150 -30.5 0.004", "A", 150, -30.5),
        ("150 30.5 0.004", "Known 1", 150, 30.5),
        ("10.5 41.25", "Known 1", 10.5, 41.25),
        ("Knot #2 150 -30", "Knot #2", 150, -30),
    ],
)
def test_numbers_in_a_name_are_not_a_position(read, line, name, ra, dec):
    found = read(line)
    assert (found.names[0], found.longitude[0], found.latitude[0]) == (name, ra, dec)


@pytest.mark.parametrize(
    "kind", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.csv", "ascii.fixed_width"]
)
def test_astropy_tables(tmp_path, kind):
    velocity = MaskedColumn([1577.0, 0], mask=[False, True], unit="km/s")
    table = Table({"Name": NAMES, "RA": PLACES.ra, "Dec": PLACES.dec, "Vsys": velocity})
    table.write(tmp_path / "list.dat", format=kind)
    assert_right(read_known(tmp_path / "list.dat", Frame("fk5", 2000)))


def test_frames_and_units_are_converted(tmp_path, read):
    table = Table({"id": NAMES, "place": PLACES.galactic, "cz": [1577e3, np.nan] * u.m / u.s})
    table.write(tmp_path / "list.ecsv")
    assert_right(read_known(tmp_path / "list.ecsv", Frame("fk4", 1950)), places=PLACES.fk4)
    (l1, l2), (b1, b2) = PLACES.galactic.l.deg, PLACES.galactic.b.deg
    text = f"l b v\n{l1} {b1} 1577\n{l2} {b2}"
    assert_right(read(text), ["Known 1", "Known 2"])
    assert_right(read(text, Frame("galactic")), ["Known 1", "Known 2"], PLACES.galactic)


@pytest.mark.parametrize(
    "text",
    [
        "A 1.5 2.5\nB 1.5",
        "A 1.5 2.5\nB 150 30.5 0.004",
        "A 1.5 2.5\nB 03:61:00 -19:24:41",
        "A 1.5 2.5\nB 25:00:00 -19:24:41",
        "A 1.5 2.5\nB 03 61 00.1 -19 24 41",
        "A 1.5 2.5\nB 1.5 2.5 0.1 7.7",
        "A 1.5 2.5\nB 12 1.5 92.5",
        "name,ra,dec\nB,1.5,92.5",
        "name,ra,dec\nTotal,1.5,2.5",
        "name,ra,dec\nB, C,1.5,2.5",
        "name,ra,dec,z\nB,1.5,2.5,1577",
        "name,ra,dec,z\nB,1.5,2.5,about 0.1",
        "name;ra;dec;v\nB;1.5;2.5;1,577",
        "name ra dec flux v\nB 1.5 2.5 1577",
        "name ra dec v\nB 1.5 92.5 1577",
    ],
)
def test_a_line_that_cannot_be_read_surely_is_refused(read, text):
    with pytest.raises(InputError, match="line 2"):
        read(text)


def test_guesses_are_noted_and_other_files_refused(tmp_path, read):
    with collecting_warnings() as notes:
        read("A 1.5 2.5 1577")
        assert not len(read("name ra dec").names)
    assert "a velocity in km/s" in notes[0]
    assert "no objects" in notes[1]
    Table({"a": [1], "b": [2]}).write(tmp_path / "other.fits")
    with pytest.raises(InputError, match="no position among its columns"):
        read_known(tmp_path / "other.fits", Frame("icrs"))
    with pytest.raises(InputError, match="cannot be read as a table"):
        read("SIMPLE  = T")
