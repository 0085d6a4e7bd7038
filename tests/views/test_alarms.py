import contextlib
import csv
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from helpers import succeed
from prometheus_client.parser import text_string_to_metric_families

from streamflow import Graph
from streamflow.views.access import Access
from streamflow.views.viewer import Viewer

MARKUP = '<b>"cold"</b><img src=x>'


@pytest.fixture
def readings(rng):
    """A spike and a thaw in the first column. The second has no readings for the last 100 minutes."""
    values = rng.normal(-18, 0.1, (900, 2))
    values[300, 0] = -9
    values[800:, 0] += 0.03 * np.arange(100)
    values[800:, 1] = np.nan
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([["seconds", MARKUP, "dead"], *np.c_[60 * np.arange(900), values].tolist()])
    return values


def test_the_report_shows_alarms_by_kind_over_the_readings_and_names_as_text(browser, readings):
    succeed("watch", "t.csv", "--above", -16, "--ahead", 0, "-o", "a.csv", "--report", "r.html")
    browser.get(Path("r.html").absolute().as_uri())
    traces = browser.traces("alarms")
    np.testing.assert_allclose(traces["measured"]["y"], readings[:, 0])
    assert (traces["spike"]["x"], traces["spike"]["y"]) == ([301], [-9])
    (row,) = traces["shift"]["x"]
    assert traces["shift"]["y"] == pytest.approx([readings[row - 1, 0]])
    assert {"limit", "over"} < traces.keys()
    assert browser.traces("alarms", 1)["silent"]["x"] == [804]
    assert browser.texts(".states .alarmed") == ["limit, shift", "silent"]
    assert f"{MARKUP}, with its alarms" in browser.texts("h3")
    assert browser.texts("main img, #views b") == []
    assert browser.complaints() == []


@pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")
def test_metrics_have_each_sensor_s_state_and_age(readings):
    graph, viewer = Graph(), Viewer("title", None, Access.parse("0", ""))
    graph.add("watch", "watch", in_=graph.add("in", "table_in", path="t.csv"), path="a.csv")
    with contextlib.closing(viewer), graph.start() as run:
        run.observe(lambda _: time.sleep(0.25))  # so that the monitor looks after every block
        url = viewer.follow(run)
        run.complete()
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + "metrics") as answer:
            families = {
                family.name: family.samples for family in text_string_to_metric_families(answer.read().decode())
            }
    states = {sample.labels["column"]: sample.labels["state"] for sample in families["streamflow_sensor_state"]}
    assert states == {MARKUP: "shift", "dead": "silent"}
    assert [sample.value for sample in families["streamflow_sensor_alarm"]] == [1, 1]
    assert [sample.value for sample in families["streamflow_sensor_age_seconds"]] == [0, 6000]
