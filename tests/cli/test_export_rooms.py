import json
import re
from pathlib import Path

import desktops
import numpy as np
import pytest
import soundfile
import yaml
from helpers import cli, db, read_wav, succeed, write_wav
from listening import gain_db, model_of, unevenness
from numpy.testing import assert_allclose
from rooms import wait_until
from scipy import signal
from system_packages import require_audio

from streamflow import ChannelModel, save_model
from streamflow.lti import Fir, synthetic
from streamflow.lti.room.parametric import Band, biquad

RATE = 48000
ROOM = synthetic.living_room(RATE, (0, -0.15, 0.15, -0.07, 0.07), 0.15)
PULSE = signal.unit_impulse(RATE)
HZ = np.geomspace(10, 23000, 4000)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wav("room.wav", ROOM[:, 0], RATE)
    write_wav("pair.wav", np.column_stack([np.pad(ROOM[:, 0], (0, 48)), 0.5 * np.pad(ROOM[:, 0], (48, 0))]), RATE)


def export(source, format, out, *flags):
    return json.loads(succeed("export", *source.split(), "--inverse", "--format", format, "-o", out, *flags, "--json"))


def parametric_taps(text):
    rows = re.findall(r"Filter \d+: ON (\w+) Fc (\S+) Hz Gain (\S+) dB Q (\S+)", text)
    sos = [biquad(Band(kind, *map(float, numbers)), RATE) for kind, *numbers in rows]
    return 10 ** (float(re.search(r"Preamp: (\S+) dB", text)[1]) / 20) * signal.sosfilt(sos, PULSE)


def camilladsp_taps(path):
    filters = yaml.safe_load(Path(path).read_text())["filters"].values()
    return signal.sosfilt(
        [[(each["parameters"] | {"a0": 1})[key] for key in ("b0", "b1", "b2", "a0", "a1", "a2")] for each in filters],
        PULSE,
    )


