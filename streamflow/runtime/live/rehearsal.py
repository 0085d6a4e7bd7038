"""A short correction on made-up signals, so that no kernel or module is loaded for the first time in mid-stream."""

import functools
import warnings

import numpy as np

LEARNING_TYPES = {"tib_identifier", "inverse_filter"}
_RATE, _SECONDS = 4000, 3


@functools.cache
def rehearse() -> None:
    """Take the identifier through a long FIR, a small TIB model and a change of delay, and the inverse along."""
    from scipy import signal

    from streamflow.runtime.graph import Graph

    random = np.random.default_rng(0)
    played = 0.1 * random.standard_normal(_RATE * _SECONDS)
    heard = signal.lfilter([1, 0.5], [1, -1.2, 0.9], played) / 10 + 1e-5 * random.standard_normal(len(played))
    heard = np.concatenate([np.zeros(20), heard[: -_RATE // 2], np.zeros(9), heard[-_RATE // 2 :]])[: len(played)]
    graph = Graph(512)
    for name in ("played", "heard"):
        graph.add(name, "array_in", rate=_RATE, channels=1)
    graph.add("learn", "tib_identifier", input="played", output="heard", max_taps=512, max_delay_s=0.02, order=4)
    graph.add("inverse", "inverse_filter", in_="played", model="learn")
    with warnings.catch_warnings(action="ignore"):
        graph.run({"played": played[:, None], "heard": heard[:, None]})
