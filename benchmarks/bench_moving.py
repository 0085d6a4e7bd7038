"""The exact inverse of a moving channel in the stream: order 32 at 48 kHz, with 50 ms of look-ahead."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, best_seconds, race, require

from streamflow import ChannelModel, Graph, save_model
from streamflow.arrays import Array
from streamflow.lti import StateSpace, tib_from_poles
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


def through(path: Path, kind: str, **keys: object) -> Graph:
    graph = Graph(256)
    graph.add("x", "array_in", rate=RATE)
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


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "moving.npz"
        yield load(path, "a new model every 128 frames", 128, 3, must=0.5)
        yield load(path, "a new model every 32 frames", 32, 3, must=None)
        yield load(path, "the model still", 10 * RATE, 10, must=0.5)
        yield whole_record(path)
