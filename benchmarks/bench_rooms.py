"""Measured rooms, judged where the microphone was not: a seat correction learned from a song, beside DRC-FIR.

DRC-FIR (Debian's `drc`) is given the true response, and its best of three presets counts.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from harness import Row, require
from scipy import signal

import streamflow
from streamflow import lti

RATE, SONG_S, SNR_DB = 48000, 30, 25
ROOMS = ("office", "home", "desk", "lab_left", "lab_right")
PRESETS = ("soft", "normal", "erb")
DRC = Path("/usr/share/drc")


def figures(places: np.ndarray, taps: np.ndarray) -> tuple[float, float, float]:
    """In dB: the mean unevenness, the worst energy over 5 ms early, and the mean energy over 50 ms late."""
    centres, mid_band = np.geomspace(80, 10_000, 167), signal.butter(4, (200, 12_000), "band", fs=RATE, output="sos")
    spreads, early, late = [], [], []
    for response in places.T:
        heard = signal.fftconvolve(response, taps)
        power = np.abs(np.fft.rfft(heard, 8 * RATE)) ** 2  # eight bins a hertz
        bands = [power[round(8 * hz / 2 ** (1 / 12)) : round(8 * hz * 2 ** (1 / 12))].mean() for hz in centres]
        spreads.append(np.std(10 * np.log10(bands)))
        share = np.cumsum(signal.sosfilt(mid_band, heard) ** 2)
        direct = np.flatnonzero(np.abs(response) > np.abs(response).max() / 5)[0] + np.argmax(np.abs(taps))
        early.append(share[max(0, direct - RATE // 200)] / share[-1])
        late.append(1 - share[direct + RATE // 20] / share[-1])
    return float(np.mean(spreads)), float(10 * np.log10(max(early) + 1e-12)), float(np.mean(10 * np.log10(late)))


def learned(song: np.ndarray, response: np.ndarray, folder: Path) -> np.ndarray:
    """The filter in use at the end of the song, from a faint click once that has rung out."""
    soundfile.write(folder / "room.wav", response, RATE, "FLOAT")
    graph = streamflow.Graph()
    graph.add("song", "array_in", rate=RATE)
    graph.add("inverse", "inverse_filter", in_="song", model="learn", area="seat")
    graph.add("room", "channel", in_="inverse", path=folder / "room.wav", snr_db=SNR_DB)
    graph.add("learn", "tib_identifier", input="inverse", output="room")
    graph.add("drive", "array_out", in_="inverse")
    drive = graph.run({"song": np.append(song, 1e-3 * signal.unit_impulse(5 * RATE, 4 * RATE))}).outputs["drive"]
    return drive[len(song) + 4 * RATE :, 0]


def drc_fir(response: np.ndarray, preset: str, folder: Path) -> np.ndarray:
    """With a flat target, no psychoacoustic stage, and 12 dB of boost like ours."""
    np.pad(response, (RATE, 2 * RATE)).astype("<f4").tofile(folder / "rs.pcm")
    keys = {"PTType": "N", "PLMaxGain": 4, "PSPointsFile": DRC / "target/48.0 kHz/flat-48.0.txt"}
    words = ["drc", *(f"--{key}={value}" for key, value in keys.items()), DRC / f"config/48.0 kHz/{preset}-48.0.drc"]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return np.fromfile(folder / "rps.pcm", "<f4").astype(float)


def frozen_load(model: lti.ChannelModel, folder: Path) -> float:
    """The share of a core that a saved correction takes, in stereo and in blocks of 256 frames."""
    streamflow.save_model(model, folder / "model.npz")
    graph = streamflow.Graph(256)
    graph.add("song", "noise", rate=RATE, channels=2, level_db=-30, seconds=SONG_S)
    graph.add("model", "model_in", path=folder / "model.npz")
    graph.add("out", "null_out", in_=graph.add("inverse", "inverse_filter", in_="song", model="model", area="seat"))
    with graph.start() as run:
        began = time.process_time()
        run.complete()
        return 100 * (time.process_time() - began) / SONG_S


def rows() -> Iterator[Row]:
    require(shutil.which("drc") and os.environ.get("STREAMFLOW_DATA"), "this needs Debian's drc, and STREAMFLOW_DATA")
    data = Path(os.environ["STREAMFLOW_DATA"])
    song, rate = soundfile.read(data / "audio/music_folk_fishin.ogg", SONG_S * 44100, 5 * 44100)
    song = soxr.resample(song.mean(axis=1), rate, RATE)
    with tempfile.TemporaryDirectory() as name:
        for room in ROOMS:
            places = soundfile.read(data / "rooms" / f"{room}.wav")[0]
            response, others = places[:, 0] / np.linalg.norm(places[:, 0]), places[:, 1:]
            plain = figures(others, np.ones(1))
            ours = figures(others, learned(song / np.abs(song).max(), response, Path(name)))
            peer = min(figures(others, drc_fir(response, preset, Path(name))) for preset in PRESETS)
            require(peer[0] < plain[0], "DRC-FIR did not improve the room, so it was run wrongly")
            both = f"DRC-FIR {peer[0]:.2f}, plain {plain[0]:.2f}"
            yield Row(f"{room}: unevenness", ours[0], "dB", both, must=round(peer[0], 2), lower_is_better=True)
            yield Row(f"{room}: pre-echo", ours[1], "dB", f"DRC-FIR {peer[1]:.0f}", must=-40, lower_is_better=True)
            rise = f"DRC-FIR {peer[2] - plain[2]:+.1f}"
            yield Row(f"{room}: rise of late sound", ours[2] - plain[2], "dB", rise, must=2.5, lower_is_better=True)
        load = frozen_load(lti.ChannelModel(lti.Fir(response), rate=RATE), Path(name))
        yield Row("a saved seat correction in stereo, of one core", load, "%", must=2, lower_is_better=True)
