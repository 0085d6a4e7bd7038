"""The time that a block of a live stereo correction takes, with refresh in the worker process.

`python benchmarks/bench_live.py [--minutes 10] [--pace 4]` also lists the stages behind the slowest blocks.
Through `run.py`, STREAMFLOW_LIVE_MINUTES sets the length.

The graph is that of `correct --device`, but the device is a stage that convolves, and its time is left out. It runs in
real time while a job is at work, so that swaps fall as they would live, and up to `pace` times faster in between.
The channel changes a third of the way in, and a voice talks over it at two thirds.

Blocks are timed by the clock, which on a virtual machine includes the time that the host takes away. The stream's
thread is also timed in processor time, which leaves that out, along with any wait for another thread.
A host can stall the processor unseen, though. So after each block comes a control, a fixed piece of work that takes
about as long as a usual block: its 99.9th percentile shows what the machine does to work that never varies.
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import psutil
from harness import Row, require
from scipy import signal

from streamflow import Graph
from streamflow.arrays import Array
from streamflow.runtime.run import Run
from streamflow.stages import Context, FilterParams, Format, Params, Stage
from streamflow.stages.filters.convolver import Convolver, PartitionedFilter

RATE, BLOCK, DELAY = 48000, 256, 512
PERIOD_S = BLOCK / RATE
CONTROL = np.ones((32, 2048))
MINUTES, PACE = float(os.environ.get("STREAMFLOW_LIVE_MINUTES", 10)), 4.0


def loudspeaker(random: np.random.Generator) -> Array:
    sections = [signal.butter(2, [70, 17000], "bandpass", fs=RATE, output="sos")]
    for hertz in np.geomspace(150, 12000, 12) * random.uniform(0.9, 1.1, 12):
        peak, poles = signal.iirpeak(hertz, random.uniform(2, 8), RATE)
        sections.append(np.hstack([poles + random.uniform(-0.6, 1.5) * peak, poles])[None])
    return signal.sosfilt(np.vstack(sections), signal.unit_impulse(4096))


def room(random: np.random.Generator) -> Array:
    taps = 0.02 * random.standard_normal(16384) * np.exp(-np.arange(16384) / 3000)
    taps[0] = 1
    return signal.fftconvolve(taps, loudspeaker(random))[:16384]


class MusicParams(Params):
    seconds: float


class Music(Stage[MusicParams]):
    """A loop of coloured noise whose level beats."""

    Params = MusicParams

    def plan(self, inputs: list[Format]) -> Format:
        return Format(RATE, 2)

    def prepare(self, context: Context) -> None:
        frames = 2800 * BLOCK
        noise = signal.lfilter([0.01], [1, -0.9], np.random.default_rng(1).standard_normal((frames, 2)), axis=0)
        self._loop = np.ascontiguousarray(noise * (1 + 0.6 * np.sin(np.arange(frames) * 12 / RATE))[:, None])
        self._position = 0

    def read(self, frames: int) -> Array | None:
        at, self._position = self._position % len(self._loop), self._position + frames
        return self._loop[at : at + frames] if self._position <= self.params.seconds * RATE else None


class DeviceParams(FilterParams):
    kind: str
    seconds: float


class Device(Stage[DeviceParams]):
    """Two loudspeakers, each with its own microphone."""

    Params = DeviceParams
    is_live = True
    responses: ClassVar[dict[str, Any]] = {"loudspeaker": loudspeaker, "16k-tap room": room}

    def prepare(self, context: Context) -> None:
        self._random, self._position, self.used_s = np.random.default_rng(2), 0, 0.0
        self._filters = [self._response() for _ in range(2)]
        self._convolver = Convolver(self._filters.pop())

    def _response(self) -> PartitionedFilter:
        paths = [self.responses[self.params.kind](self._random) for _ in range(2)]
        taps = np.zeros((DELAY + len(paths[0]), 2, 2))
        for k, path in enumerate(paths):
            taps[DELAY:, k, k] = path / np.linalg.norm(path)
        return PartitionedFilter(taps)

    def process(self, *blocks: Array) -> Array:
        began, used, third = time.perf_counter(), time.thread_time(), self.params.seconds * RATE / 3
        self._position += len(blocks[0])
        if self._filters and self._position > third:
            self._convolver = self._convolver.with_filter(self._filters.pop())
        talks = 0 < self._position - 2 * third < min(3 * RATE, third / 4)
        heard = self._convolver.process(blocks[0]) + self._random.normal(0, 0.02 if talks else 1e-4, blocks[0].shape)
        self.used_s += time.thread_time() - used
        self.waited_s += time.perf_counter() - began
        return heard


class Stopwatch:
    """An observer that times each block and then sleeps for the rest of its period."""

    def __init__(self, run: Run, blocks: int, pace: float) -> None:
        self._nodes, self._worker, self._pace = run._nodes, run._supervisor.worker, pace
        self._processes = psutil.Process(), psutil.Process(self._worker.pid)
        self.stages = np.zeros((blocks + 2, len(self._nodes)))
        self.shares, self.memory_mb, self.count = np.zeros(blocks + 1), [], 0
        self.used, self._used = np.zeros(blocks + 1), time.thread_time()
        self.controls = np.zeros(blocks + 1)
        self._device, self._waited, self._began = self._nodes["room"].stage, 0.0, time.perf_counter()

    def __call__(self, run: Run) -> None:
        spent = time.perf_counter() - self._began
        self.shares[self.count] = (spent - self._device.waited_s + self._waited) / PERIOD_S
        self.used[self.count] = (time.thread_time() - self._device.used_s - self._used) / PERIOD_S
        began = time.thread_time()
        np.fft.rfft(CONTROL)
        self.controls[self.count] = (time.thread_time() - began) / PERIOD_S
        self.count += 1
        self.stages[self.count] = [node.seconds - node.stage.waited_s for node in self._nodes.values()]
        if self.count % 200 == 1:
            self.memory_mb.append([process.memory_info().rss / 2**20 for process in self._processes])
        time.sleep(
            max(0.0, PERIOD_S / (1 if self._worker.is_busy else self._pace) - (time.perf_counter() - self._began))
        )
        self._used = time.thread_time() - self._device.used_s
        self._waited, self._began = self._device.waited_s, time.perf_counter()

    def slowest(self, count: int) -> list[tuple[float, float, str]]:
        """Time in the stream, share of the period, and the stage that took the most."""
        names, spent = list(self._nodes), np.diff(self.stages, axis=0)
        order = np.argsort(self.shares[: self.count - 1])[::-1][:count]
        return [(k * PERIOD_S, self.shares[k], names[spent[k].argmax()]) for k in order]


def correction(kind: str, seconds: float) -> Graph:
    graph = Graph(BLOCK)
    graph.add("program", Music, seconds=seconds)
    graph.add("volume", "gain", in_="program")
    graph.add("inverse", "inverse_filter", in_="volume", model="guard")
    graph.add("room", Device, in_="inverse", kind=kind, seconds=seconds)
    graph.add("learn", "tib_identifier", input="inverse", output="room", coupling="separate")
    graph.add("guard", "correction_guard", program="volume", drive="inverse", heard="room", model="learn")
    return graph


def measure(kind: str, minutes: float, pace: float) -> Iterator[Row]:
    with correction(kind, 60 * minutes).start() as run:
        watch = Stopwatch(run, round(60 * minutes / PERIOD_S) + 1, pace)
        run.observe(watch)
        summary = run.complete().summary
    learn, inverse = summary["nodes"]["learn"], summary["nodes"]["inverse"]
    require(learn["swaps"] and inverse["swaps"] and learn["error_db"] < -15, f"the {kind} was not corrected: {learn}")
    shares, memory = watch.shares[: watch.count - 1], np.array(watch.memory_mb)  # the last turn is the flush
    work = f"{kind}, {minutes:g} min of stereo at {summary['speed']:.1f} x real time"
    tail = Counter(name for _, _, name in watch.slowest(max(1, len(shares) // 1000)))
    detail = {"learn": learn, "inverse": inverse, "slowest": watch.slowest(10), "slowest_thousandth": dict(tail)}
    yield Row(f"{work}: median block", float(np.median(shares)), "per.", lower_is_better=True)
    yield Row(f"{work}: 99.9th percentile", float(np.quantile(shares, 0.999)), "per.", "", 0.5, None, True, detail)
    used = float(np.quantile(watch.used[: watch.count - 1], 0.999))
    yield Row(f"{work}: 99.9th percentile in processor time", used, "per.", "", 0.25, 0.1, True)
    for name, share in (("median", 0.5), ("99.9th percentile", 0.999)):
        control = float(np.quantile(watch.controls[: watch.count - 1], share))
        yield Row(f"{kind}: the control's {name} in processor time", control, "per.", lower_is_better=True)
    yield Row(f"{work}: worst block", float(shares.max()), "per.", lower_is_better=True)
    yield Row(f"{kind}: most memory, main process", float(memory[:, 0].max()), "MB", lower_is_better=True)
    yield Row(f"{kind}: most memory, worker", float(memory[:, 1].max()), "MB", lower_is_better=True)
    growth = memory[-1, 0] - memory[len(memory) // 2, 0]
    yield Row(f"{kind}: growth of the main process in the second half", float(growth), "MB", lower_is_better=True)


def rows(minutes: float = MINUTES, pace: float = PACE) -> Iterator[Row]:
    for kind in Device.responses:
        yield from measure(kind, minutes, pace)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=MINUTES, help="of signal, for each channel")
    parser.add_argument("--pace", type=float, default=PACE, help="1 for real time throughout")
    for row in rows(**vars(parser.parse_args())):
        print(f"{row.value:9.3f} {row.unit:4} {row.work}", flush=True)
        for seconds, share, name in row.detail.get("slowest", ()):
            print(f"{'':15}{share:6.2f} of a period at {seconds:.2f} s, most of it in '{name}'")
        if row.detail:
            print(f"{'':15}the slowest thousandth, by stage: {row.detail['slowest_thousandth']}")
