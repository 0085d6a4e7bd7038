import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, db, read_wav, succeed, write_wav
from system_packages import require

from streamflow import Graph, load_model
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.audio import playlists
from streamflow.io.audio.playlists import tracks
from streamflow.io.audio.reader import AudioReader


@pytest.fixture
def album(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("album/disc 2").mkdir(parents=True)
    songs = [Path("album", name) for name in ("2 Café.wav", "10 End.WAV", "disc 2/1.wav")]
    for song in songs:
        write_wav(song, np.zeros(10))
    Path("album/cover.jpg").write_bytes(b"\xff\xd8")
    Path("album/._2 Café.wav").write_bytes(b"\0\5")
    return songs


def tone(rate, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 500 * np.arange(round(seconds * rate)) / rate)


def streamed(path):
    graph = Graph(777)
    graph.add("x", "file_in", path=path)
    graph.add("y", "array_out", in_="x")
    return graph.run().outputs["y"]


def test_a_folder_plays_in_track_order_without_pictures_or_hidden_files(album):
    assert tracks([Path("album")]) == album


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_playlist_is_read_as_players_save_it(album, encoding):
    lines = ["#EXTM3U", "#EXTINF:1,A", "2 Café.wav", "", "disc 2\\1.wav", album[1].absolute().as_uri(), "10%20End.WAV"]
    Path("album/list.m3u").write_bytes("\r\n".join(lines).encode(encoding))
    assert tracks([Path("album/list.m3u")]) == [album[0], album[2], album[1].absolute(), album[1]]


def test_what_cannot_be_played_is_left_out_with_a_warning_and_nothing_at_all_is_an_error(album):
    Path("list.m3u").write_text("gone.wav\nhttp://127.0.0.1/radio\nlist.m3u\nalbum/10 End.WAV\n")
    with pytest.warns(StreamflowWarning) as caught:
        assert tracks([Path("list.m3u")]) == [album[1]]
    assert ["list.m3u:2" in str(caught[0].message), "gone.wav" in str(caught[1].message)] == [True, True]
    Path("empty").mkdir()
    with pytest.raises(InputError, match="empty holds no audio"):
        tracks([Path("empty")])


def test_a_playlist_past_the_limits_is_refused(album):
    Path("many.m3u").write_text("a.wav\n" * (playlists.MAX_TRACKS + 1))
    Path("huge.m3u").write_text("#" * (playlists.MAX_PLAYLIST_BYTES + 1))
    for name in ("many.m3u", "huge.m3u"):
        with pytest.raises(InputError, match="the limit"):
            tracks([Path(name)])


def test_files_of_mixed_rates_and_widths_make_one_signal(album):
    write_wav("a.wav", tone(8000))
    write_wav("b.wav", np.outer(tone(22050), [1, -1]), 22050)
    out = streamed(["a.wav", "b.wav"])
    assert out.shape == (16000, 2)
    assert np.array_equal(out[:8000], np.outer(tone(8000), [1, 1]))
    assert db((out[8000:] - np.outer(tone(8000), [1, -1]))[500:-500], tone(8000)) < -90


def test_learning_is_carried_from_file_to_file(album, rng):
    for name, rate in (("a.wav", 8000), ("b.wav", 16000)):
        write_wav(name, 0.05 * rng.standard_normal(3 * rate), rate)
    write_wav("h.wav", [1, 0.7, 0.2])
    succeed("correct", "a.wav", "b.wav", "--channel", "h.wav", "--heard", "heard.wav", "-o", "m.npz", "--band", 0, 4000)
    heard, programme = read_wav("heard.wav")[400:, 0], streamed(["a.wav", "b.wav"])[:, 0]
    start = slice(24000, 26000)
    assert np.corrcoef(heard[start], programme[start])[0, 1] > 0.99
    assert load_model("m.npz").rate == 8000


@pytest.mark.parametrize(("name", "codec", "error_db"), [("s.m4a", "aac", -20), ("no suffix", "alac", -80)])
def test_what_libsndfile_lacks_goes_through_ffmpeg(album, name, codec, error_db):
    require("ffmpeg")
    write_wav("s.wav", tone(44100), 44100)
    subprocess.run(["ffmpeg", "-v", "error", "-i", "s.wav", "-c:a", codec, "-f", "mp4", name], check=True)
    assert db(streamed(name)[:44100, 0] - tone(44100), tone(44100)) < error_db


def test_ffmpeg_follows_no_list_of_other_files(album):
    require("ffmpeg")
    shutil.copy(album[0], "other.wav")
    Path("list.m4a").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(InputError, match=r"cannot read .*list\.m4a as audio"):
        AudioReader(Path("list.m4a"))


def test_without_ffmpeg_the_message_says_so(album, monkeypatch):
    Path("s.m4a").write_bytes(b"\0\0\0\x20ftypM4A ")
    monkeypatch.setenv("PATH", "")
    outcome = cli("correct", "s.m4a", "--channel", album[0])
    assert (outcome.code, "ffmpeg, which is not installed" in outcome.err) == (2, True)