@pytest.mark.parametrize(
    ("format", "name", "load"),
    [
        ("fir", "f.wav", lambda path: read_wav(path)[:, 0]),
        ("sos", "s.npy", lambda path: signal.sosfilt(np.load(path), PULSE)),
        (
            "ss",
            "s.npz",
            lambda path: signal.dimpulse((*(np.load(path)[k] for k in "ABCD"), 1), n=RATE // 2)[1][0][:, 0],
        ),
        ("camilladsp", "c.yml", camilladsp_taps),
        ("pipewire", "p.conf", lambda _: read_wav("p-taps.wav")[:, 1]),
        ("parametric", "p.txt", lambda path: parametric_taps(Path(path).read_text())),
    ],
)
def test_every_export_for_a_seat_evens_the_room_and_carries_its_headroom(format, name, load):
    figures = export("room.wav", format, name, "--area", "seat")
    taps = load(name)
    assert unevenness(ROOM[:, 1:], taps, RATE) < 0.65 * unevenness(ROOM[:, 1:], [1], RATE)
    assert -0.15 < gain_db(taps, HZ, RATE).max() < 0.01
    assert 3 < figures["headroom_db"] < 14
    assert name.endswith((".wav", ".npy", ".npz")) or "headroom" in Path(name).read_text()


def test_several_files_or_the_channels_of_a_walk_are_places():
    write_wav("walk.wav", ROOM[:, :3], RATE)
    write_wav("left.wav", ROOM[:, 1], RATE)
    save_model(model_of(ROOM[:, 2], RATE), "right.npz")
    assert export("room.wav left.wav right.npz", "fir", "files.wav")["places"] == 3
    assert export("walk.wav", "fir", "walked.wav", "--walk")["places"] == 3
    export("room.wav", "fir", "one.wav", "--area", "seat")
    files, walked, one = (read_wav(f"{name}.wav")[:, 0] for name in ("files", "walked", "one"))
    assert_allclose(gain_db(files, HZ, RATE), gain_db(walked, HZ, RATE), atol=0.1)
    assert unevenness(ROOM[:, :3], files, RATE) < unevenness(ROOM[:, :3], one, RATE)


def test_a_pair_keeps_its_balance_and_its_delay_or_says_what_to_set():
    export("pair.wav", "parametric", "p.txt", "--area", "seat", "--filters", 4)
    _, left, right = Path("p.txt").read_text().split("Channel: ")
    assert ("Delay: 1.000 ms" in left, "Delay" in right, left.count("Filter ")) == (True, False, 4)
    louder = gain_db(parametric_taps(right), HZ, RATE) - gain_db(parametric_taps(left), HZ, RATE)
    assert_allclose(louder, 6.02, atol=0.25)
    outcome = cli("export", "pair.wav", "--inverse", "--area", "seat", "--format", "sos", "-o", "s.npy")
    assert "1.00, 0.00 ms" in outcome.err
    assert np.load("s.npy").shape[1] <= 32


def test_a_filter_can_be_written_for_another_rate():
    export("room.wav", "fir", "a.wav", "--area", "seat")
    export("room.wav", "fir", "b.wav", "--area", "seat", "--rate", 44100)
    (own, _), (other, rate) = soundfile.read("a.wav"), soundfile.read("b.wav")
    hz = np.geomspace(50, 15000, 200)
    assert rate == 44100
    assert_allclose(gain_db(other, hz, rate), gain_db(own, hz, RATE), atol=0.4)


def test_a_long_camilladsp_filter_goes_in_a_wav_beside_the_configuration():
    Path("far").mkdir()
    outcome = cli("export", "room.wav", "--inverse", "--format", "camilladsp", "-o", "far/$samplerate$.yml")
    assert "--area seat" in outcome.err
    export("room.wav", "fir", "f.wav")
    text = Path("far/$samplerate$.yml").read_text()
    (convolution,) = (each["parameters"] for each in yaml.safe_load(text)["filters"].values())
    assert convolution == {"type": "Wav", "filename": "_samplerate_-taps.wav", "channel": 0}
    assert_allclose(read_wav("far/_samplerate_-taps.wav"), read_wav("f.wav"), atol=1e-7)
    assert "CamillaDSP 4.1" in text


def test_pipewire_loads_an_export_as_it_is_written_and_plays_through_it(rng):
    require_audio(*desktops.PACKAGES["pipewire"])
    Path('my "eq"').mkdir()
    mixing = 0.1 * rng.standard_normal((40, 2, 2))
    save_model(ChannelModel(Fir(mixing), rate=RATE), "mixing.npz")
    export("pair.wav", "pipewire", 'my "eq"/seat.conf', "--area", "seat")
    succeed("export", "mixing.npz", "--format", "pipewire", "-o", 'my "eq"/mixing.conf')
    wanted = {
        "seat": read_wav('my "eq"/seat-taps.wav')[:, 0],
        "mixing": read_wav('my "eq"/mixing-taps.wav')[:, :2].sum(1),
    }
    desktop = desktops.Desktop("pipewire", desktops.boomy())
    drop_in = desktop.home / "pipewire" / "pipewire.conf.d"
    drop_in.mkdir(parents=True)
    for name in wanted:
        (drop_in / f"{name}.conf").write_bytes(Path(f'my "eq"/{name}.conf').read_bytes())
    period = 0.05 * rng.standard_normal(8192)
    with desktop:
        desktop.choose("phones")
        for name, taps in wanted.items():
            player = desktop.play(np.tile(period[:, None], (400, 2)), f"--device=streamflow.{name}")
            spectrum = np.abs(np.fft.rfft(period) * signal.freqz(taps, 1, np.linspace(0, np.pi, 4097))[1])
            wait_until(
                lambda s=spectrum: db(np.abs(np.fft.rfft(desktop.listen(1, "phones.monitor")[-8192:])) - s, s) < -50
            )
            player.terminate()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("room.wav --format fir --area seat", "--area applies only with --inverse"),
        ("room.wav room.wav --inverse --format fir --area point", "several places"),
        ("room.wav pair.wav --inverse --format fir", "same loudspeakers"),
        ("room.wav --inverse --format fir --filters 5", "only with --format parametric"),
        ("room.wav --inverse --format sos --area seat --lookahead-ms 5", "no room for"),
        ("room.wav --inverse --format sos --area seat --order 100", "at most 64 states"),
        ("room.wav --inverse --format fir --target missing.txt", "missing.txt"),
        ("silent.wav --inverse --format fir", "is silent"),
    ],
)
def test_what_cannot_be_exported_is_refused(words, message):
    write_wav("silent.wav", np.zeros(100), RATE)
    outcome = cli("export", *words.split(), "-o", "out.npy")
    assert (outcome.code, Path("out.npy").exists()) == (2, False)
    assert message in outcome.err


def test_the_taps_never_replace_the_response_that_they_came_from():
    before = Path(write_wav("eq-taps.wav", ROOM[:, 0], RATE)).read_bytes()
    assert (
        cli("export", "eq-taps.wav", "--inverse", "--area", "seat", "--format", "pipewire", "-o", "eq.conf").code == 2
    )
    assert (Path("eq-taps.wav").read_bytes(), Path("eq.conf").exists()) == (before, False)
