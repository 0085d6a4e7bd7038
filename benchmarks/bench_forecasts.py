"""Accuracy of forecasts a day ahead, and the coverage of their intervals.

The logs are those of the Numenta Anomaly Benchmark in STREAMFLOW_DATA that hold two weeks of rows, anomalies and all.
Without them, a few are made up. Each is forecast once, causally and with the default settings. Figures are for its
second half. The peer is the better, for each log, of "the same as yesterday" and "the mean of the last seven days",
by mean absolute error. A log that either forecasts exactly is left out.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, require
from scipy.signal import lfilter
from workloads import DATA

from streamflow import Graph
from streamflow.lti.sensors import Forecaster

DAY_S, LEVEL, DAYS_NEEDED = 86_400, 0.9, 14
NAMED = "nyc_taxi", "Twitter_volume_FB", "ambient_temperature_system_failure"
PREDICTED, LOW, HIGH = 1, 5, 6


def read(path: Path) -> tuple[np.ndarray, int]:
    """The values on an even grid with NaN in the gaps, and the rows in a day."""
    graph = Graph()
    graph.add("out", "array_out", in_=graph.add("in", "table_in", path=str(path), columns=["value"]))
    with warnings.catch_warnings(action="ignore"):
        result = graph.run()
    return result.outputs["out"].ravel(), round(DAY_S / result.summary["nodes"]["in"]["step_s"])


def made_up() -> Iterator[tuple[str, np.ndarray, int]]:
    rng, k = np.random.default_rng(0), np.arange(96 * 42)
    noise, working = rng.standard_normal((3, len(k))), (k % 96 >= 30) & (k % 96 < 70)
    yield "timetable", 100 + 800 * working + 10 * noise[0], 96
    yield "office", 18 + lfilter([0.3], [1, -0.9], working & (k // 96 % 7 < 5)) + 0.02 * noise[1].cumsum(), 96
    yield "visits", (2 + np.sin(k * 2 * np.pi / 96)) * np.exp(0.5 * noise[2]), 96


def logs() -> Iterator[tuple[str, np.ndarray, int]]:
    paths = sorted((DATA / "nab").glob("*.csv")) if DATA else []
    yield from ((path.stem, *read(path)) for path in paths) if paths else made_up()


def forecast(values: np.ndarray, day: int, horizon: int) -> np.ndarray:
    forecaster = Forecaster(1, horizon=horizon, interval=LEVEL)
    return forecaster.process(values[:, None], steps=np.full(len(values), DAY_S / day))[:, 0]


def rows() -> Iterator[Row]:
    ratios: dict[str, float] = {}
    coverage: dict[str, dict[str, float]] = {"a day": {}, "a row": {}}
    for name, values, day in logs():
        if len(values) < DAYS_NEEDED * day:
            continue
        late = np.arange(len(values) // 2, len(values))
        days = np.array([values[late - k * day] for k in range(1, 8)])
        known = np.isfinite(values[late] + days[0])
        late, days = late[known], days[:, known]
        naive = min(np.mean(np.abs(guess - values[late])) for guess in (days[0], np.nanmean(days, axis=0)))
        if naive < 1e-9:
            continue
        results = {"a day": forecast(values, day, day)[late], "a row": forecast(values, day, 1)[late]}
        require(np.isfinite(results["a day"][:, PREDICTED]).all(), f"{name} has rows with no forecast")
        ratios[name] = float(np.mean(np.abs(results["a day"][:, PREDICTED] - values[late])) / naive)
        for ahead, out in results.items():
            coverage[ahead][name] = 100 * float(np.mean((out[:, LOW] <= values[late]) & (values[late] <= out[:, HIGH])))

    peer, each = "the better naive forecast", np.array(list(ratios.values()))
    for name in (name for name in NAMED if name in ratios):
        yield Row(f"error a day ahead, {name}", ratios[name], "x", peer, must=1, lower_is_better=True)
    work, typical = f"error a day ahead, geometric mean of {len(each)} logs", float(np.exp(np.log(each).mean()))
    yield Row(work, typical, "x", peer, must=0.9, lower_is_better=True, detail=dict(ratios))
    yield Row("error a day ahead, the worst log", float(each.max()), "x", peer, lower_is_better=True)
    yield Row("logs on which the naive forecast is better", float(np.sum(each > 1)), "logs", lower_is_better=True)
    for ahead, shares in coverage.items():
        work, found = f"coverage of {LEVEL:.0%} intervals {ahead} ahead", list(shares.values())
        yield Row(f"{work}, median log", float(np.median(found)), "%", must=88, detail=dict(shares))
        yield Row(f"{work}, lowest", min(found), "%")
        yield Row(f"{work}, highest", max(found), "%")
