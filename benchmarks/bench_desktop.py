"""A tone through real sound servers, in real time: its breaks, the latency that is added, and the load.

`python benchmarks/bench_desktop.py [--minutes 10] [system] [quick] [clocks] [start]`. Through `run.py`,
STREAMFLOW_LIVE_MINUTES sets the length of the tones. The servers are the private ones of the tests. The same tone also
goes straight to another sink: its breaks are those that the machine and the server make by themselves.

- system: `correct --system` with a saved seat correction, on PipeWire.
- quick: the same with `--buffer-ms 5`, for a tenth of the time.
- clocks: `correct --from` on PulseAudio, from a source that this script feeds 200 ppm faster than the sink plays.
- start: from the command to the first sound of a file, with the kernels compiled.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import soundfile
from harness import Row, require

from streamflow import ChannelModel, save_model
from streamflow.arrays import Array
from streamflow.io.devices.system_sink import SINK
from streamflow.lti import Fir

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from desktops import RATE, Desktop, boomy, level_db
from rooms import wait_until

MINUTES = float(os.environ.get("STREAMFLOW_LIVE_MINUTES", 10))
TONE_HZ, LEVEL, DRIFT = 1000, 0.05, 200e-6
SETTLE_S, COLD_START_S = 10, 240


def tone(frames: Array) -> Array:
    return np.outer(LEVEL * np.sin(2 * np.pi * TONE_HZ / RATE * (frames % RATE)), [1, 1]).astype("<f4")


def long_tone(minutes: float) -> Array:
    return np.tile(tone(np.arange(RATE)), (round(60 * minutes) + 2 * SETTLE_S, 1))


def discontinuities(heard: Array) -> int:
    """The tenths of a second in which a sample departs by 0.5 % from the sine through the two before it."""
    tenths = heard[: len(heard) // (RATE // 10) * (RATE // 10)].reshape(-1, RATE // 10)
    amplitude = np.sqrt(2) * np.median(tenths.std(axis=1))
    require(amplitude > LEVEL / 100, "the tone was not heard")
    departures = np.abs(np.convolve(heard, [1, -2 * np.cos(2 * np.pi * TONE_HZ / RATE), 1], "valid"))
    return len(np.unique(np.flatnonzero(departures > 0.005 * amplitude) // (RATE // 10)))


def correct(desktop: Desktop, *words: object) -> "subprocess.Popen[bytes]":
    save_model(ChannelModel(Fir(boomy()[:, None, None]), rate=RATE), model := desktop.home / "model.npz")
    saved = ["--model", model, "--no-microphone", "--area", "seat", "--json"]
    command = [sys.executable, "-m", "streamflow", "correct", *words, *saved]
    return desktop.spawn(*command, stdout=subprocess.PIPE, stderr=None)


def processor_s(process: "subprocess.Popen[bytes]") -> float:
    own = psutil.Process(process.pid)
    return sum(sum(one.cpu_times()[:2]) for one in [own, *own.children()])


def listened(
    desktop: Desktop, process: "subprocess.Popen[bytes]", work: str, minutes: float, must: int | None = 0
) -> Iterator[Row]:
    wait_until(lambda: level_db(desktop.listen(0.5)) > -60, COLD_START_S)
    desktop.play(long_tone(minutes), "-d", "phones", "--latency-msec=43")
    time.sleep(SETTLE_S)
    with ThreadPoolExecutor() as pool:
        straight = pool.submit(desktop.listen, 60 * minutes, "phones.monitor")
        before, stolen_s = processor_s(process), psutil.cpu_times().steal
        heard = desktop.listen(60 * minutes)
    load = 100 * (processor_s(process) - before) / (60 * minutes)
    yield Row(f"{work}: discontinuities in {minutes:g} min", discontinuities(heard), "", "", must, None, True)
    yield Row(f"{work}: the same of the tone played straight", discontinuities(straight.result()), "")
    yield Row(f"{work}: time that a virtual machine's host took away", psutil.cpu_times().steal - stolen_s, "s")
    yield Row(f"{work}: load of all its processes", load, "%", lower_is_better=True)


def figures(process: "subprocess.Popen[bytes]") -> dict[str, dict[str, float]]:
    process.send_signal(signal.SIGINT)
    return dict(json.loads(process.communicate()[0])["nodes"])


def added_latency_ms(desktop: Desktop) -> float:
    """What goes into the corrected sink and what reaches the loudspeaker's, recorded as two channels of one stream."""
    desktop.add_sink("meter", "Meter")
    for sink, side in ((SINK, "FL"), ("speaker", "FR")):
        wait_until(lambda: not desktop.spawn("pw-link", f"{sink}:monitor_FL", f"meter:playback_{side}").wait())  # noqa: B023
    desktop.play_noise()
    time.sleep(1)
    given, played = (np.fft.rfft(side, 8 * RATE) for side in desktop.record(4, "meter.monitor").T)
    return 1000 * int(np.argmax(np.fft.irfft(played * given.conj())[:RATE])) / RATE


