import csv
import json
import re
import subprocess
import sys
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, read_wav, succeed, write_wav
from scipy import signal

from streamflow import ChannelModel, Graph, RunError, save_model
from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.graphs.correction import correct_graph
from streamflow.lti.systems import Fir
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.contract import FilterParams, Stage

MARKUP = "</script><img src=x onerror=document.title=1><b>{0}"
RESPONSE = [0, 0, 1, 0.6, 0.2]


@pytest.fixture
def files(rng):
    write_wav("in.wav", 0.05 * rng.standard_normal(4 * 8000))
    write_wav("ir.wav", np.array(RESPONSE) / 2)
    save_model(ChannelModel(Fir(RESPONSE), rate=8000), "m.npz")


def visit(browser, name="r.html"):
    browser.get(Path(name).absolute().as_uri())


def data():
    text = re.search(r'<script id="data"[^>]*>(.*?)</script>', Path("r.html").read_text())[1]
    return json.loads(
        text, object_hook=lambda one: np.frombuffer(b64decode(one["float64"])) if "float64" in one else one
    )


def test_a_correction_is_shown_with_every_chart_and_is_not_changed_by_it(files, browser):
    words = "correct", "in.wav", "--channel", "ir.wav", "--snr-db", 50
    succeed(*words, "--heard", "plain.wav")
    succeed(*words, "--heard", "seen.wav", "--report", "r.html")
    np.testing.assert_array_equal(read_wav("seen.wav"), read_wav("plain.wav"))
    visit(browser)
    curves = browser.traces("response")
    hz = np.array(curves["before"]["x"])
    band = (hz > 100) & (hz < 3000)
    before, after, gain = (np.array(curves[name]["y"])[band] for name in ("before", "after", "filter's gain"))
    truth = 20 * np.log10(np.abs(signal.freqz(np.array(RESPONSE) / 2, worN=hz[band], fs=8000)[1]))
    np.testing.assert_allclose(before, truth, atol=0.1)
    np.testing.assert_allclose(before + gain, after, atol=0.1)
    assert np.ptp(after) < 0.5 < 6 < np.ptp(before)
    error = browser.traces("error")
    assert error["error"]["y"][0] > -1
    assert -53 < np.mean(error["error"]["y"][-10:]) < -45
    assert 0 < error["refresh, new model"]["x"][0] < 2
    assert max(browser.traces("impulse")[""]["y"]) == pytest.approx(0.5, abs=0.01)
    assert browser.traces("roots").keys() == {"poles", "zeros"}
    assert browser.traces("hankel")[""]["y"][0] > 0.1
    assert {"inverse", "learn", "channel"} <= set(browser.texts("#graph text"))
    assert browser.value("performance.getEntriesByType('resource').length") == 0
    assert browser.complaints() == []


