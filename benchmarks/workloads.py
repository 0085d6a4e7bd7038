"""Signals, nodes and peers that the benchmarks of the streaming path share.

With STREAMFLOW_DATA set, the music and the responses are recordings from that folder; without it they are made up.
STREAMFLOW_BENCH_EVERY=N takes only every N-th pairing of the two, for a quick look.
"""

import functools
import itertools
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from harness import Row
from pyroomacoustics.adaptive import BlockRLS
from scipy import signal

from streamflow.lti import synthetic
from streamflow.stages.contract import Context, Format, Stage
from streamflow.stages.identification.tib_identifier import TibIdentifier
from streamflow.stages.jobs import Jobs

RATE, BLOCK = 44_100, 256
DATA = Path(os.environ["STREAMFLOW_DATA"]) if os.environ.get("STREAMFLOW_DATA") else None
_SCRATCH = tempfile.TemporaryDirectory(prefix="streamflow-bench-")
SCRATCH = Path(_SCRATCH.name)


@functools.cache
def recording(path: Path) -> np.ndarray:
    """Its first channel, at `RATE`."""
    samples, rate = soundfile.read(path, always_2d=True)
    return np.ascontiguousarray(samples[:, 0]) if rate == RATE else soxr.resample(samples[:, 0], rate, RATE, "VHQ")


def music(seconds: float) -> np.ndarray:
    """A recording is repeated to fill the time."""
    if DATA is None:
        return synthetic.music(seconds, RATE)
    return np.resize(recording(DATA / "audio/music_jazz_vibe_ace.wav"), round(seconds * RATE))


def loudspeaker() -> np.ndarray:
    return synthetic.loudspeaker(RATE) if DATA is None else recording(DATA / "ir/speaker_002.wav")


def responses(rooms_only: bool = False) -> dict[str, np.ndarray]:
    """Every measured response by its name, with unit energy."""
    found = {"room": synthetic.room(RATE, 16384), "loudspeaker": synthetic.loudspeaker(RATE)}
    paths = {name: Path(name) for name in found}
    if DATA is not None:
        paths = {path.stem: path for folder in ("ir", "rooms") for path in sorted((DATA / folder).glob("*.wav"))}
        found = {name: recording(path) for name, path in paths.items()}
    is_room = {name: name.startswith("room") or path.parent.name == "rooms" for name, path in paths.items()}
    return {name: h / np.linalg.norm(h) for name, h in found.items() if is_room[name] or not rooms_only}


def pairings(channels: dict[str, np.ndarray], seconds: float) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A name, a response and music that peaks at a quarter of full scale: each response with each piece."""
    pieces = {"music": synthetic.music(seconds, RATE)} if DATA is None else {}
    for path in sorted(DATA.glob("audio/music_*")) if DATA else ():
        pieces[path.stem.split("_")[1]] = np.resize(recording(path), round(seconds * RATE))
    every = int(os.environ.get("STREAMFLOW_BENCH_EVERY", 1))
    for name, piece in list(itertools.product(channels, pieces))[::every]:
        yield f"{name} with {piece}", channels[name], 0.25 * pieces[piece] / np.abs(pieces[piece]).max()


def median_and_worst(work: str, figures: dict[str, float], lower_is_better: bool = False, **row: Any) -> Iterator[Row]:
    """Two rows for the figures of many cases. The bars in `row` hold for both."""
    worst = (max if lower_is_better else min)(figures, key=figures.__getitem__)
    row["lower_is_better"] = lower_is_better
    yield Row(f"{work}, median of {len(figures)}", float(np.median(list(figures.values()))), detail={**figures}, **row)
    yield Row(f"{work}, worst ({worst})", figures[worst], **row)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the processor time that it took."""
    began = time.process_time()
    result = work()
    return result, time.process_time() - began


def white(frames: int, seed: int = 0) -> np.ndarray:
    return 0.1 * np.random.default_rng(seed).standard_normal(frames)


def heard(u: np.ndarray, taps: np.ndarray, snr_db: float) -> np.ndarray:
    y = signal.oaconvolve(u, taps)[: len(u)]
    return y + 10 * y.std() * 10 ** (-snr_db / 20) * white(len(y), seed=99)


def db(error: np.ndarray, whole: np.ndarray) -> float:
    return float(10 * np.log10(np.sum(error**2) / np.sum(whole**2) + 1e-300))


def wav(name: str, samples: np.ndarray) -> Path:
    soundfile.write(SCRATCH / f"{name}.wav", samples, RATE, "FLOAT")
    return SCRATCH / f"{name}.wav"


def node(kind: type[Stage[Any]], channels: list[int], **params: Any) -> Any:
    """A stage, prepared as the runtime would. `channels` has an entry for each signal in."""
    stage = kind(kind.Params.model_validate(params))
    stage.plan([Format(RATE, count) for count in channels])
    stage.prepare(Context("bench", BLOCK, Jobs()))
    return stage


def identifier(channels: int = 1, **params: Any) -> TibIdentifier:
    return node(TibIdentifier, [channels, channels], input="u", output="y", **params)


def in_blocks(stage: Stage[Any], *signals: np.ndarray, block: int = BLOCK) -> Callable[[], list[Any]]:
    """A call that takes the signals through the stage's `process`, and drops the models that it publishes."""
    columns = [x.reshape(len(x), -1) for x in signals]
    blocks = [[x[start : start + block] for x in columns] for start in range(0, len(columns[0]), block)]

    def run() -> list[Any]:
        out = []
        for each in blocks:
            out.append(stage.process(*each))
            stage.outbox.clear()
        return out

    return run


def block_rls(
    u: np.ndarray, y: np.ndarray, forget: float = 0.9999, dtype: type = np.float32, every: int = 64
) -> np.ndarray:
    """The 64 taps that pyroomacoustics finds. It takes a sample a call, and works in 32 bits unless told otherwise."""
    peer = BlockRLS(64, lmbd=forget, delta=1e-2, dtype=dtype, L=every)
    for given, wanted in zip(u.tolist(), y.tolist(), strict=True):
        peer.update(given, wanted)
    return peer.w
