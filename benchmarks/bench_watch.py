"""`watch`: its score on the Numenta Anomaly Benchmark, its false alarms, its speed beside river, and its memory.

The benchmark's files and `windows.json` are in `nab/`, in the folder that STREAMFLOW_DATA names. The scoring is the
standard profile of Lavin and Ahmad, "Evaluating real-time anomaly detection algorithms" (2015). Needs mosquitto.
"""

import csv
import itertools
import json
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from bench_sensors import checkpointed_memory_mb, mosquitto, queue_up
from harness import Row, race, require
from scipy.signal import lfilter

from streamflow import Graph
from streamflow.graphs.watch import watch_graph
from streamflow.io.mqtt.broker import HOST
from streamflow.kernels.watching.records import Constants
from streamflow.stages.alarms.detector import Detector, new_log
from streamflow.stages.alarms.params import WatchParams

FALSE_ALARM_COST, TOPICS, RACE_ROWS = 0.11, 1000, 100_000
GROUPS = {
    "artificial": ("art_",),
    "servers": ("ec2_cpu", "ec2_disk", "ec2_network", "elb_", "grok_", "iio_", "rds_"),
    "advertising": ("exchange-",),
    "traffic": ("TravelTime", "occupancy", "speed"),
    "tweets": ("Twitter",),
    "known causes": ("",),
}


@dataclass
class Series:
    path: Path
    seconds: np.ndarray
    values: np.ndarray
    windows: list[range]

    @property
    def group(self) -> str:
        return next(name for name, starts in GROUPS.items() if self.path.name.startswith(starts))

    def points(self, alarms: list[int]) -> np.ndarray:
        """What alarms at these rows, from 0, earn over raising none; the most they could; and how many are false."""
        probation = min(750, int(0.15 * len(self.values)))
        earned, found, false = 0.0, set[range](), 0
        for row in sorted({row for row in alarms if row >= probation}):
            window = next((window for window in reversed(self.windows) if window.start <= row), None)
            if window is None or row not in window:
                lateness = (row - window[-1]) / (len(window) - 1) if window else math.inf
                earned, false = earned + FALSE_ALARM_COST * sigmoid(lateness), false + 1
            elif window not in found:
                found.add(window)
                earned += 1 + sigmoid((row - window.stop) / len(window)) / sigmoid(-1)
        return np.array([earned, 2 * sum(window[-1] >= probation for window in self.windows), false])


def sigmoid(position: float) -> float:
    """From 1 at a window's start, through 0 at its end, to -1 long after it."""
    return -math.tanh(2.5 * position) if position <= 3 else -1.0


def load(folder: Path) -> Iterator[Series]:
    for name, windows in json.loads((folder / "windows.json").read_text()).items():
        with open(folder / name, newline="") as file:
            stamps, values = zip(*list(csv.reader(file))[1:], strict=True)
        seconds = [datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp() for stamp in stamps]
        spans = [range(stamps.index(first[:19]), stamps.index(last[:19]) + 1) for first, last in windows]
        yield Series(folder / name, np.array(seconds), np.array(values, float), spans)


def command_alarms(table: Path, out: Path) -> list[int]:
    """The rows, from 0, at which `streamflow watch TABLE` raises an alarm."""
    watch_graph(str(table), None, None, [str(out)], {}).run()
    with out.open(newline="") as file:
        return [int(alarm["row"]) - 1 for alarm in csv.DictReader(file)]


def detector_alarms(seconds: np.ndarray, values: np.ndarray, constants: Constants, **keys: str) -> list[int]:
    settings, rows = WatchParams(**{"in": "any"}, **keys).settings(constants), np.arange(1.0, len(values) + 1)
    events, _ = Detector(0).process(settings, values[:, None].copy(), 0, seconds, rows, new_log())
    return [event.frame for event in events if event.is_alarm]


def score(points: np.ndarray) -> float:
    return 100 * points[0] / points[1]


def numenta(data: Path, folder: Path) -> Iterator[Row]:
    files = list(load(data))
    by_file = [one.points(command_alarms(one.path, folder / "alarms.csv")) for one in files]
    total = sum(by_file)
    by_group = {
        name: score(sum(p for p, one in zip(by_file, files, strict=True) if one.group == name)) for name in GROUPS
    }
    yield Row(
        f"Numenta Anomaly Benchmark, {len(files)} files, defaults",
        score(total),
        "",
        must=65,
        goal=74.9,
        detail=by_group,
    )
    yield Row("its false alarms in 1,000 rows", 1000 * total[2] / sum(len(one.values) for one in files), "")

    usual, tried = Constants(), {}
    for factors in itertools.product((0.5, 1, 2), (0.5, 1, 2), (0.75, 1, 1.5)):
        constants = Constants(*np.multiply(usual, factors))
        tried[constants] = np.array([one.points(detector_alarms(one.seconds, one.values, constants)) for one in files])
    require(np.allclose(tried[usual].sum(0), total), "the command and the detector raise different alarms")
    held_out = np.zeros(3)
    for name in GROUPS:
        inside = np.array([one.group == name for one in files])
        held_out += max(tried.values(), key=lambda points: points[~inside, 0].sum())[inside].sum(0)
    scores = [score(points.sum(0)) for points in tried.values()]
    work = "the same, with each group of files scored by the constants that are best on the others"
    yield Row(work, score(held_out), "", must=65, detail={"worst_of_27": min(scores), "best_of_27": max(scores)})


