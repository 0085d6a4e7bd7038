import pickle
import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamflow import ChannelModel
from streamflow.lti.systems import Fir
from streamflow.views import series
from streamflow.views.series import ModelHistory, Series


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=6).filter(sum))
def test_buckets_hold_the_extremes_and_the_mean_however_rows_come(sizes):
    rng, kept = np.random.default_rng(0), Series(2)
    rows = np.where(rng.random((sum(sizes), 2)) < 0.3, np.nan, rng.standard_normal((sum(sizes), 2)))
    for part in np.split(rows, np.cumsum(sizes)):
        kept.add(part)
    view = kept.view()
    buckets = np.pad(rows, ((0, -len(rows) % view["width"]), (0, 0)), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        for key, reduce in {"low": np.nanmin, "high": np.nanmax, "mean": np.nanmean}.items():
            np.testing.assert_allclose(view[key], reduce(buckets.reshape(-1, view["width"], 2), axis=1).T, atol=1e-12)
    np.testing.assert_array_equal(view["recent"], rows[-series.RECENT_ROWS :].T)


def test_a_series_does_not_grow(rng):
    kept, sizes = Series(3), []
    for _ in range(100):
        kept.add(rng.standard_normal((5000, 3)))
        sizes.append(len(pickle.dumps(kept)))
    assert max(sizes) < sizes[0] + 100


def test_a_history_of_models_stays_short_and_spans_the_run():
    history = ModelHistory()
    for frame in range(0, 1_000_000, 256):
        history.add(frame, ChannelModel(Fir([frame])))
    frames = [snapshot.frame for snapshot in history.snapshots]
    assert series.MAX_SNAPSHOTS / 2 <= len(frames) <= series.MAX_SNAPSHOTS
    assert np.diff([0, *frames, 1_000_000]).max() < 2.1 * 1_000_000 / series.MAX_SNAPSHOTS


def test_large_models_make_the_history_shorter(monkeypatch):
    monkeypatch.setattr(series, "MAX_SNAPSHOT_BYTES", 80_000)
    history = ModelHistory()
    for frame in range(200):
        history.add(frame, ChannelModel(Fir(np.ones(1000))))
    assert 5 <= len(history.snapshots) <= 10
