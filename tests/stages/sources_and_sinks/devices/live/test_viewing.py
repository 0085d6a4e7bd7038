import json
import re
import signal
import urllib.request
from pathlib import Path

from helpers import succeed
from rooms import wait_until

GRAPH = """\
block_size: 256
nodes:
  hiss:  {type: noise, rate: 16000, level_db: -26}
  eq:    {type: inverse_filter, in: hiss, model: learn}
  room:  {type: audio_duplex, in: eq, device: room, buffer_ms: 300}
  learn: {type: tib_identifier, input: eq, output: room, order: 4, max_taps: 512}
"""


def monitor_of(process):
    url = wait_until(lambda: re.search(r"the monitor is at (\S+)\n", process.errors()), 180)[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, **command):
        body = json.dumps(command).encode() if command else None
        with direct.open(urllib.request.Request(url + path, body, {"Content-Type": "application/json"})) as response:
            return response.read().decode()

    return ask


def test_a_run_steered_from_the_monitor_replays_to_the_bit(room, launch):
    Path("graph.yaml").write_text(GRAPH)
    process = launch("run", "graph.yaml", "--record", "kept", "--monitor-at", 0)
    ask = monitor_of(process)
    wait_until(lambda: "state inverting" in ask("state"))
    ask("command", node="learn", action="refresh_now")
    for node, action in (("eq", "bypass"), ("learn", "freeze")):
        ask("command", node=node, action=action, value=True)
    wait_until(lambda: 'streamflow_node_freeze{node="learn"} 1' in ask("metrics"))
    before = ask("metrics")
    wait_until(lambda: ask("metrics") != before)
    assert {"xruns", "drops", "load"} <= {tile["label"] for tile in json.loads(ask("state"))["tiles"]}
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0
    assert Path("kept/events.jsonl").read_text().count('"command"') == 3
    assert "identical to the live run;" in succeed("replay", "kept", "--report", "again.html")
    assert "Bypassed: the signal passes" in Path("again.html").read_text()
