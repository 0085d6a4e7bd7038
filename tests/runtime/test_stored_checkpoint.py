"""A checkpoint of each version, taken half-way through a graph of the stages that learn."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import db

from streamflow import Graph
from streamflow.io.state.checkpoint_file import VERSION, read_checkpoint

STORED, HALF_WAY = Path(__file__).parent / "stored", 2048


@pytest.fixture
def graph(tmp_path):
    return Graph.load(shutil.copy(STORED / "learning.yaml", tmp_path))


def run_half_way(graph):
    with graph.start() as run:
        run.observe(lambda run: run.progress()[0] >= HALF_WAY and run.stop())
        run.complete()


def attributes(value):
    """Pairs of a stored class and one of its attributes."""
    if isinstance(value, dict) and value.get("$") not in (None, "tuple", "frozen"):
        return {(value["$"], name) for name in value["items"]} | attributes(value["items"])
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return set().union(*map(attributes, parts))


def layout(path):
    state = read_checkpoint(path)[0]["state"]
    return attributes(state) | {(node, name) for node in state for name in state[node]["stage"]}


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_it_goes_on_as_an_unbroken_run_does(graph, tmp_path, version):
    shutil.copy(STORED / f"learning-{version}.npz", tmp_path / "state.npz")
    resumed = graph.run()
    (tmp_path / "state.npz").unlink()
    rest = resumed.outputs["out"]
    whole = graph.run().outputs["out"][-len(rest) :]
    assert resumed.summary["checkpoint"]["resumed_at"] == HALF_WAY
    # Not to the bit, as another processor rounds otherwise. A stage that began afresh would be near 0 dB.
    assert max(db(column, whole[:250, 0]) for column in (rest - whole)[:250, :9].T) < -30
    assert np.isfinite(rest).all()


def test_what_is_stored_changes_only_with_the_version(graph, tmp_path):
    run_half_way(graph)
    assert layout(tmp_path / "state.npz") == layout(STORED / f"learning-{VERSION}.npz")
