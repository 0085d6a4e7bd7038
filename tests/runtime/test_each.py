import contextlib
import json
import os
import signal

import numpy as np
import psutil
import pytest
from brokers import product, wait_for
from helpers import cli, read_wav, succeed, write_wav

from streamflow import Graph
from streamflow.io.state.checkpoint_file import read_checkpoint
from streamflow.runtime import yaml_text

TABLES = "nodes:\n  log: {type: table_in, path: any.csv}\n  out: {type: table_out, in: log, path: out/copy.csv}\n"
# Small blocks make it last for seconds, so that it can be killed on the way.
SOUNDS = """
block_size: 2
checkpoint_every_s: 0.05
nodes:
  in: {type: file_in, path: "{item}"}
  room: {type: convolve, in: in, path: response.wav}
  out: {type: file_out, in: room, path: "out/{name}.wav"}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    (tmp_path / "g.yaml").write_text(TABLES)
    for name in "ac":
        (tmp_path / "logs" / f"{name}.csv").write_text(f"{name}\n1.5\n2.5\n")
    return tmp_path


def test_one_bad_item_does_not_stop_the_rest_and_each_is_listed(folder):
    (folder / "logs/b.csv").write_text("b\n" + "1\n" * 5000 + "what\n" + "1\n" * 50)
    outcome = cli("run", "g.yaml", "--each", "logs/*.csv", "--workers", 2)
    assert outcome.code == 2
    table = [line.split()[:2] for line in outcome.out.splitlines()[1:4]]
    assert table == [["logs/a.csv", "done"], ["logs/b.csv", "failed"], ["logs/c.csv", "done"]]
    assert "line 5002" in outcome.err
    assert sorted(os.listdir("out")) == ["copy-a.csv", "copy-c.csv"]
    assert (folder / "out/copy-c.csv").read_text() == "c\n1.5\n2.5\n"
    assert not (folder / ".g.checkpoints").exists()


def printed(*words):
    return [
        yaml_text.parse(text, "")[0] for text in succeed("run", "g.yaml", "--print-graph", *words).split("---\n")[1:]
    ]


def test_items_with_one_name_get_outputs_and_checkpoints_of_their_own(folder):
    (folder / "A.csv").write_text("a\n1\n")
    (folder / "list.txt").write_text("logs/a.csv\r\n\r\nA.csv\r\n", "utf-8-sig")
    graphs = printed("--each", "@list.txt", "logs/a.csv", "--checkpoint", "states")
    assert [graph["nodes"]["log"]["path"] for graph in graphs] == [f"{folder}/logs/a.csv", f"{folder}/A.csv"]
    assert len({graph["nodes"]["out"]["path"].lower() for graph in graphs}) == 2
    assert len({graph["checkpoint"].lower() for graph in graphs}) == 2


def test_a_graph_for_one_topic_serves_for_many(folder):
    graph = Graph()
    graph.add("in", "mqtt_in", url="mqtt://localhost/old?qos=0", client_id="me")
    graph.add("out", "mqtt_out", in_="in", url="mqtt://localhost/scores")
    (folder / "g.yaml").write_text(graph.to_yaml())
    nodes = printed("--each", "a/b?qos=1")[0]["nodes"]
    assert (nodes["in"]["url"], nodes["in"]["client_id"]) == ("mqtt://localhost/a/b%3Fqos=1?qos=0", "me-a_b_qos_1")
    assert nodes["out"]["url"] == "mqtt://localhost/scores/a_b_qos_1"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--each", "logs/*.tsv"], "no file matches logs/*.tsv"),
        (["--each", "@nothing.txt"], "cannot read the list"),
        (["--each", "logs/*", "--set", "out.path=logs/{name}.csv"], "is one of the items"),
        (["--each", "logs/*", "--set", "out.path=-"], "standard output"),
        (["--each", "logs/*", "--set", "log.type=tabel_in"], "Did you mean 'table_in'"),
        (["--each", "logs/*", "--checkpoint", "g.yaml"], "names a folder"),
        (["--each", "logs/*", "--cluster", "tpc://127.0.0.1:1"], "Write it as tcp://"),
        (["--workers", "2"], "--each, which is missing"),
        (["logs/a.csv"], "Is --each missing?"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_starts(words, message):
    outcome = cli("run", "g.yaml", *words)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def holder_of(lock, pids):
    return next(pid for pid in pids if any(file.path == str(lock) for file in psutil.Process(pid).open_files()))


@pytest.mark.parametrize("where", ["local", "dask"])
def test_the_stream_of_a_killed_worker_goes_on_from_its_checkpoint(folder, rng, where):
    write_wav("long.wav", 0.1 * rng.standard_normal(30_000))
    write_wav("response.wav", 0.1 * rng.standard_normal(50))
    (folder / "g.yaml").write_text(SOUNDS)
    state, words = folder / "states/long.npz", ["run", "g.yaml", "--each", "long.wav", "absent.wav"]
    with contextlib.ExitStack() as stack:
        if where == "dask":
            from distributed import LocalCluster

            on_loopback = {"host": "127.0.0.1", "dashboard_address": None}
            scheduler = {"dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(
                processes=True, n_workers=1, threads_per_worker=1, scheduler_kwargs=scheduler, **on_loopback
            )
            words += ["--cluster", stack.enter_context(cluster).scheduler_address]
        process = stack.enter_context(product(*words, "--checkpoint", "states", "--json"))
        wait_for(lambda: state.exists() and read_checkpoint(state)[0]["state"]["in"]["position"] > 2000)
        family = [child.pid for child in psutil.Process().children(recursive=True) if child.status() != "zombie"]
        os.kill(holder_of(state.with_name(".long.npz.lock"), family), signal.SIGKILL)
        out, err = process.communicate(timeout=120)
    long, absent = json.loads(out)["items"]
    assert (long["status"], absent["status"], process.returncode) == ("done", "failed", 2), err
    assert 2000 < long["checkpoint"]["resumed_at"] < 30_000
    succeed("run", "g.yaml", "--set", "in.path=long.wav", "--set", "out.path=whole.wav", "--set", "block_size=4096")
    np.testing.assert_array_equal(read_wav("out/long.wav"), read_wav("whole.wav"))
