import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamflow.errors import InputError, RunError
from streamflow.io.tables import TableOptions, TableReader, TableWriter
from streamflow.io.tables.writer import text_cell


def written(path, names, values, live=False):
    writer = TableWriter(path, live)
    writer.write_header(names)
    writer.write_rows(np.array(values, float))
    return writer


@pytest.mark.parametrize("names", [["a", "b"], ["3", "4"], ["=A1", "-x"], ['a,"b"', "T °C"], ["#1", "a;b"]])
def test_names_and_every_digit_come_back(tmp_path, names):
    values = [[0.1 + 0.2, -1e-300], [np.nan, np.nan], [np.nan, 1 / 3]]
    written(tmp_path / "t.csv", names, values).close(True)
    with TableReader(tmp_path / "t.csv", TableOptions()) as reader:
        np.testing.assert_array_equal([row.values for row in iter(reader.next, None)], values)
    assert reader.columns.names == names


@given(st.sampled_from(["", "=", "+", "-", "@", "\t=", " ="]), st.text("ab1(),;\"'\n |!", min_size=1))
def test_text_is_one_cell_and_never_a_formula(start, rest):
    (cell,) = next(csv.reader([text_cell(start + "f" + rest)]))
    assert cell.removeprefix("'") == start + "f" + rest
    assert cell.lstrip()[0] not in "=+-@"


def test_a_failed_run_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    written(path, ["a"], [[1]]).close(False)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_live_rows_are_in_the_file_at_once(tmp_path):
    writer = written(tmp_path / "t.csv", ["a"], [[1]], live=True)
    assert (tmp_path / "t.csv").read_text() == "a\n1.0\n"
    writer.close(False)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("keep", [False, True])
def test_resuming_drops_the_rows_after_the_mark(tmp_path, live, keep):
    path = tmp_path / "t.csv"
    writer = written(path, ["a"], [[1]], live)
    mark = writer.mark()
    for last in (False, True):  # the second attempt starts from the same mark
        writer.write_rows(np.array([[9.0]]))
        writer.close(keep)
        writer = TableWriter(path, live)
        writer.resume(mark)
        if last:
            writer.write_rows(np.array([[2.0]]))
            writer.close(True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("a\n1.0\n2.0\n", [path])


def test_a_file_changed_since_the_mark_is_not_resumed(tmp_path):
    path = tmp_path / "t.csv"
    writer = written(path, ["a"], [[1]])
    mark = writer.mark()
    writer.close(True)
    path.write_text("b\n1.0\n")
    with pytest.raises(InputError, match="no longer holds"):
        TableWriter(path, False).resume(mark)


def test_a_full_disk_is_named():
    writer = TableWriter(Path("/dev/full"), False)
    with pytest.raises(RunError, match="No space left"):
        writer.write_header(["a"])
    writer.close(False)
