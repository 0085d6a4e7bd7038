import numpy as np
from helpers import db
from scipy import signal

from streamflow import Graph

RATE = 8000


def test_a_model_spoiled_by_an_unsteady_delay_is_found_again_once_the_delay_holds(rng):
    played = 0.1 * rng.standard_normal(36 * RATE)
    delays = np.append(np.repeat(rng.integers(100, 3000, 300), RATE // 10), np.full(6 * RATE, 3500))
    delays[: RATE // 2] = 200  # so that there is a first model
    heard = signal.lfilter([1, 0.5], [1, -0.6], played)[np.maximum(np.arange(len(played)) - delays, 0)]
    heard[: RATE // 2] += 0.2 * rng.standard_normal(RATE // 2)
    graph = Graph()
    for name in ("played", "heard"):
        graph.add(name, "array_in", rate=RATE)
    graph.add("residual", "array_out", in_=graph.add("learn", "tib_identifier", input="played", output="heard"))
    residual = graph.run({"played": played, "heard": heard}).outputs["residual"]
    assert db(residual[-RATE:], heard[-RATE:]) < -30
