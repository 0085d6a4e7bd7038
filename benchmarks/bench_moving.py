"""The exact inverse of a moving channel in the stream: order 32 at 48 kHz, with 50 ms of look-ahead.

Also the error that each method leaves when it goes before the moving-zero channel.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, best_seconds, race, require
from scipy import signal

from streamflow import ChannelModel, Graph, save_model
from streamflow.arrays import Array
from streamflow.lti import Fir, StateSpace, tib_from_poles
from streamflow.lti.trajectory import Trajectory
from streamflow.timevarying import from_models, least_squares

RATE, ORDER, NOISE = 48000, 32, 1e-3


def drifting(frames: int, every: int) -> Trajectory:
    """Resonances from 150 Hz to 18 kHz, whose weights turn through a circle once a second."""
    upper = np.exp(np.geomspace(0.02, 2.4, ORDER // 2) * (1j - 0.1))
    basis = tib_from_poles(np.column_stack([upper, upper.conj()]).ravel())
    weights, starts = np.random.default_rng(0).standard_normal((2, ORDER + 1)) / 6, np.arange(0, frames, every)
    angles = 2 * np.pi * starts / RATE
    rows = np.column_stack([np.cos(angles), np.sin(angles)]) @ weights
    systems = (StateSpace(basis.a, basis.b, row[None, 1:], row[0]) for row in rows)
    levels = {"input_level": np.ones(1), "noise_level": np.full(1, NOISE)}
    return Trajectory((ChannelModel(system, 0, RATE, **levels) for system in systems), starts)


def through(path: Path, kind: str, rate: int = RATE, **keys: object) -> Graph:
    graph = Graph(256)
    graph.add("x", "array_in", rate=rate)
    graph.add("saved", "model_in", path=path)
    graph.add("node", kind, in_="x", model="saved", **keys)
    graph.add("out", "array_out", in_="node", align=True)
    return graph


def channel(path: Path, trajectory: Trajectory, frames: int) -> tuple[Array, Array]:
    """What was sent, and what was heard."""
    save_model(trajectory, path)
    sent, noise = np.random.default_rng(1).standard_normal((2, frames, 1))
    return sent, through(path, "model_filter").run({"x": sent}).outputs["out"] + NOISE * noise


def load(path: Path, work: str, every: int, seconds: int, must: float | None) -> Row:
    """The whole graph's time, the reading of the models included, over the signal's."""
    sent, heard = channel(path, drifting(seconds * RATE, every), seconds * RATE)
    graph = through(path, "inverse_filter", purpose="recover", method="exact", lookahead_ms=50)
    error = (graph.run({"x": heard}).outputs["out"] - sent)[:-RATE]
    require(np.mean(error**2) < 0.02, "the exact inverse does not recover the input")
    share = best_seconds(lambda: graph.run({"x": heard}), rounds=3)[0] / seconds
    return Row(f"exact inverse, order {ORDER} at 48 kHz, {work}", share, "core", must=must, lower_is_better=True)


def whole_record(path: Path) -> Row:
    frames = RATE // 4
    trajectory = drifting(frames, 128)
    heard, models = channel(path, trajectory, frames)[1], list(trajectory)
    graph = through(path, "inverse_filter", purpose="recover", lookahead_ms=1000 * frames / RATE)

    def ours() -> Array:
        return graph.run({"x": heard}).outputs["out"].ravel()

    def general() -> Array:
        return least_squares(from_models(models, trajectory.starts, frames), heard.ravel(), NOISE**2)

    require(np.abs(ours() - general()).max() < 1e-6, "the two whole-record solutions differ")
    return race(f"whole record, order {ORDER}", ours, "the general timevarying.least_squares", general, rounds=3)


def residual_db(heard: Array, sent: Array, window: int) -> float:
    """After the best gain, and the best delay of 0 or 1 frames, for each window."""
    frames = len(sent) // window * window
    wanted = sent[:frames].reshape(-1, window)
    shifted = np.stack([np.roll(heard, -delay)[:frames].reshape(-1, window) for delay in (0, 1)])
    explained = np.sum(shifted * wanted, axis=2) ** 2 / np.sum(shifted**2, axis=2)
    return float(10 * np.log10(1 - explained.max(axis=0).sum() / np.sum(wanted**2)))


def before_a_moving_zero(path: Path) -> Iterator[Row]:
    """The zero goes from 0.5 to 2 and back in 20 s at 8 kHz. The signal is noise inside the default band."""
    rate, frames = 8000, 160_000
    starts = np.arange(0, frames, 16)
    zeros = np.interp(starts, [0, frames / 2, frames], [0.5, 2, 0.5])
    save_model(Trajectory([ChannelModel(Fir([1, -zero]), rate=rate) for zero in zeros], starts), path)
    band = signal.butter(8, [50, 3000], "band", fs=rate, output="sos")
    sent = 0.05 * signal.sosfilt(band, np.random.default_rng(0).standard_normal(frames))
    for method in ("stationary", "exact"):
        graph = through(path, "inverse_filter", rate, method=method)
        drive = graph.run({"x": sent}).outputs["out"][:, 0]
        heard = drive - np.repeat(zeros, 16) * np.append(0, drive[:-1])
        for window, how in ((frames, "one gain"), (rate // 10, "a gain fitted every 100 ms")):
            work = f"{method} correction of the moving zero, error with {how}"
            yield Row(work, residual_db(heard, sent, window), "dB", lower_is_better=True)


def correction_load(path: Path) -> Row:
    save_model(drifting(2 * RATE, 128), path)
    graph, sent = through(path, "inverse_filter", method="exact"), np.random.default_rng(0).normal(0, 0.05, 2 * RATE)
    share = best_seconds(lambda: graph.run({"x": sent}), rounds=2)[0] / 2
    work = f"exact correction, order {ORDER} at 48 kHz, a new model every 128 frames"
    return Row(work, share, "core", lower_is_better=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "moving.npz"
        yield load(path, "a new model every 128 frames", 128, 3, must=0.5)
        yield load(path, "a new model every 32 frames", 32, 3, must=None)
        yield load(path, "the model still", 10 * RATE, 10, must=0.5)
        yield whole_record(path)
        yield correction_load(path)
        yield from before_a_moving_zero(path)
