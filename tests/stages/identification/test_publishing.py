"""At high rates the chores of a hop are spread over the next, and separate channels are joined into one model."""

import numpy as np
import pytest
from scipy import signal

from streamflow import ChannelModel, Graph
from streamflow.lti import Fir, StateSpace
from streamflow.stages.identification.combine import is_slow_to_join, side_by_side

RATE, HOP = 48000, 1024


def separate_channels(**params):
    graph = Graph()
    for name in "uy":
        graph.add(name, "array_in", rate=RATE, channels=2)
    graph.add("learn", "tib_identifier", input="u", output="y", coupling="separate", max_taps=256, **params)
    graph.add("copy", "model_filter", in_="u", model="learn")
    graph.add("out", "array_out", in_="copy")
    return graph


@pytest.mark.parametrize("params", [{"structure": "fir"}, {"order": 2}])
def test_models_take_over_on_the_same_frames_after_restarts_between_the_chores(rng, params):
    """The delays lie too far apart for one state-space model, so those are joined in a job."""
    u = 0.1 * rng.standard_normal((40 * HOP, 2))
    y = np.column_stack(
        [signal.lfilter(np.eye(200)[delay], [1, -0.5], x) for delay, x in zip((9, 150), u.T, strict=True)]
    )
    y += 1e-4 * rng.standard_normal(y.shape)
    graph, parts = separate_channels(max_delay_s=0.01, **params), []
    whole = graph.run({"u": u, "y": y}).outputs["out"]
    with graph.start() as run:
        for start in range(0, len(u), HOP // 2):
            parts.append(run.push({"u": u[start : start + HOP // 2], "y": y[start : start + HOP // 2]})["out"])
            run.set_state(run.get_state())
    assert np.array_equal(np.concatenate(parts), whole)
    np.testing.assert_allclose(whole[-HOP:], y[-HOP:], atol=2e-3)


def test_models_of_any_kind_are_joined_along_the_diagonal():
    pole = ChannelModel(StateSpace([[0.5]], [[1.0]], [[0.5]], [[1.0]]), 3, RATE, noise_level=[0.1], error_db=-40)
    taps = ChannelModel(Fir([1.0, -1.0]), 5, RATE, output_offset=[2.0], error_db=-30)
    joined = side_by_side([pole, None, taps])
    expected = np.zeros((6, 3, 3))
    expected[:, 0, 0], expected[2:4, 2, 2] = 0.5 ** np.arange(6), (1, -1)
    np.testing.assert_allclose(joined.taps()[:6], expected)
    assert (joined.delay, joined.rate, joined.error_db, joined.input_names) == (3, RATE, -30, ("1", "2", "3"))
    assert (list(joined.noise_level), list(joined.output_offset)) == ([0.1, 0, 0], [0, 0, 2])
    assert is_slow_to_join([pole, None, taps])
    assert not is_slow_to_join([pole, None, pole])
    assert not is_slow_to_join([taps, None, taps])
