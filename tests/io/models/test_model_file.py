import contextlib
import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamflow import ChannelModel, InputError, load_model, save_model
from streamflow.io.models.model_file import model_arrays
from streamflow.lti import Fir, StateSpace

MODEL = ChannelModel(
    StateSpace([[0.5]], [[1.0]], [[2.0], [3.0]]),
    delay=7,
    rate=8000,
    output_offset=np.array([1.0, 2]),
    output_names=("é", "=1"),
    error_db=-30.0,
    input_spectrum=np.ones(5),
)


@pytest.mark.parametrize("model", [MODEL, ChannelModel(Fir([1, 2j]))])
def test_a_model_comes_back_whole_under_the_name_it_was_given(tmp_path, model):
    save_model(model, tmp_path / "model")
    np.testing.assert_equal(dataclasses.asdict(load_model(tmp_path / "model")), dataclasses.asdict(model))


def test_version_1_is_read_from_its_documented_layout(tmp_path):
    header = {"format": "streamflow-model", "version": 1, "delay": 3, "rate": 8000, "error_db": None, "drift_ppm": 0}
    header |= {"input_names": ["u"], "output_names": ["y"]}
    vectors = {key: [0.5] for key in ("input_offset", "output_offset", "input_level", "noise_level")}
    np.savez(
        tmp_path / "m", header=json.dumps(header), taps=[[[1]], [[2]]], input_spectrum=[], uncertainty=[], **vectors
    )
    model = load_model(tmp_path / "m.npz")
    assert (model.delay, model.taps().ravel().tolist(), model.output_names) == (3, [1, 2], ("y",))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": '{"format": "streamflow-model", "version": 99}'}, "version 99.*Upgrade"),
        ({"header": "[]"}, "not a streamflow model"),
        ({"A": np.array([{}], object)}, "pickled objects"),
        ({"A": np.eye(3)}, "damaged.*do not fit"),
        ({"C": np.full((2, 1), np.nan)}, "damaged.*not finite"),
        ({"noise_level": np.array(["a", "b"])}, "damaged.*not an array of numbers"),
    ],
)
def test_a_wrong_file_says_what_is_wrong(tmp_path, changes, message):
    np.savez(tmp_path / "m.npz", **model_arrays(MODEL) | changes)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.npz")


@settings(max_examples=200)
@given(st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=5), st.floats(0.5, 2))
def test_a_damaged_file_raises_only_our_errors(tmp_path, edits, kept):
    save_model(MODEL, tmp_path / "m.npz")
    raw = bytearray((tmp_path / "m.npz").read_bytes())
    for at, byte in edits:
        raw[int(at * len(raw))] = byte
    (tmp_path / "m.npz").write_bytes(raw[: int(kept * len(raw))])
    with contextlib.suppress(InputError):
        assert load_model(tmp_path / "m.npz").delay == 7