def test_a_sensor_is_shown_against_its_prediction_with_its_alarm_and_its_name_as_text(browser, rng):
    level = np.sin(np.arange(600) / 9) + 0.01 * rng.standard_normal(600)
    level[450] += 1
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([[MARKUP], *level[:, None]])
    succeed("predict", "t.csv", "-o", "p.csv", "--report", "r.html")
    visit(browser)
    traces, written = browser.traces("sensor"), np.genfromtxt("p.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(traces["measured"]["y"], level)
    np.testing.assert_allclose(np.array(traces["predicted"]["y"], float), written[:, 1], atol=1e-5)
    assert traces["alarm"]["x"] == [451]
    assert f"{MARKUP}, measured and predicted" in browser.texts("h3")
    assert browser.texts("main img, #views b") == []
    assert browser.complaints() == []


@pytest.mark.parametrize("more", [[], ["--residual", "e.csv"]])
def test_a_sensor_model_is_shown_against_what_was_measured(rng, more):
    heater = np.repeat(rng.standard_normal(60), 5)
    heat = 20 + signal.lfilter([0, 0.3], [1, -0.7], heater) + 0.01 * rng.standard_normal(300)
    np.savetxt("t.csv", np.c_[heater, heat], delimiter=",")
    succeed(
        "identify", "t.csv", "--inputs", 1, "--outputs", 2, "--order", 1, "-o", "m.npz", "--report", "r.html", *more
    )
    measured, predicted, _ = data()["charts"][0]["series"]["mean"]
    np.testing.assert_allclose(measured, heat)
    assert 0.005 < np.std((predicted - heat)[-50:]) < 0.03


def test_each_of_many_series_has_its_own_chart_and_alarms(rng):
    levels = {"freezer": -18, "cellar": 11, "office": 21}
    rows = [
        [f"2024-05-01T{8 + k // 60:02d}:{k % 60:02d}:00", room, level + rng.normal(0, 0.03) + (k == 120 and level < 0)]
        for k in range(130)
        for room, level in levels.items()
    ]
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([["time", "entity_id", "state"], *rows])
    succeed("predict", "t.csv", "-o", "p.csv", "--report", "r.html")
    charts = {chart["topic"]: chart for chart in data()["charts"]}
    assert {room: round(chart["series"]["mean"][0].mean()) for room, chart in charts.items()} == levels
    assert [121, "2024-05-01T10:00:00"] in [alarm[:2] for alarm in charts["freezer"]["alarms"]]


def test_a_run_that_is_halted_in_good_order_keeps_its_report():
    class Failing(Stage):
        Params = FilterParams

        def prepare(self, context):
            self.halt = context.halt

        def process(self, block):
            self.halt(RunError("unplugged"))
            return block

    graph = Graph()
    graph.add("device", Failing, in_=graph.add("hiss", "noise", rate=8000, seconds=100))
    with pytest.raises(RunError, match="unplugged"):
        run_graph(graph, RunOptions(report=Path("r.html")))
    assert [node["name"] for node in data()["nodes"]] == ["hiss", "device"]


def test_after_a_checkpoint_the_error_goes_on_where_it_was(files):
    graph = correct_graph(Path("in.wav"), {"path": "ir.wav", "snr_db": 50}, {})
    options = RunOptions(report=Path("r.html"), checkpoint=Path("c.npz"))
    run_graph(graph, options, observer=lambda run: run.progress()[0] > 16000 and run.stop())
    run_graph(graph, options)
    (chart,) = data()["charts"]
    error, heard = (powers[:30].sum() for powers in chart["series"]["mean"])
    assert chart["start"] == pytest.approx(2, abs=0.1)
    assert -53 < 10 * np.log10(error / heard) < -45


def test_a_trajectory_of_two_channels_shows_each_path_and_how_it_moved(browser):
    taps = np.array([[[1, 0], [0, 0.1]], [[0.5, 0], [0, 0.02]]])
    models = [ChannelModel(Fir(k * taps), rate=8000, input_names=(MARKUP, "b"), error_db=-k) for k in range(1, 11)]
    save_model(Trajectory(models, range(0, 80000, 8000)), "m.npz")
    succeed("inspect", "m.npz", "--report", "r.html")
    visit(browser)
    assert browser.texts("section select option") == [f"input {MARKUP} → output 1", "input b → output 2"]
    assert browser.traces("impulse")[""]["y"][0] == 10
    browser.find_elements("css selector", "section select option")[1].click()
    assert browser.traces("impulse")[""]["y"][0] == 1
    assert browser.traces("error")["error"]["y"] == [-k for k in range(1, 11)]
    np.testing.assert_allclose(browser.traces("history")[""]["z"][0], 20 * np.log10(np.arange(1, 11) / 10), atol=1e-9)
    assert browser.complaints() == []


def test_a_model_of_another_rate_is_drawn_as_the_inverse_saw_it(files):
    save_model(ChannelModel(Fir(RESPONSE), delay=50, rate=16000), "m.npz")
    succeed("invert", "m.npz", "in.wav", "-o", "out.wav", "--snr-db", 80, "--report", "r.html")
    (model,) = data()["models"]
    assert np.abs(model["paths"][0]["after"][model["frequencies"] < 3000]).max() < 0.1


def test_an_empty_run_has_a_report_too(files, browser):
    write_wav("silence.wav", np.zeros(0))
    succeed("correct", "silence.wav", "--channel", "ir.wav", "--report", "r.html")
    visit(browser)
    assert "none found" in "".join(browser.texts("#nodes td"))
    assert browser.complaints() == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("apply m.npz in.wav -o out.wav --report in.wav", "reads or writes that file"),
        ("apply m.npz in.wav -o out.wav --report link", "reads or writes that file"),
        ("apply m.npz in.wav -o out.wav --report out.wav", "reads or writes that file"),
        ("apply m.npz in.wav -o out.wav --checkpoint c --report c", "reads or writes that file"),
        ("run g.yaml --report g.yaml", "reads or writes that file"),
        ("inspect m.npz --report m.npz", "reads or writes that file"),
        ("apply m.npz in.wav -o out.wav --report .", "it is a folder"),
        ("apply m.npz in.wav -o out.wav --report -", "name of a file"),
        ("apply m.npz gone.wav -o out.wav --report r.html", "there is no file"),
    ],
)
def test_a_report_that_would_harm_a_file_is_refused_before_any_work(files, words, message):
    Path("link").symlink_to("m.npz")
    Path("g.yaml").write_text("nodes: {a: {type: file_in, path: in.wav}, b: {type: file_out, in: a, path: out.wav}}")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli(*words.split())
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_full_disk_is_an_error_that_keeps_the_other_outputs(files):
    outcome = cli("apply", "m.npz", "in.wav", "-o", "out.wav", "--report", "/dev/full")
    assert (outcome.code, "cannot write /dev/full" in outcome.err) == (1, True)
    assert len(read_wav("out.wav")) == 4 * 8000


@pytest.mark.parametrize("option", ["--report r.html", "--monitor"])
def test_a_missing_extra_is_named_before_the_run(files, monkeypatch, option):
    monkeypatch.setitem(sys.modules, "plotly", None)
    outcome = cli("apply", "m.npz", "in.wav", "-o", "out.wav", *option.split())
    assert (outcome.code, "pip install '.[plot]'" in outcome.err) == (2, True)
    assert not Path("out.wav").exists()


@pytest.mark.parametrize("has_extra", [True, False])
def test_the_demo_ends_by_naming_its_report_or_the_extra(monkeypatch, has_extra):
    monkeypatch.setattr("streamflow.cli.demos.speaker._SECONDS", 1)
    if not has_extra:
        monkeypatch.setitem(sys.modules, "plotly", None)
    outcome = cli("demo", "-o", "d")
    assert outcome.code == 0
    assert outcome.err.endswith("d/report.html\n" if has_extra else "pip install '.[plot]'\n")
    assert Path("d/report.html").exists() == has_extra


def test_a_plain_run_loads_no_views(files):
    Path("g.yaml").write_text("nodes: {a: {type: file_in, path: in.wav}, b: {type: null_out, in: a}}")
    script = "import atexit, sys, streamflow.cli as c; atexit.register(lambda: print(*sys.modules)); c.main()"
    loaded = subprocess.check_output([sys.executable, "-c", script, "run", "g.yaml"], text=True).split()
    assert [name for name in loaded if name.startswith(("streamflow.views.", "plotly"))] == ["streamflow.views.figures"]