def system(minutes: float, *flags: str) -> Iterator[Row]:
    work = " ".join(["--system", *flags])
    with Desktop("pipewire", boomy()) as desktop:
        process = correct(desktop, "--system", *flags)
        wait_until(lambda: desktop.default() == SINK, COLD_START_S)
        player = desktop.play(long_tone(minutes))
        yield from listened(desktop, process, work, minutes, None if flags else 0)
        player.terminate()
        yield Row(f"{work}: added latency", added_latency_ms(desktop), "ms", "", None, 40, True)
        detail = figures(process)
        yield Row(f"{work}: underruns", detail["room"]["underruns"], "", lower_is_better=True, detail=dict(detail))


def quick(minutes: float) -> Iterator[Row]:
    return system(minutes / 10, "--buffer-ms", "5")


def feed(desktop: Desktop, pipe: Path) -> None:
    """The tone, until the server ends. It is paced by the sink, as a null sink does not keep to the system's clock."""
    form = ["--format=u8", "--channels=1", f"--rate={RATE}", "--latency-msec=20"]
    ticks = desktop.spawn("parec", "-d", "air.monitor", *form, stdout=subprocess.PIPE).stdout
    played = sent = 0
    with contextlib.suppress(BrokenPipeError), pipe.open("wb", buffering=0) as source:
        while frames := len(ticks.read1(RATE)):
            played += frames
            due = int(played * (1 + DRIFT))
            source.write(tone(np.arange(max(sent, due - RATE // 5), due)).tobytes())  # a pipe that nobody reads blocks
            sent = due


def clocks(minutes: float) -> Iterator[Row]:
    with Desktop("pulseaudio", boomy()) as desktop:
        pipe = desktop.home / "line"
        desktop.pactl("load-module", "module-pipe-source", f"source_name=line file={pipe} rate={RATE} format=float32le")
        threading.Thread(target=feed, args=(desktop, pipe), daemon=True).start()
        process = correct(desktop, "--from", "line", "--device", "speaker", "--drive", os.devnull)
        yield from listened(desktop, process, "clocks 200 ppm apart", minutes)
        detail = figures(process)
        yield Row("clocks 200 ppm apart: drift found", detail["program"]["drift_ppm"], "ppm", detail=dict(detail))


def start(_: float) -> Iterator[Row]:
    with Desktop("pipewire", boomy()) as desktop:
        soundfile.write(song := desktop.home / "song.wav", tone(np.arange(60 * RATE)), RATE)
        recorder = desktop.spawn("parec", "-d", "mic", "--latency-msec=20", stdout=subprocess.PIPE)
        recorder.stdout.read(4096)
        began, devices = time.perf_counter(), ["--device", "speaker", "--microphone-device", "mic"]
        process = desktop.spawn(sys.executable, "-m", "streamflow", "correct", song, *devices)
        while not any(recorder.stdout.read(1024)):
            require(process.poll() is None, "the command failed")
        yield Row("from the command to the first sound", time.perf_counter() - began, "s", "", 2, None, True)


PARTS = {"start": start, "system": system, "quick": quick, "clocks": clocks}


def rows(minutes: float = MINUTES, parts: tuple[str, ...] = ()) -> Iterator[Row]:
    for name in parts or PARTS:
        yield from PARTS[name](minutes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=MINUTES, help="of each tone")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    for row in rows(**vars(parser.parse_args())):
        print(f"{row.value:9.3f} {row.unit:4} {row.work}", *row.detail.items(), sep="\n" + 15 * " ", flush=True)
