import os
import shutil
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow import StreamflowWarning
from streamflow.io.tables.log import TableLog


def opened(path, mark=None, replayable=True, names=("a",)):
    log = TableLog(path)
    if mark:
        log.resume(mark)
    log.join_journal(path.parent / "journal" / "log", replayable)
    log.write_header(names)
    return log


def write(log, *values):
    log.write_rows(np.array(values, float).reshape(-1, 1))


def checkpoint(log):
    mark = log.mark()
    log.checkpointed()
    return mark


def values(*paths):
    tables = [path.read_text().splitlines() for path in paths if path.exists()]
    assert all(lines[0] == "a" for lines in tables if lines)
    return [float(line) for lines in tables for line in lines[1:]]


@pytest.mark.parametrize("before", [b"a\n1.0\n", b"a\n1.0", b"\xef\xbb\xbfa\r\n1.0\r\n"])
def test_a_log_is_continued_also_as_an_editor_saved_it(tmp_path, before):
    path = tmp_path / "t.csv"
    path.write_bytes(before)
    log = opened(path)
    write(log, 2)
    log.close(True)
    assert path.read_text("utf-8-sig").splitlines() == ["a", "1.0", "2.0"]


def test_logs_with_other_columns_are_set_aside_and_never_overwritten(tmp_path):
    path = tmp_path / "t.csv"
    for text in ("a,b\n1,2\n", "ab\n3\n"):
        path.write_text(text)
        os.utime(path, (0, 1e9))
        with pytest.warns(StreamflowWarning, match=r"set aside as t\.2001-09-0.*\.csv"):
            opened(path).close(True)
    assert sorted(file.read_text() for file in tmp_path.glob("*.csv")) == ["a\n", "a,b\n1,2\n", "ab\n3\n"]


STEPS = ["write", "write", "checkpoint", "crash", "stop", "rename", "move away", "copy and empty"]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(STEPS), max_size=14))
def test_through_any_crashes_and_rotations_each_row_is_in_one_file(tmp_path_factory, steps):
    folder = tmp_path_factory.getbasetemp() / "logs"
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "away").mkdir(parents=True)
    path, rotated, count = folder / "t.csv", [], 0
    log = opened(path)
    mark, marked = checkpoint(log), 0
    for step in steps:
        if step == "write":
            write(log, count, count + 1)
            count += 2
        if step == "stop":
            log.before_last_checkpoint()
        if step in ("checkpoint", "stop"):
            mark, marked = checkpoint(log), count
        if step == "stop":
            write(log, -1)  # a filter's tail
        if step in ("crash", "stop"):
            log.close(step == "stop")
            log = opened(path, mark)
            write(log, *range(marked, count))
            log.replay_ended()
        if step in STEPS[-3:] and path.exists():
            rotated.append((folder if step == "rename" else folder / "away") / f"t.csv.{len(rotated)}")
            if step == "copy and empty":
                shutil.copy(path, rotated[-1])
                os.truncate(path, 0)
            else:
                path.rename(rotated[-1])
    log.close(False)
    assert values(*rotated, path) == list(range(count))


@pytest.mark.parametrize("lost", ["the note's last changes", "a row and a half", "both"])
def test_a_power_cut_that_leaves_the_file_and_its_note_apart_costs_and_repeats_nothing(tmp_path, lost):
    path, note = tmp_path / "t.csv", tmp_path / "journal" / "log.note"
    log = opened(path)
    write(log, 1)
    mark, early = checkpoint(log), note.read_bytes()
    write(log, 2, 3, 4)
    log.close(False)
    if lost != "a row and a half":
        note.write_bytes(early)
    if lost != "the note's last changes":
        os.truncate(path, path.stat().st_size - 6)
    log = opened(path, mark)
    write(log, 2, 3, 4)
    log.replay_ended()
    write(log, 5)
    log.close(False)
    assert values(path) == [1, 2, 3, 4, 5]


def test_rows_that_another_run_added_are_kept(tmp_path):
    path = tmp_path / "t.csv"
    log = opened(path)
    mark = checkpoint(log)
    write(log, 1)
    log.close(False)
    path.write_text(path.read_text() + "7.0\n")
    log = opened(path, mark)
    write(log, 1, 2)
    log.close(False)
    assert values(path) == [1, 7, 2]


def test_rows_from_a_pipe_go_back_to_the_checkpoint_as_the_models_do(tmp_path):
    path = tmp_path / "t.csv"
    log = opened(path, replayable=False)
    write(log, 1)
    mark = checkpoint(log)
    write(log, 9)
    log.close(False)
    log = opened(path, mark, replayable=False)
    write(log, 2)
    log.close(False)
    assert values(path) == [1, 2]


@pytest.mark.parametrize(("found", "kept"), [("a\n1.0\n9.0\n", [1]), ("", [])])
def test_a_mark_from_before_journals_is_resumed_even_after_a_rotation(tmp_path, found, kept):
    path = tmp_path / "t.csv"
    path.write_text(found)
    log = opened(path, {"size": 6, "crc32": zlib.crc32(b"a\n1.0\n"), "part": None})
    write(log, 2)
    log.close(False)
    assert values(path) == [*kept, 2]
