import pytest

from streamflow import InputError
from streamflow.io.models.curve_file import load_curve

ROWS = [[20.5, -1.25], [1000, 0], [12500.5, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "20.5 -1.25\n1000 0\n12500.5 3",
        '"Sens Factor =-.8643dB, SERNO: 7012345"\r\n20.5\t-1.25\t10\r\n1000\t0\t0\r\n12500.5\t3\t-5\r\n',
        "*1000Hz\t-36.0\n\n0 7 0\n2.05e1 -1.25E+00 1\n1e3 0 2\n12500.5 +3 3\n",
        "; 2 rows follow, and 1 more\n20,5;-1,25\n1000;0\n12.500,5;3\n",
        "20,5\t-1,25\n1000\t0\n12500,5\t3,0\n",
        "20,5 -1,25\n1000 0\n12500,5 3\n",
        "frequency,raw\n20.5,-1.25\n1000,0\n12500.5,3\n",
        "* Freq(Hz), SPL(dB), Phase(degrees)\n20.5, -1.25, 0.0\n1000, 0, 0.0\n12500.5, 3, 0.0\n",
        '"Hz","dB"\n"20,5","-1,25"\n"1000","0"\n"12500,5","3"\n',
        "90 degree file\n20.5 Hz \N{MINUS SIGN}1.25 dB\n1000 0 # the reference\n12500.5 3 ; last\n",
        "12500.5 3\n1000 0\n20.5 -1.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_curve_is_read_as_vendors_and_spreadsheets_write_it(tmp_path, text, encoding):
    (tmp_path / "c.txt").write_bytes(text.encode(encoding))
    assert load_curve(tmp_path / "c.txt").tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"100 1\n", "at least two"),
        (b"100 1\n200 loud\n", "line 2"),
        (b"100 1\n200 nan\n", "line 2"),
        (b"100 1\n200 1e999\n", "line 2"),
        (b"100 1\n200 2\n150 3\n", "line 3: 150 Hz is out of order"),
        (b"-100 1\n200 2\n", "line 1"),
        (b"100 0\n200 500\n", "spans 500 dB"),
        (b"RIFF\0\0\0\0WAVE", "not text"),
    ],
)
def test_a_bad_curve_is_refused_with_its_place(tmp_path, content, message):
    (tmp_path / "c.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"c.txt.*{message}"):
        load_curve(tmp_path / "c.txt")


@pytest.mark.parametrize(
    ("name", "first"),
    [("mic_umik1_90deg", [10.054, -3.9156]), ("mic_dayton_imm6c", [20, 0.2]), ("mic_ecm8000_drc", [20, -0.07])],
)
def test_vendors_files_begin_with_their_first_row_of_data(data, name, first):
    assert load_curve(data / "curves" / f"{name}.txt")[0].tolist() == first