def false_alarms() -> Iterator[Row]:
    count, rng = 30_000, np.random.default_rng(0)
    noises = {
        "Gaussian noise": lambda: rng.standard_normal(count),
        "a slow wander": lambda: lfilter([1], [1, -0.99], rng.standard_normal(count)),
        "Student's t with 3 degrees of freedom": lambda: rng.standard_t(3, count),
        "Cauchy noise": lambda: rng.standard_cauchy(count),
    }
    seconds = 60.0 * np.arange(count)
    for (name, noise), asked in itertools.product(noises.items(), (1000, 10_000)):
        runs = [detector_alarms(seconds, noise(), Constants(), false_alarm_every=str(asked)) for _ in range(10)]
        rate = asked * sum(map(len, runs)) / (len(runs) * count)
        yield Row(f"false alarms in {asked:,} rows of {name}, where one is accepted", rate, "")


def speed(folder: Path) -> Iterator[Row]:
    from river.anomaly import HalfSpaceTrees

    values, fault = np.random.default_rng(0).normal(-18, 0.15, RACE_ROWS).round(2), RACE_ROWS - 500
    values[fault] = -8
    times = (datetime(2025, 1, 1) + timedelta(minutes=k) for k in range(RACE_ROWS))
    table, out = folder / "freezer.csv", folder / "alarms.csv"
    table.write_text("time,value\n" + "".join(f"{time},{x}\n" for time, x in zip(times, values, strict=True)))

    def trees(readings: Iterator[float]) -> int:
        """Each row is scored and then learned. Its limits, which it needs beforehand, are given."""
        model, scores = HalfSpaceTrees(limits={"value": (-20, -5)}, seed=0), []
        for reading in readings:
            row = {"value": reading}
            scores.append(model.score_one(row))
            model.learn_one(row)
        return int(np.argmax(scores))

    def trees_on_table() -> int:
        with table.open(newline="") as file:
            return trees(float(row["value"]) for row in csv.DictReader(file))

    def in_memory() -> int:
        graph = Graph()
        graph.add("watch", "watch", in_=graph.add("in", "array_in", rate=1), path=out)
        graph.run({"in": values})
        return int(out.read_text().splitlines()[-1].split(",")[0]) - 1

    require(in_memory() == command_alarms(table, out)[-1] == trees_on_table() == fault, "the fault was not found")
    peer = "river's HalfSpaceTrees, as it comes"
    for row in (
        race("watch, rows in memory", in_memory, peer, lambda: trees(iter(values.tolist())), 10, 50, rounds=3),
        race("watch, from a CSV file with times", lambda: command_alarms(table, out), peer, trees_on_table, rounds=3),
    ):
        row.detail["ours_rows_per_s"] = RACE_ROWS / row.detail["ours_s"]
        yield row


def many_topics(folder: Path) -> Row:
    blocks = np.random.default_rng(0).normal(20, 0.1, (3, TOPICS, 100)).round(2).tolist()
    with mosquitto(folder) as port:
        queue_up(port, "many", [(str(k), json.dumps(block)) for part in blocks for k, block in enumerate(part)])
        graph, broker = Graph(), f"mqtt://{HOST}:{port}"
        graph.add("in", "mqtt_in", url=f"{broker}/many/+", client_id="many", max_rows=TOPICS * 300, idle_s=10)
        graph.add("watch", "watch", in_="in", url=f"{broker}/alarms", home_assistant=True, silent_after="1h")
        megabytes = checkpointed_memory_mb(graph, folder, f"summary['nodes']['watch']['sensors'] == {TOPICS}")
        work = f"peak memory for {TOPICS:,} watched topics, with checkpoints and discovery"
        return Row(work, megabytes, "MB", must=500, lower_is_better=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        if data := os.environ.get("STREAMFLOW_DATA"):
            yield from numenta(Path(data) / "nab", Path(name))
        yield from false_alarms()
        yield from speed(Path(name))
        yield many_topics(Path(name))
