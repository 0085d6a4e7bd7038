import warnings

import numpy as np
import pytest
import soundfile
from helpers import db, read_wav, write_wav
from scipy.io import wavfile

from streamflow import ConfigError, Graph, RunError, StreamflowWarning
from streamflow.io.audio import writer as audio_writer


def read(path, block_size=1000, **params):
    graph = Graph(block_size)
    graph.add("x", "file_in", path=path, **params)
    graph.add("y", "array_out", in_="x")
    return graph.run().outputs["y"]


def write(x, path, **params):
    graph = Graph()
    graph.add("x", "array_in", rate=8000, channels=x.shape[1])
    graph.add("y", "file_out", in_="x", path=path, **params)
    return graph.run({"x": x}).summary["nodes"]["y"]


def by_another_reader(path):
    try:
        return read_wav(path)
    except soundfile.LibsndfileError:
        samples = wavfile.read(path)[1]
        return samples.reshape(len(samples), -1) / 2.0**63


def test_every_form_of_wav_reads_as_a_peer_reads_it(data):
    files = sorted((data / "wavforms").glob("*.wav"))
    assert len(files) > 20
    for path in files:
        if "no-data" in path.name or "incomplete" in path.name:
            with pytest.raises(ConfigError, match=f"cannot read .*{path.name} as audio: .+"):
                read(path)
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            got = read(path)
        assert ["truncated" in str(warning.message) for warning in caught] == [True] * ("early-eof" in path.name)
        np.testing.assert_array_equal(got, by_another_reader(path))


@pytest.mark.parametrize(("suffix", "subtype"), [("wav", "FLOAT"), ("flac", "PCM_24"), ("aif", "FLOAT")])
def test_written_files_read_back(tmp_path, rng, suffix, subtype):
    x, path = rng.uniform(-1, 1, (40000, 2)), tmp_path / f"new folder/é.{suffix}"
    write(x, path)
    assert soundfile.info(path).subtype == subtype
    np.testing.assert_allclose(read(path), x, atol=2e-7)


def test_a_wav_of_unknown_length_is_begun_as_rf64_and_ends_as_plain_wav(tmp_path):
    writer = audio_writer.AudioWriter(tmp_path / "x.wav", 8000, 1)
    writer.write(np.ones((20000, 1)))
    assert writer._file.format == "RF64"
    writer.close(keep=True)
    assert (tmp_path / "x.wav").read_bytes()[:4] == b"RIFF"
    assert read_wav(tmp_path / "x.wav").shape == (20000, 1)


def test_integer_formats_clip_and_say_so(tmp_path):
    with pytest.warns(StreamflowWarning, match="2 sample"):
        assert write(np.array([[2.0], [0.5], [-3]]), tmp_path / "x.wav", sample_format="pcm16")["clipped"] == 2
    np.testing.assert_allclose(read_wav(tmp_path / "x.wav")[:, 0], [1, 0.5, -1], atol=1e-4)


def test_non_finite_samples_are_zeroed_with_a_warning(tmp_path):
    with pytest.warns(StreamflowWarning, match="2 sample"):
        assert read(write_wav(tmp_path / "x.wav", [1, np.nan, np.inf, 2]))[:, 0].tolist() == [1, 0, 0, 2]


def test_a_file_is_resampled_alike_for_any_block_size(tmp_path):
    path = write_wav(tmp_path / "x.wav", np.sin(2 * np.pi * 440 * np.arange(24000) / 8000))
    got, expected = read(path, rate=11025), np.sin(2 * np.pi * 440 * np.arange(33075) / 11025)
    assert db((got[:, 0] - expected)[500:-500], expected) < -100
    np.testing.assert_array_equal(got, read(path, 7, rate=11025))


def test_a_full_disk_is_named(tmp_path):
    (tmp_path / "full.wav").symlink_to("/dev/full")
    with pytest.raises(RunError, match=r"cannot write .*full\.wav"):
        write(np.ones((50000, 1)), tmp_path / "full.wav")
