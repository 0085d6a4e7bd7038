import numpy as np
import pytest
from helpers import db, push_in_blocks, resume_halfway
from scipy import signal

from streamflow import Graph
from streamflow.errors import ConfigError, InputError, StreamflowWarning


def learning(**keys):
    graph = Graph()
    graph.add("rows", "array_in", rate=2, channels=2)
    graph.add("learn", "sensor_identifier", in_="rows", **keys)
    graph.add("residual", "array_out", in_="learn")
    return graph


def record(u, gain=1.0):
    y = gain * signal.lfilter([0, 0, 1], [1, -0.7], u) + 0.01 * np.random.default_rng(1).standard_normal(len(u))
    return np.c_[u + 50, y - 300]


def test_the_residual_is_causal_small_and_the_same_for_any_blocks_or_a_restart(rng):
    rows, graph = record(rng.standard_normal(110)), learning(order=1)
    rows[90, 1] += 1
    residual = graph.run({"rows": rows}).outputs["residual"]
    assert np.isnan(residual[:40]).all()
    assert db(residual[40:90], rows[40:90, 1] + 300) < -35
    assert residual[90] == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(push_in_blocks(graph, {"rows": rows}, [1, 7])["residual"], residual)
    np.testing.assert_array_equal(resume_halfway(graph, {"rows": rows}, 65)[0]["residual"], residual[65:])


def test_the_model_outlives_a_standstill_longer_than_the_window(rng):
    rows = record(np.append(rng.standard_normal(300), np.zeros(5000)))
    result = learning(order=1, window_rows=200, interim=False).run({"rows": rows})
    model = result.models["learn"]
    assert (model.rate, result.summary["nodes"]["learn"]["rows_fitted"]) == (2, 200)
    assert model.taps().sum() == pytest.approx(1 / 0.3, rel=0.05)


def test_memory_is_in_seconds(rng):
    rows = record(rng.standard_normal(600), np.where(np.arange(600) < 300, 1, 2))
    model = learning(order=1, memory_s=20, interim=False).run({"rows": rows}).models["learn"]
    assert model.taps().sum() == pytest.approx(2 / 0.3, rel=0.02)
    with pytest.raises(ConfigError, match="2 rows, too few"):
        learning(memory_s=1).check()


def test_too_few_rows_and_unrelated_columns_are_named(rng):
    with pytest.raises(InputError, match="needs 20 rows"):
        learning().run({"rows": np.eye(5, 2)})
    with pytest.warns(StreamflowWarning, match="model is poor"):
        learning(order=1, interim=False).run({"rows": rng.standard_normal((100, 2))})


@pytest.mark.parametrize("interim", [True, False])
def test_a_doubled_gain_is_told_once_and_learned(rng, interim):
    rows = record(rng.standard_normal(420), np.where(np.arange(420) < 300, 1, 2))
    with pytest.warns(
        StreamflowWarning, match=r"changed at about row 30\d: '2' now answers its inputs 2 times"
    ) as told:
        result = learning(order=1, interim=interim).run({"rows": rows})
    assert len(told) == result.summary["nodes"]["learn"]["changes"] == 1
    assert result.models["learn"].taps().sum() == pytest.approx(2 / 0.3, rel=0.02)
    if interim:
        assert np.abs(result.outputs["residual"][390:]).max() < 0.1


def test_a_change_is_found_at_the_same_row_for_any_blocks_or_a_restart(rng):
    rows, graph = record(rng.standard_normal(170), np.where(np.arange(170) < 90, 1, 3)), learning(order=1)
    with pytest.warns(StreamflowWarning, match="changed at about row 9"):
        whole, blocks, resumed = (
            graph.run({"rows": rows}).outputs["residual"],
            push_in_blocks(graph, {"rows": rows}, [1, 7])["residual"],
            resume_halfway(graph, {"rows": rows}, 110)[0]["residual"],
        )
    np.testing.assert_array_equal(blocks, whole)
    np.testing.assert_array_equal(resumed, whole[110:])


def test_the_error_on_new_rows_is_given_for_a_rich_record_and_called_unknown_for_a_few_steps(rng):
    rich = learning(order=1, interim=False).run({"rows": record(rng.standard_normal(300))}).summary["nodes"]["learn"]
    assert rich["rms_error"] == [pytest.approx(0.01, rel=0.25)]

    volts = np.repeat([6.0, 7.0, 6.5], 100)
    heat = signal.lfilter([0, 0.02], [1, -0.98], volts**2 - 36) + 0.05 * rng.standard_normal(300)
    result = learning(order=1, interim=False).run({"rows": np.c_[volts, heat]})
    figures = result.summary["nodes"]["learn"]
    assert (figures["rms_error"], figures["error_on_new_rows_unknown_for"]) == (None, ["2"])
    assert result.models["learn"].error_db is None
