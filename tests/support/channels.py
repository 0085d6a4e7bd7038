"""Graphs around the identifier and the inverse, and independent measures of what they give."""

import numpy as np
from helpers import db
from scipy import signal

from streamflow import Graph

RATE = 8000


def columns(x):
    return np.reshape(x, (len(x), -1))


def through(x, taps):
    """Signals (time,) or (time, inputs) through taps (time,) or (time, outputs, inputs), by SciPy."""
    if np.ndim(taps) == 1:
        return signal.fftconvolve(np.ravel(x), taps)[: len(x)]
    return sum(signal.fftconvolve(columns(x)[:, [i]], taps[:, :, i], axes=0) for i in range(taps.shape[2]))[: len(x)]


def noisy(y, snr_db, seed=99):
    return y + np.random.default_rng(seed).standard_normal(y.shape) * y.std() * 10 ** (-snr_db / 20)


def identifier(inputs=1, outputs=1, rate=RATE, **params):
    graph = Graph(4096)
    graph.add("u", "array_in", rate=rate, channels=inputs)
    graph.add("y", "array_in", rate=rate, channels=outputs)
    graph.add("learn", "tib_identifier", input="u", output="y", **params)
    graph.add("e", "array_out", in_="learn")
    return graph


def identify(u, y, rate=RATE, **params):
    """The last model, the residual shaped as y, and the node's summary."""
    result = identifier(columns(u).shape[1], columns(y).shape[1], rate, **params).run({"u": u, "y": y})
    return result.models.get("learn"), result.outputs["e"].reshape(y.shape), result.summary["nodes"]["learn"]


def response_of(model):
    return np.pad(model.taps(), ((model.delay, 0), (0, 0), (0, 0)))


def model_error_db(model, taps):
    got, taps = response_of(model), np.reshape(taps, (len(taps), model.outputs, model.inputs))
    length = max(len(got), len(taps))
    got, taps = (np.pad(h, ((0, length - len(h)), (0, 0), (0, 0))) for h in (got, taps))
    return db(got - taps, taps)


def correction_loop(channel, channels=1, rate=RATE, block_size=4096, learn=None, **inverse):
    graph = Graph(block_size)
    graph.add("x", "array_in", rate=rate, channels=channels)
    graph.add("eq", "inverse_filter", in_="x", model="learn", **inverse)
    graph.add("speaker", "channel", in_="eq", **channel)
    graph.add("learn", "tib_identifier", input="eq", output="speaker", **learn or {})
    graph.add("drive", "array_out", in_="eq")
    graph.add("heard", "array_out", in_="speaker")
    return graph


def band_error_db(heard, wanted, start, stop, band, rate=RATE):
    """The error of `heard[start:stop]` inside the band, after one gain and one delay of up to half a second."""
    sos = signal.butter(6, band, "band", fs=rate, output="sos")
    got, wanted = signal.sosfilt(sos, np.ravel(heard))[start:stop], signal.sosfilt(sos, np.ravel(wanted))
    past = wanted[start - rate // 2 : stop]
    energy = signal.fftconvolve(past**2, np.ones(len(got)), "valid")
    lag = int(np.argmax(signal.correlate(past, got, "valid") / np.sqrt(energy)))
    best = wanted[start - rate // 2 + lag :][: len(got)]
    best = best * (got @ best) / (best @ best)
    return db(got - best, best)
