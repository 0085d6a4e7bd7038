import contextlib
import http.client
import json
import socket
import threading
import time
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from helpers import cli, write_wav
from prometheus_client.parser import text_string_to_metric_families
from rooms import wait_until

from streamflow import Graph
from streamflow.views import server
from streamflow.views.access import Access
from streamflow.views.viewer import Viewer

NAME = 'eq"\\<img src=x onerror=document.title=1>'
TOKEN = "a-secret-of-some-length"
AS_JSON = {"Content-Type": "application/json"}


def correcting():
    graph = Graph(512)
    graph.add("song", "noise", rate=8000, level_db=-20, seconds=1e5)
    graph.add(NAME, "inverse_filter", in_="song", model="learn")
    graph.add("room", "channel", in_=NAME, path=write_wav("ir.wav", np.array([0.5, 0.3, 0.1])), snr_db=50)
    graph.add("learn", "tib_identifier", input=NAME, output="room", order=2, refresh_s=1000, max_taps=64)
    return graph


@contextlib.contextmanager
def monitored(token=""):
    """The graph runs in another thread, at about twice real time."""
    viewer = Viewer("title", None, Access.parse("0", token))
    with contextlib.closing(viewer), correcting().start() as run:
        url, figures = viewer.follow(run), {}
        run.observe(lambda run: (figures.update(run.summary()["nodes"]), time.sleep(0.03)))
        thread = threading.Thread(target=run.complete)
        thread.start()
        try:
            yield SimpleNamespace(url=url, port=urlsplit(url).port, run=run, figures=figures)
        finally:
            run.stop()
            thread.join()


@pytest.fixture
def monitor():
    with monitored() as running:
        yield running


def ask(monitor, path, body=None, headers=None):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", monitor.port, timeout=30)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()


def samples(monitor):
    families = text_string_to_metric_families(ask(monitor, "/metrics")[1])
    return {(one.name, one.labels.get("node")): one.value for family in families for one in family.samples}


def press(browser, action):
    browser.wait_for(f"document.querySelector('button.{action}:enabled')").click()


def test_the_page_is_live_its_buttons_act_and_it_says_when_the_run_is_over(browser):
    with monitored() as monitor:
        browser.get(monitor.url)
        browser.wait_for("document.querySelector('.plot.response')?.data?.length === 3")
        assert np.ptp(browser.traces("response")["after"]["y"][200:500]) < 0.5
        assert browser.traces("roots").keys() == {"poles", "zeros"}
        points = len(browser.traces("error")["error"]["y"])
        browser.wait_for(f"document.querySelector('.plot.error').data[0].y.length > {points}")
        assert browser.texts("#status") == ["live"]
        assert browser.texts("#nodes .level")[0].startswith("-20 / ")
        assert NAME in browser.texts("#controls h3")
        assert NAME in browser.texts("#graph title")
        assert browser.texts("main img") == []

        press(browser, "bypass")
        browser.wait_for("document.querySelector('button.bypass').ariaPressed === 'true'")
        assert monitor.figures[NAME]["state"] == "bypassed"
        press(browser, "bypass")
        wait_until(lambda: monitor.figures[NAME]["state"] == "inverting")
        press(browser, "freeze")
        browser.wait_for("document.querySelector('button.refresh_now').disabled")
        assert samples(monitor)["streamflow_node_freeze", "learn"] == 1
        press(browser, "freeze")
        asked, stage = threading.Event(), monitor.run._nodes["learn"].stage
        stage.refresh_now = asked.set  # refreshes also come by themselves, so their count would prove nothing
        press(browser, "refresh_now")
        assert asked.wait(30)
        assert browser.complaints() == []
    browser.wait_for("document.getElementById('status').textContent.includes('ended')")


def test_with_a_token_only_the_empty_page_is_open_and_it_asks_for_the_token(browser):
    with monitored(TOKEN) as monitor:
        for path in ("/state", "/charts", "/models", "/structures", "/metrics"):
            assert ask(monitor, path)[0] == ask(monitor, path, None, {"Authorization": "Bearer no"})[0] == 401
            assert ask(monitor, path, None, {"Authorization": f"Bearer {TOKEN}"})[0] == 200
        assert ask(monitor, "/command", "{}", AS_JSON)[0] == 401
        browser.get(monitor.url)
        browser.wait_for("!document.getElementById('login').hidden")
        assert browser.texts("#nodes tr") == []
        browser.find_element("id", "token").send_keys(TOKEN + "\n")
        browser.wait_for("document.getElementById('login').hidden && document.querySelector('#nodes tr')")


