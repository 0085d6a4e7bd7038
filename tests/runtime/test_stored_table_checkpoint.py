"""Checkpoints of version 1, taken after ten rows of tables that are read another way today."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from streamflow import Graph
from streamflow.errors import StreamflowWarning

GRAPH = "checkpoint: state.npz\nnodes: {read: {type: table_in, path: log.csv}, out: {type: array_out, in: read}}"
TABLES = {  # the heading, a row, and the frame that version 1 made of it
    "counter": ("time,id,door,level", "2025-03-01 10:{k:02}:00,{k},open,{square}", lambda k: [k, k * k]),
    "series": ("entity_id,state,time", "sensor.{side},{square},2025-03-01 10:{k:02}:00", lambda k: [k * k]),
}


def write_log(folder, name, rows):
    heading, row, _ = TABLES[name]
    lines = [heading, *(row.format(k=k, square=k * k, side="ab"[k % 2]) for k in range(rows))]
    (folder / "log.csv").write_text("\n".join(lines) + "\n")
    (folder / "graph.yaml").write_text(GRAPH)


@pytest.mark.parametrize("name", TABLES)
def test_a_growing_log_keeps_the_columns_and_the_rows_that_its_checkpoint_began_with(tmp_path, name):
    shutil.copy(Path(__file__).parent / "stored" / f"{name}-1.npz", tmp_path / "state.npz")
    for done, rows in ((10, 30), (30, 40)):  # the second time from a checkpoint of today's version
        write_log(tmp_path, name, rows)
        with pytest.warns(StreamflowWarning, match="older release"):
            result = Graph.load(tmp_path / "graph.yaml").run()
        np.testing.assert_array_equal(result.outputs["out"], [TABLES[name][2](k) for k in range(done, rows)])
