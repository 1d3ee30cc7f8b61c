import pytest

from chunkfinder.config.positions import read_positions
from chunkfinder.errors import InputError, collecting_warnings


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "list.txt").write_text(text, encoding)
        return read_positions(tmp_path / "list.txt")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "# RA and Dec of sources\n53.25 -24.5\n\n-0.5   +3  # bright",
        "53.25, -24.5\r\n-0.5, 3\r\n",
        "53,25;-24,5\n-0,5;3",
        "53,25 -24,5\n-0,5 3,0",
        "53.25\t\u221224.5\tNGC 1\n-0.5\t3\tNGC 2",
        'Field 3\nid,Dec (deg),RA (deg)\n,deg,deg\n"a, b",-24.5,53.25\nc,3,-0.5',
        "# id ra dec flux\n1 53.25 -24.5 7\n2 -0.5 3 8",
    ],
)
def test_forms(read, text):
    assert read(text, "utf-16").tolist() == [[53.25, -24.5], [-0.5, 3]]


@pytest.mark.parametrize(
    "line",
    [
        "03:33:00 -24:30:00",
        "03 33 00.1 -24 30 00",
        "53.25",
        "nan -24.5",
        "#N/A,-24.5",
        "-24.5 153.2",
    ],
)
@pytest.mark.parametrize("number", [1, 2])
def test_a_line_that_is_no_position_is_refused(read, line, number):
    with pytest.raises(InputError, match=f"line {number}"):
        read("1.5 2.5\n" * (number - 1) + f"{line}\n3.5 4.5")


def test_doubts_are_noted(read):
    with collecting_warnings() as notes:
        assert read("# none yet").shape == (0, 2)
        assert read("1 53.25 -24.5").shape == (1, 2)
    assert "no positions" in notes[0]
    assert "more than two columns" in notes[1]
