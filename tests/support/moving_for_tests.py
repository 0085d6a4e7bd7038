"""Channels that move, and their dense matrices."""

import numpy as np

from streamflow import ChannelModel, Graph, save_model
from streamflow.lti import Fir, StateSpace
from streamflow.lti.trajectory import Trajectory

RATE = 1000  # a millisecond is a frame


def random_pair(rng, order, inputs=1, radius=0.6):
    a = rng.standard_normal((order, order))
    return a * radius / np.abs(np.linalg.eigvals(a)).max(initial=1e-9), rng.standard_normal((order, inputs))


def model_of(system, delay=0, noise=0.03, **more):
    levels = {"input_level": np.ones(system.inputs), "noise_level": np.full(system.outputs, noise)}
    return ChannelModel(system, delay, RATE, **(levels | more))


def on_pair(rng, pair, outputs=1, delay=0, **more):
    a, b = pair
    c, d = rng.standard_normal((outputs, len(a))), rng.standard_normal((outputs, b.shape[1]))
    return model_of(StateSpace(a, b, c, d), delay, **more)


def restless(rng, frames, inputs=1, outputs=1, legs=4, delays=12):
    """Each leg has its own structure, order and delay, and some models that differ in everything else."""
    models, starts = [], np.append(0, np.sort(rng.choice(np.arange(1, frames), 4 * legs - 1, replace=False)))
    for _ in range(legs):
        delay, order, fir = int(rng.integers(delays + 1)), int(rng.integers(11)), rng.random() < 0.4
        pair = random_pair(rng, order, inputs)
        for noise in rng.uniform(0.01, 0.1, 4):
            taps = Fir(rng.standard_normal((order + 1, outputs, inputs)))
            models.append(model_of(taps, delay, noise) if fir else on_pair(rng, pair, outputs, delay, noise=noise))
    return Trajectory(models, starts)


def dense(trajectory, frames):
    """The matrix from flat inputs to flat outputs, row by row from each model's impulse response, and the noise."""
    first, starts = trajectory[0], np.append(0, trajectory.starts[1:])
    matrix, noise = np.zeros((frames, first.outputs, frames, first.inputs)), np.zeros((frames, first.outputs))
    for model, start, stop in zip(trajectory, starts, [*starts[1:], frames], strict=True):
        response, noise[start:stop] = model.system.impulse_response(frames), model.noise_level
        for t in range(max(start, model.delay), min(stop, frames)):
            matrix[t, :, : t - model.delay + 1] = response[t - model.delay :: -1].swapaxes(0, 1)
    return matrix.reshape(noise.size, -1), noise.ravel()


def dense_solution(trajectory, heard):
    """The u that minimises |(heard - T u) / noise|^2 + |u|^2 over the samples that are not NaN."""
    matrix, noise = dense(trajectory, len(heard))
    known = ~np.isnan(heard.ravel())
    scaled = (matrix / noise[:, None])[known]
    gram = scaled.T @ scaled + np.eye(scaled.shape[1])
    return np.linalg.solve(gram, scaled.T @ (heard.ravel() / noise)[known]).reshape(len(heard), -1)


def through(folder, saved, kind, channels=1, block_size=1024, **keys):
    """A graph from the array `x` through one node that takes the saved models, to the aligned array `out`."""
    save_model(saved, folder / "saved.npz")
    graph = Graph(block_size, folder)
    graph.add("x", "array_in", rate=RATE, channels=channels)
    graph.add("saved", "model_in", path="saved.npz")
    graph.add("node", kind, in_="x", model="saved", **keys)
    graph.add("out", "array_out", in_="node", align=True)
    return graph


def recovering(folder, saved, channels=1, **keys):
    return through(folder, saved, "inverse_filter", channels, **{"purpose": "recover", "method": "exact", **keys})
