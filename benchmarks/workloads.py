"""Signals, nodes and peers that the benchmarks of the streaming path share.

With STREAMFLOW_DATA set, the music and the responses are recordings from that folder; without it they are made up.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from pyroomacoustics.adaptive import BlockRLS
from scipy import signal

from streamflow.lti import synthetic
from streamflow.stages.contract import Context, Format, Stage
from streamflow.stages.jobs import Jobs
from streamflow.stages.tib_identifier import TibIdentifier

RATE, BLOCK = 44_100, 256
DATA = Path(os.environ["STREAMFLOW_DATA"]) if os.environ.get("STREAMFLOW_DATA") else None
_SCRATCH = tempfile.TemporaryDirectory(prefix="streamflow-bench-")
SCRATCH = Path(_SCRATCH.name)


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
        out = [stage.process(*each) for each in blocks]
        stage.outbox.clear()
        return out

    return run


def block_rls(u: np.ndarray, y: np.ndarray, forget: float = 0.9999, dtype: type = np.float32) -> np.ndarray:
    """The 64 taps that pyroomacoustics finds. It takes a sample a call, and works in 32 bits unless told otherwise."""
    peer = BlockRLS(64, lmbd=forget, delta=1e-2, dtype=dtype)
    for given, wanted in zip(u.tolist(), y.tolist(), strict=True):
        peer.update(given, wanted)
    return peer.w