def test_metrics_are_read_by_the_prometheus_client_and_follow_a_reload(monitor):
    wait_until(lambda: samples(monitor).get(("streamflow_node_swaps", NAME)))
    found = samples(monitor)
    assert found["streamflow_node_rms_db", "song"] == pytest.approx(-20, abs=1)
    assert found["streamflow_latency_seconds", None] == 0.05
    assert found["streamflow_xruns_total", None] == 0 < found["streamflow_load_ratio", None]
    graph = correcting()
    graph.add("quiet", "gain", in_="song", gain_db=-30)
    monitor.run.reload(graph)
    wait_until(lambda: ("streamflow_node_rms_db", "quiet") in samples(monitor))
    assert samples(monitor)["streamflow_node_rms_db", "quiet"] == pytest.approx(-50, abs=1)
    wait_until(lambda: ask(monitor, "/charts")[1] != "[]")
    (chart,) = json.loads(ask(monitor, "/charts")[1])
    assert chart["start"] == 0  # the identifier went on, and so did its history
    assert chart["series"]["rows"] >= found["streamflow_frames_total", None] // 400 - 1


def test_other_sites_and_bad_commands_are_refused(monitor):
    good = json.dumps({"node": NAME, "action": "bypass", "value": True})
    refused = [
        ("/state", None, {"Host": f"x.example:{monitor.port}"}, 403),
        ("/", None, {"Host": "x.example"}, 403),
        ("/command", good, {**AS_JSON, "Origin": "http://x.example"}, 403),
        ("/command", good, {**AS_JSON, "Origin": "http://127.0.0.1:1"}, 403),
        ("/command", good, {**AS_JSON, "Origin": "null"}, 403),
        ("/command", good, {"Content-Type": "text/plain"}, 415),
        ("/command", None, {}, 404),
        ("/command", "", {**AS_JSON, "Content-Length": "99999"}, 400),
    ]
    bodies = ["", "[]", "[" * 4000, b"\xff", good.replace("true", "1"), good.replace("bypass", "close")]
    bodies += ['{"node": "gone", "action": "freeze", "value": true}', '{"node": [], "action": "freeze"}']
    for path, body, headers, status in refused + [("/command", body, AS_JSON, 400) for body in bodies]:
        assert ask(monitor, path, body, headers)[0] == status, (path, body, headers)
    position = monitor.run.progress()[0]
    wait_until(lambda: monitor.run.progress()[0] > position + 2048)
    assert monitor.figures[NAME]["state"] != "bypassed"
    assert ask(monitor, "/command", good, {**AS_JSON, "Origin": monitor.url[:-1]})[0] == 202
    wait_until(lambda: monitor.figures[NAME]["state"] == "bypassed")


def test_clients_that_never_read_or_never_finish_hold_up_neither_the_run_nor_its_end(monkeypatch):
    monkeypatch.setattr(server._Handler, "timeout", None)  # if the run waited for them, it would be for ever
    with contextlib.ExitStack() as clients, monitored() as monitor:
        for request in (b"GET / HTTP/1.0\r\nHost: localhost\r\n\r\n", b"GET /sta", b"") * 4:
            clients.enter_context(socket.create_connection(("127.0.0.1", monitor.port))).sendall(request)
        position = monitor.run.progress()[0]
        wait_until(lambda: samples(monitor)["streamflow_frames_total", None] > position + 4000)
    assert monitor.run.finish().summary["stopped"]


def test_a_port_that_is_taken_is_refused_if_it_was_asked_for_and_avoided_if_not(monkeypatch):
    with open("g.yaml", "w") as file:
        file.write("nodes: {a: {type: noise, rate: 8000, seconds: 1}, b: {type: null_out, in: a}}")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(server, "DEFAULT_PORT", port)
        asked, usual = cli("run", "g.yaml", "--monitor-at", port), cli("run", "g.yaml", "--monitor")
    assert (asked.code, f"cannot listen on 127.0.0.1, port {port}" in asked.err) == (2, True)
    assert (usual.code, "the monitor is at http://127.0.0.1:" in usual.err, f":{port}/" in usual.err) == (
        0,
        True,
        False,
    )
