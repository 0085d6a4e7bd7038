import os

import numpy as np
import pytest

from streamflow import Graph
from streamflow.errors import ConfigError, InputError, StreamflowWarning

LOG = "time,a,b\n0,1,10\n10,2,\n20,3,30\n50,4,40\n50,5,50\n45,6,60\n55,7,70\n65,8,80\n"
pytestmark = pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")


def copying(folder, text=LOG, block_size=3, **keys):
    (folder / "in.csv").write_text(text)
    graph = Graph(block_size, folder)
    graph.add("read", "table_in", path="in.csv", **keys)
    graph.add("write", "table_out", in_="read", path="out.csv")
    graph.add("seen", "array_out", in_="read")
    return graph


@pytest.mark.parametrize("block_size", [1, 3, 100])
def test_gaps_are_missing_frames_on_the_edge_but_rows_go_out_as_they_came(tmp_path, block_size):
    with pytest.warns(StreamflowWarning, match=r"1 gap\(s\) in time, 1 repeated time\(s\), 1 step\(s\) back"):
        result = copying(tmp_path, block_size=block_size).run()
    np.testing.assert_array_equal(result.outputs["seen"][:, 0], [1, 2, 3, np.nan, np.nan, 4, 5, 6, 7, 8])
    assert (tmp_path / "out.csv").read_text().replace(".0", "") == LOG
    expected = {"rows": 8, "missing": 1, "step_s": 10, "gaps": 1, "filled": 2, "duplicates": 1, "backwards": 1}
    assert expected.items() <= result.summary["nodes"]["read"].items()


def test_the_policies_drop_rows_or_name_the_line(tmp_path):
    assert copying(tmp_path, gaps="ignore", disorder="drop").run().outputs["seen"][:, 0].tolist() == [1, 2, 3, 4, 7, 8]
    with pytest.raises(InputError, match="line 5: 30 s have passed"):
        copying(tmp_path, gaps="error").run()


def test_a_stated_rate_that_the_timestamps_contradict_is_remarked_on(tmp_path):
    with pytest.warns(StreamflowWarning, match="10 s apart, but are taken as 1 s"):
        copying(tmp_path, rate=1).check()


def test_a_bad_cell_far_down_leaves_the_old_output_whole(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError, match="line 402"):
        copying(tmp_path, "v\n" + "1\n" * 400 + "x\n").run()
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


def test_a_timestamp_that_is_a_formula_goes_out_as_text(tmp_path):
    copying(tmp_path, "when,v\n2024-01-01,1\n2024-01-02,2\n=1+1,3\n2024-01-04,4\n").run()
    assert "\n'=1+1,3.0\n" in (tmp_path / "out.csv").read_text()


def test_a_pipe_needs_its_columns_named():
    graph = Graph()
    graph.add("write", "table_out", in_=graph.add("read", "table_in", path="-"), path="-")
    with pytest.raises(ConfigError, match="Name the columns"):
        graph.check()


def state_after(graph, blocks, orderly):
    """The state after that many blocks of a run that then goes on a little, and is stopped or fails."""
    states = []

    def observe(run):
        states.append(run.get_state())
        if len(states) > blocks and orderly:
            run.stop()
        elif len(states) > blocks:
            raise OSError("power cut")

    try:
        with graph.start() as run:
            run.observe(observe)
            run.complete()
    except OSError:
        pass
    return states[blocks - 1]


@pytest.mark.parametrize("orderly", [False, True])
@pytest.mark.parametrize("blocks", [1, 2, 3, 4])
def test_a_resumed_replay_writes_the_same_file(tmp_path, blocks, orderly):
    graph = copying(tmp_path, block_size=2)
    unbroken = graph.run().summary["nodes"]["read"]
    expected = (tmp_path / "out.csv").read_bytes()
    (tmp_path / "out.csv").unlink()
    state = state_after(graph, blocks, orderly)
    with graph.start() as run:
        run.set_state(state)
        resumed = run.complete().summary["nodes"]["read"]
    assert (tmp_path / "out.csv").read_bytes() == expected
    assert {**resumed, "busy_s": 0} == {**unbroken, "busy_s": 0}


def test_a_table_that_has_changed_is_not_resumed(tmp_path):
    state = state_after(copying(tmp_path, block_size=2), 1, True)
    with pytest.raises(InputError, match="has changed"), copying(tmp_path, LOG.replace("10,2", "10,9")).start() as run:
        run.set_state(state)


LONG = "topic,v,time\n" + "".join(f"{name},{k * k / 2},{k * 10}\n" for name in "ab" for k in (9, 8, 4, 3, 2, 1, 0))


@pytest.mark.parametrize("keys", [{}, {"columns": ["a", "b"], "step_s": 5}])
@pytest.mark.parametrize("blocks", [1, 3, 5])
def test_an_arranged_table_is_resumed_and_cut_into_blocks_alike(tmp_path, blocks, keys):
    def graph(block_size):
        (tmp_path / "in.csv").write_text(LONG)
        made = Graph(block_size, tmp_path)
        made.add("write", "table_out", in_=made.add("read", "table_in", path="in.csv", **keys), path="out.csv")
        return made

    graph(100).run()
    expected = (tmp_path / "out.csv").read_bytes()
    (tmp_path / "out.csv").unlink()
    state = state_after(graph(2), blocks, True)
    with graph(2).start() as run:
        run.set_state(state)
        run.complete()
    assert (tmp_path / "out.csv").read_bytes() == expected


def test_a_log_that_was_read_as_it_stood_goes_on_so_when_it_has_grown_uneven(tmp_path, rng):
    state = state_after(copying(tmp_path, block_size=2), 1, True)
    more = "".join(f"{time:.0f},{k * k},1\n" for k, time in enumerate(70 + np.cumsum(rng.uniform(2, 40, 60))))
    with copying(tmp_path, LOG + more, block_size=2).start() as run:
        run.set_state(state)
        run.complete()
    assert (tmp_path / "out.csv").read_text().replace(".0", "") == LOG + more


def test_a_pipe_of_several_series_is_refused_and_not_merged(tmp_path):
    out, into = os.pipe()
    os.write(into, LONG.encode())
    os.close(into)
    graph = Graph()
    graph.add("seen", "array_out", in_=graph.add("read", "table_in", path=f"/dev/fd/{out}", columns=["v"]))
    with pytest.raises(InputError, match="several series, such as 'a', 'b'"):
        graph.run()
    os.close(out)
