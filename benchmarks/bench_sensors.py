"""MQTT beside a bare subscriber, many topics in one process, and `--each` on two workers. Needs mosquitto.

Messages wait in a persistent session until the subscriber connects, so no publisher competes for the processor.
"""

import asyncio
import contextlib
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import aiomqtt
import numpy as np
from harness import Row, best_seconds, peak_memory_mb, require
from mqtt_rig import Mosquitto
from paho.mqtt import publish
from scipy.signal import lfilter

from streamflow import Graph
from streamflow.io.mqtt.broker import HOST

MESSAGES, TOPICS, LOGS, LOG_ROWS = 20_000, 1000, 8, 150_000


def readings(count: int, seed: int = 0) -> list[float]:
    return (20 + lfilter([1], [1, -1.6, 0.8], np.random.default_rng(seed).standard_normal(count))).round(3).tolist()


@contextlib.contextmanager
def mosquitto(folder: Path) -> Iterator[int]:
    with Mosquitto(folder, "max_queued_messages 0") as broker:
        yield broker.port


def queue_up(port: int, session: str, messages: list[tuple[str, str]]) -> None:
    """Leave the messages, whose topics are put under `session`, waiting for the client of that name."""

    async def subscribe() -> None:
        async with aiomqtt.Client(HOST, port, identifier=session, clean_session=False) as client:
            await client.subscribe(f"{session}/#", 1)

    asyncio.run(subscribe())
    publish.multiple([(f"{session}/{topic}", payload, 1, False) for topic, payload in messages], HOST, port)


def predicting(port: int, session: str, topic: str, count: int, **keys: Any) -> Graph:
    graph, url = Graph(), f"mqtt://{HOST}:{port}/{session}/{topic}"
    graph.add("in", "mqtt_in", url=url, client_id=session, max_rows=count, idle_s=10, **keys)
    graph.add("out", "null_out", in_=graph.add("predict", "predictor", in_="in"))
    return graph


def message_rates(port: int, folder: Path) -> Iterator[Row]:
    messages = [("t", json.dumps({"seq": k, "value": x})) for k, x in enumerate(readings(MESSAGES))]

    async def count(session: str) -> float:
        began, received = time.perf_counter(), 0
        async with aiomqtt.Client(HOST, port, identifier=session, clean_session=False) as client:
            async for _ in client.messages:
                received += 1
                if received == MESSAGES:
                    break
        return time.perf_counter() - began

    def predict(session: str, checkpoint: bool = False, **keys: Any) -> float:
        graph = predicting(port, session, "t", MESSAGES, **keys)
        graph.set("checkpoint", folder / f"{session}.npz" if checkpoint else None)
        summary = graph.run().summary
        require(summary["frames"] == MESSAGES and not summary["nodes"]["in"]["lost"], "messages were lost")
        return summary["elapsed_s"]

    contenders = {
        "bare": lambda session: asyncio.run(count(session)),
        "ours": predict,
        "safe3": lambda session: predict(session, checkpoint=True, protocol=3),
        "safe5": lambda session: predict(session, checkpoint=True, protocol=5),
    }
    rate = dict.fromkeys(contenders, 0.0)
    for turn in range(3):
        for name, contender in contenders.items():
            queue_up(port, f"{name}{turn}", messages)
            rate[name] = max(rate[name], MESSAGES / contender(f"{name}{turn}"))
    for name, work, must in [
        ("ours", "JSON messages decoded and predicted", 0.8),
        ("safe3", "the same, acknowledged from the journal, MQTT 3.1.1", None),
        ("safe5", "the same, acknowledged from the journal, MQTT 5", None),
    ]:
        detail: dict[str, object] = {"ours_per_s": rate[name], "peer_per_s": rate["bare"]}
        yield Row(work, rate[name] / rate["bare"], "x", "an aiomqtt subscriber that only counts", must, detail=detail)


def checkpointed_memory_mb(graph: Graph, folder: Path, holds: str) -> float:
    """The peak of a run in a process of its own. `holds` is an expression in its `summary`."""
    graph.set("checkpoint", "many.npz")
    (path := folder / "many.yaml").write_text(graph.to_yaml())
    run = f"summary = streamflow.Graph.load({str(path)!r}).run().summary"
    return peak_memory_mb(f"import streamflow\n{run}\nassert {holds}")


def many_topics(port: int, folder: Path) -> Row:
    blocks = np.reshape(readings(TOPICS * 300), (TOPICS, 3, 100)).tolist()
    queue_up(port, "many", [(str(k), json.dumps(blocks[k][part])) for part in range(3) for k in range(TOPICS)])
    graph = predicting(port, "many", "+", TOPICS * 300, protocol=5)
    holds = f"(summary['frames'], summary['nodes']['predict']['streams']) == ({TOPICS * 300}, {TOPICS})"
    work = f"peak memory for {TOPICS:,} topics, each with its own predictor, with checkpoints"
    return Row(work, checkpointed_memory_mb(graph, folder, holds), "MB", must=500, lower_is_better=True)


def two_workers(folder: Path) -> Row:
    for k in range(LOGS):
        (folder / f"log{k}.csv").write_text("level\n" + "".join(f"{x}\n" for x in readings(LOG_ROWS, k)))
    graph = Graph()
    graph.add("predict", "predictor", in_=graph.add("log", "table_in", path="{item}"))
    graph.add("out", "table_out", in_="predict", path="out/{name}.csv")
    (folder / "each.yaml").write_text(graph.to_yaml())

    def run(workers: int) -> None:
        words = ["run", "each.yaml", "--each", "log*.csv", "--workers", str(workers)]
        done = subprocess.run([sys.executable, "-m", "streamflow", *words], cwd=folder, capture_output=True, text=True)
        require(f"{LOGS} done" in done.stdout, done.stderr[-2000:])

    one, two = best_seconds(lambda: run(1), lambda: run(2), rounds=2)
    work = f"--each over {LOGS} logs of {LOG_ROWS:,} rows on two workers, start-up included"
    return Row(work, one / two, "x", "one worker", 1.7, detail={"one_s": one, "two_s": two})


def rows() -> Iterator[Row]:
    logging.getLogger("paho").addHandler(logging.NullHandler())  # its publisher complains as it leaves
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        with mosquitto(Path(name)) as port:
            yield from message_rates(port, Path(name))
            yield many_topics(port, Path(name))
        yield two_workers(Path(name))
