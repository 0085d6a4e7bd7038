from pathlib import Path

import numpy as np
import pytest
from helpers import read_wav, succeed
from listening import band_levels, model_of, unevenness

from streamflow import save_model
from streamflow.lti import synthetic


def spread(trace, high):
    hz, level = np.array(trace["x"]), np.array(trace["y"])
    return level[(hz >= 80) & (hz <= high)].std()


def test_the_report_of_a_room_opens_with_smoothed_curves_and_shows_the_decay_and_the_corrections_poles(browser):
    room = synthetic.living_room(48000, (0, 0.1, 0.2), 0.15)
    save_model(model_of(room[:, 0], 48000, places=[model_of(place, 48000) for place in room.T]), "m.npz")
    assert "places" in succeed("inspect", "m.npz", "--report", "r.html")
    browser.get(Path("r.html").absolute().as_uri())
    curves, decay, roots = (browser.traces(kind) for kind in ("room", "decay", "roots"))
    assert browser.texts("#views h3")[0] == "The room, smoothed"
    assert curves.keys() == {"before", "after", "target", "each place, after"}
    mean = np.mean([band_levels(place, 48000) for place in room.T], axis=0)
    assert spread(curves["before"], 10000) == pytest.approx(mean.std(), abs=0.1)
    assert spread(curves["after"], 10000) < mean.std() / 3
    assert all(trace["y"][0] > -0.01 and trace["y"][120] < -20 for trace in (decay["before"], decay["after"]))
    assert len(roots["poles"]["x"]) == 64
    assert browser.complaints() == []


def test_the_room_demo_leaves_what_a_listener_beside_the_microphone_hears(monkeypatch):
    monkeypatch.setattr("streamflow.cli.demos.room._SECONDS", 4)
    monkeypatch.setattr("streamflow.cli.demos.room._RATE", 16000)
    succeed("demo", "room", "-o", ".")
    succeed("export", "room.npz", "--inverse", "--area", "seat", "--format", "fir", "-o", "f.wav")
    listener, song, before = (read_wav(f"{name}.wav")[:, 0] for name in ("room_at_listener", "music", "room_before"))
    assert unevenness(listener, read_wav("f.wav")[:, 0], 16000) < 0.65 * unevenness(listener, [1], 16000)
    np.testing.assert_allclose(before[:8000], np.convolve(song[:8000], listener)[:8000], atol=1e-6)
    assert np.std(read_wav("room_after.wav")[48000:64000, 0] - before[48000:]) > 0.3 * before.std()
    assert Path("room_report.html").exists()
