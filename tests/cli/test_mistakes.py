"""What a newcomer gets wrong, and what the command then says."""

import numpy as np
import pytest
from helpers import cli, write_wav


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    decay = rng.standard_normal((8000, 2)) * np.exp(-np.arange(8000) / 800)[:, None]
    write_wav("room.wav", 0.1 * np.pad(decay, ((8000, 0), (0, 0))) + 1e-4 * rng.standard_normal((16000, 2)))
    write_wav("song.wav", 0.1 * rng.standard_normal(16000) * np.hanning(16000))


def test_music_in_the_place_of_a_response_is_pointed_out_and_a_late_response_is_not():
    assert "song.wav looks like music or a sweep" in cli("inspect", "song.wav").err
    room = cli("inspect", "room.wav")
    assert (room.code, room.err) == (0, "")
    assert room.out.splitlines()[0].split() == ["inputs", "2", "channels"]


@pytest.mark.parametrize("words", [("--area", "couch"), ("--target", "absent.txt")])
def test_a_flag_that_sets_several_nodes_is_faulted_once(words):
    outcome = cli("correct", "song.wav", "--channel", "room.wav", *words)
    assert (outcome.code, outcome.err.count(f"error: {words[0]}")) == (2, 1)


def test_a_band_the_wrong_way_round_names_the_flag():
    outcome = cli("export", "room.wav", "--inverse", "--band", 500, 100, "--format", "fir", "-o", "out.wav")
    assert outcome.code == 2
    assert "--band takes the lower frequency and then the higher" in outcome.err
